"""The ordinary estimate from any g: the root of its sums, or else iterated efficient GMM."""

import contextlib
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation.conditions import whitener
from pymc_rbetel.estimation.influence import Influence
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.kernels.solver.sums import Form
from pymc_rbetel.refits.base import NOT_FINITE, UNCONVERGED, NoEstimate, Solution
from pymc_rbetel.results.estimate import Estimate
from pymc_rbetel.start.space import Coordinates, Space

_MOST_STEPS = 30  # of Newton's, which takes about four; reweighting slows it down
_SETTLED = 1e-3  # standard errors in a last step, which leaves far less
_SETTLED_OVER_JUMPS = 0.5  # a staircase has no root, and a few rows' steps are about this high
_PATIENCE = 3  # steps that may fail to shorten before Newton's method is given up
_LOST = 1e-7  # of the steepest slope along axes of one standard error: only rounding
_SHORT = 1e-3  # of an axis: a step over which a transform is straight
_FREE = 1e-2  # of an entry's own length: more movement along an undetermined axis is no error
_MOST_SOLVED = 200  # rows of high leverage whose steps take a matrix; they only rank the rows
_FAR = 500.0  # a value variable that takes any transform to its bound, and does not overflow


class _Root(NamedTuple):
    x: np.ndarray
    axes: np.ndarray  # of one standard error, in the directions that the rows determine
    free: np.ndarray  # the other directions


