"""Solve the conditions from an origin, whether or not the solution is feasible."""

import enum
from collections.abc import Iterable

import numpy as np

from pymc_rbetel.estimation import gmm
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.start import pull, rows
from pymc_rbetel.start.scope import Scope
from pymc_rbetel.start.smoothing import Moments, Smoothed


class _Way(enum.Enum):
    """How a fit weights the rows and the conditions; see the methods of `Fitter`."""

    BULK = enum.auto()
    PLAIN = enum.auto()
    EFFICIENT = enum.auto()


def _usable(moments: gmm.Matrices, masks: Iterable[np.ndarray]) -> gmm.Matrices:
    """Return weights of 1 for the rows that are active and finite, and 0 for the rest."""
    return [1.0 * m * np.isfinite(g).all(axis=1) for g, m in zip(moments, masks, strict=True)]


class Fitter:
    """Estimates of θ, each begun at a point that also fixes the other variables."""

    def __init__(self, scope: Scope) -> None:
        self.scope, space = scope, scope.space
        self._smoothed = Smoothed(space.structure) if space.jumps and scope.theta.size else None

    def bulk(self, point: Point) -> gmm.Fit:
        """Fit the bulk of the rows that could be active, from any distance."""
        return self._fit(point, _Way.BULK)

    def plain(self, point: Point) -> gmm.Fit:
        """Fit the active rows, each with its full weight, from any distance."""
        return self._fit(point, _Way.PLAIN)

    def active(self, point: Point) -> gmm.Fit:
        """Fit the active rows efficiently, from nearby."""
        return self._fit(point, _Way.EFFICIENT)

    def _fit(self, point: Point, way: _Way) -> gmm.Fit:
        space = self.scope.space
        if self._smoothed is None or not self._smoothed.works:
            return self._solve(point, space.moments.__call__, way, space.jumps)
        return self._smoothed.solve(
            point, self.scope.theta, lambda at, g: self._solve(at, g, way, jumps=False)
        )

    def _solve(self, point: Point, conditions: Moments, way: _Way, jumps: bool) -> gmm.Fit:
        scope, space, theta = self.scope, self.scope.space, self.scope.theta
        masks = space.masks(point)

        def weigh(moments: gmm.Matrices) -> gmm.Matrices:
            weights = _usable(moments, masks)
            for k, name in enumerate(scope.selectors if way is _Way.BULK else ()):
                soft = rows.soft_weights(moments[k])
                weights[k] = soft if name else soft * weights[k]
            return weights

        problem = gmm.Problem(
            moments=lambda x: conditions(theta.put(point, x)),
            weigh=weigh,
            prior_scale=scope.bound,
            jumps=jumps,
            allowed=lambda x: space.rest(theta.put(point, x)) > -np.inf,
        )
        if way is not _Way.EFFICIENT:
            return gmm.fit(problem, theta.get(point), None)
        fit = gmm.fit(problem, theta.get(point), scope.forms)
        return fit if space.affine else gmm.refine(problem, fit, scope.forms)

    def pulled(self, point: Point, fit: gmm.Fit) -> list[gmm.Fit]:
        """Return the compromise between ``fit`` and a prior that contradicts it, if any."""
        scope, space, theta = self.scope, self.scope.space, self.scope.theta

        def log_prior(x: np.ndarray) -> float:
            return space.rest(theta.put(point, x))

        if not log_prior(scope.usual) > log_prior(fit.x) + pull.CONFLICT:
            return []
        moments = space.moments(theta.put(point, fit.x))
        statistic = gmm.standardiser(moments, _usable(moments, space.masks(point)), scope.forms)

        def residual(x: np.ndarray) -> np.ndarray:
            return statistic(space.moments(theta.put(point, x)))

        moved = pull.toward_prior(fit, residual, log_prior, scope.usual, scope.bound, space.jumps)
        return [moved] if moved else []