class ConditionsEstimator:
    """Fits of a space's terms, begun at ``point`` with steps of ``lengths``.

    ``spans`` has each term's part of all the rows. Terms with the same indicators share theirs.
    """

    def __init__(self, space: Space, point: Point, lengths: np.ndarray, spans: list[slice]) -> None:
        self.space, self.point, self.lengths, self.spans = space, point, lengths, spans
        self.layout, model = Coordinates(space.parameters, point), space.structure.model
        self.forms = [term.form() for term in space.terms]
        rvs = [model.values_to_rvs[value] for value in space.structure.parameters]
        self.variables = [rv.name for rv in rvs]
        natural = model.replace_rvs_by_values(rvs)
        self._natural = space.structure.compile(natural, mode=tensors.INTERPRETED)

    def natural(self, x: np.ndarray) -> np.ndarray:
        """Undo the transforms."""
        parts = self._natural(self.layout.put(self.point, x))
        return np.concatenate([part.ravel() for part in parts], dtype=float)

    @np.errstate(all="ignore")
    def signed(self) -> np.ndarray:
        """Tell which entries the priors' ranges allow on both sides of 0."""
        ends = [self.natural(np.full(self.layout.size, x)) for x in (-_FAR, _FAR)]
        return ~(np.sign(ends[0]) * np.sign(ends[1]) >= 0)

    def _slopes(self, x: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """Return each entry's change along each axis."""
        moves = [self.natural(x + _SHORT * a) - self.natural(x - _SHORT * a) for a in axes.T]
        return np.reshape(moves, (axes.shape[1], len(self.natural(x)))).T / (2 * _SHORT)

    def _moments(self, x: np.ndarray) -> list[np.ndarray]:
        return self.space.moments(self.layout.put(self.point, x))

    def _rows(self, masks: list[np.ndarray], x: np.ndarray) -> list[np.ndarray]:
        parts = zip(self._moments(x), masks, strict=True)
        return [g if mask.all() else np.where(mask[:, None], g, 0) for g, mask in parts]

    def _newton(self, masks: list[np.ndarray], root: _Root) -> tuple[_Root, Influence]:
        """Go on until the steps vanish, which is the only proof of convergence."""
        (x, axes, free), sizes, rows = root, [], partial(self._rows, masks)
        tolerance = _SETTLED_OVER_JUMPS if self.space.jumps else _SETTLED
        for _ in range(_MOST_STEPS):
            now = rows(x)
            if not (axes.size and all(np.isfinite(g).all() for g in (*now, axes))):
                break
            mixes = [whitener(form.scatter(g)) for g, form in zip(now, self.forms, strict=True)]
            total = np.hstack([g.sum(axis=0) @ mix for g, mix in zip(now, mixes, strict=True)])
            influence = Influence(rows, x, axes, mixes, self.space.jumps)
            left, values, right = np.linalg.svd(influence.jacobian, full_matrices=False)
            turned, seen = axes @ right.T, values > _LOST * values[0]
            axes, free = turned[:, seen] / values[seen], np.hstack([free, turned[:, ~seen]])
            sizes.append(np.linalg.norm(step := total @ left[:, seen]))
            settled = sizes[-1] < tolerance and seen.all()
            if not (settled and self.space.jumps):
                x = x - axes @ step
            if settled:
                return _Root(x, axes, free), influence
            if len(sizes) - np.argmin(sizes) > _PATIENCE:
                break
        raise NoEstimate(UNCONVERGED)

    def _search(self, masks: list[np.ndarray], x: np.ndarray) -> _Root:
        """Come near the estimate from any distance."""
        if not all(np.isfinite(g).all() for g in self._rows(masks, x)):
            raise NoEstimate(NOT_FINITE)
        found = Estimate(self.space, self.layout.put(self.point, x), self.lengths, masks)
        if not found.rank:
            raise NoEstimate(UNCONVERGED)
        return _Root(found.x, *np.split(found.spread, [found.rank], axis=1))

    def _solve(self, masks: list[np.ndarray], near: _Root | None) -> tuple[_Root, Influence]:
        if near is not None:
            with contextlib.suppress(NoEstimate, np.linalg.LinAlgError):
                return self._newton(masks, near)
        try:
            x = self.layout.get(self.point) if near is None else near.x
            return self._newton(masks, self._search(masks, x))
        except np.linalg.LinAlgError:
            raise NoEstimate(UNCONVERGED) from None

    def _undetermined(self, root: _Root) -> np.ndarray:
        """Tell which entries move along a direction in which the conditions do not."""
        if not root.free.size:
            return np.zeros(len(self.natural(root.x)), bool)
        lengths = np.where(self.lengths > 0, self.lengths, 1)[:, None]
        free = lengths * np.linalg.qr(root.free / lengths)[0]
        moved, own = (
            np.linalg.norm(self._slopes(root.x, x), axis=1) for x in (free, np.diagflat(lengths))
        )
        return ~(moved <= _FREE * own)

    def _pulls(self, kept: np.ndarray, influence: Influence) -> Callable[[int], np.ndarray]:
        @cache
        def steps() -> tuple[np.ndarray, np.ndarray]:
            """Return the step along the axes without each row, and the entries' slopes."""
            found = np.zeros((len(kept), influence.axes.shape[1]))
            for k, (g, span) in enumerate(zip(self._moments(influence.x), self.spans, strict=True)):
                own = influence.sets(k, np.where(np.isfinite(g), g, 0), Form())
                found[span] += influence.left_out(k, own, Form(), _MOST_SOLVED).steps
            return found, self._slopes(influence.x, influence.axes)

        return lambda j: -steps()[0] @ steps()[1][j]

    @np.errstate(all="ignore")
    def __call__(self, kept: np.ndarray, near: Solution | None = None) -> Solution:
        """Fit the ``kept`` rows."""
        masks = [kept[span] for span in self.spans]
        root, influence = self._solve(masks, None if near is None else near.state)
        if not np.isfinite(values := self.natural(root.x)).all():
            raise NoEstimate(UNCONVERGED)
        errors = np.linalg.norm(self._slopes(root.x, root.axes), axis=1)
        slack = errors * (_SETTLED_OVER_JUMPS if self.space.jumps else _SETTLED)
        values[self._undetermined(root)] = np.nan
        return Solution(values, slack, self._pulls(kept, influence), root)
