"""A `Regression`'s ordinary estimate on any of the frame's rows, and each row's pull on it."""

import functools
from typing import NamedTuple

import numpy as np

from pymc_rbetel import names
from pymc_rbetel.estimation.glm import fit_glm
from pymc_rbetel.estimation.jackknife import FITTED_EXACTLY
from pymc_rbetel.estimation.levels.problem import Problem
from pymc_rbetel.estimation.quantile import fit_quantile, refit_quantile
from pymc_rbetel.estimation.rows import Rows
from pymc_rbetel.families import Link, Quantile
from pymc_rbetel.refits.base import UNCONVERGED, Estimator, NoEstimate, Solution, Subject
from pymc_rbetel.refits.levels import LevelsEstimator
from pymc_rbetel.regression import preparation
from pymc_rbetel.regression.design import Design
from pymc_rbetel.regression.levels.pilot import Pilot, conditions, is_exact
from pymc_rbetel.regression.preparation import Prepared

_GONE = 1e-11  # of a direction's sum of squares in all kept rows: what is left is rounding
_FREE = 1e-6  # of a coefficient: a larger part along lost directions is no rounding
_ROUNDING = 1e-7  # of a coefficient's standard error: the linear program's tolerance


def _whitener(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return a mix of the columns that is orthonormal, but for any that are redundant."""
    matrix = matrix * np.sqrt(weights)[:, None]
    units = np.linalg.norm(matrix, axis=0)
    units = np.where(units > 0, units, 1)
    _, values, axes = np.linalg.svd(np.linalg.qr(matrix / units, mode="r"))
    values = np.pad(values, (0, len(axes) - len(values)))
    return axes.T / np.where(values > _GONE, values, 1) / units[:, None]


class _Axes(NamedTuple):
    """The directions that some weights determine. (Z @ of_Z)ᵀ W (X @ of_X) is the identity."""

    of_X: np.ndarray
    of_Z: np.ndarray
    free: np.ndarray  # the other directions of X
    white: np.ndarray  # makes Z orthonormal

    @classmethod
    def of(cls, rows: Rows, weights: np.ndarray) -> "_Axes":
        weighted = rows.Z.T * weights
        values, axes = np.linalg.eigh(gram := weighted @ rows.Z)
        white = axes[:, values > _GONE] / np.sqrt(values[values > _GONE])
        left, values, right = np.linalg.svd(
            white.T @ (gram if rows.Z is rows.X else weighted @ rows.X)
        )
        k = np.count_nonzero(values**2 > _GONE)
        return cls(right[:k].T / values[:k], white @ left[:, :k], right[k:].T, white)


class FormulaEstimator:
    """Fits of some of the ``kept`` rows, in columns that are orthonormal on them all.

    Least squares then needs only the normal equations, and a lost direction shows plainly.
    """

    def __init__(self, design: Design, kept: np.ndarray) -> None:
        self.design, self.family = design, design.options.family
        rows, weights = self._columns(kept)[0], design.by_label.weights * kept
        self.scale = weights[kept].mean()
        instruments = [] if design.parts.instruments is None else [rows.Z]
        self.mixes = [_whitener(x, weights / self.scale) for x in (rows.X, *instruments)]
        self.rows = self._mixed(rows)

    def _columns(self, kept: np.ndarray) -> tuple[Rows, np.ndarray | float]:
        """Return the rows, demeaned on the ``kept`` ones, and the leverage that this gives them."""
        if not self.design.factors:
            return self.design.by_label, 0.0
        rows, effects = preparation.demeaned(self.design, self.design.rows.weights * kept)
        assert effects is not None
        return rows, effects.leverage

    def _mixed(self, rows: Rows) -> Rows:
        mixed = [x @ mix for x, mix in zip((rows.X, rows.Z), self.mixes, strict=False)]
        return rows._replace(X=mixed[0], Z=mixed[-1], weights=rows.weights / self.scale)

    def _solve(
        self, rows: Rows, axes: _Axes, near: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients of the mixed columns, and the errors' slopes."""
        if self.family.linear:
            total = (rows.weights * (rows.y - rows.offset)) @ rows.Z
            return axes.of_X @ (total @ axes.of_Z), np.ones(len(rows.y))
        used = rows.weights > 0
        X = rows.X[used] @ axes.of_X
        some = Rows(rows.y[used], X, X, rows.weights[used], rows.offset[used])
        start = None if near is None else np.linalg.lstsq(axes.of_X, near)[0]
        if isinstance(self.family, Link):
            coef = axes.of_X @ fit_glm(some, self.family, start).coef
            return coef, np.nan_to_num(self.family.slopes(rows.X @ coef + rows.offset), posinf=0)
        assert isinstance(self.family, Quantile)
        q = self.family.q
        fit = fit_quantile(some, q) if start is None else refit_quantile(some, q, start)
        return axes.of_X @ fit.coef, np.full(len(used), fit.slopes.mean())

    def _pulls(
        self,
        rows: Rows,
        weights: np.ndarray,
        coef: np.ndarray,
        slopes: np.ndarray,
        absorbed: np.ndarray | float,
        j: int,
    ) -> np.ndarray:
        """For least squares without instruments these are exact."""
        axes = _Axes.of(rows, weights * slopes)
        errors = self.family.errors(rows.y, rows.X @ coef + rows.offset)
        X, along = rows.X @ axes.of_X, self.mixes[0][j] @ axes.of_X
        fitted = X if rows.Z is rows.X else rows.Z @ axes.of_Z
        pulls = (fitted @ along) * errors
        if axes.white.shape[1] > len(along):  # a row also moves the first stage
            unmet = axes.white @ ((weights * errors) @ rows.Z @ axes.white)
            pulls += ((X - fitted) @ along) * (rows.Z @ unmet)
        if isinstance(self.family, Quantile):  # a single row has no slope, and so no leverage
            return pulls * rows.weights
        leverage = np.einsum("ij,ij->i", X, fitted) * rows.weights * slopes + absorbed
        left = 1 + np.where(weights > 0, -leverage, leverage)
        return np.where(np.abs(left) > FITTED_EXACTLY, pulls * rows.weights / left, 0)

    @np.errstate(all="ignore")
    def __call__(self, kept: np.ndarray, near: Solution | None = None) -> Solution:
        """Fit the ``kept`` rows."""
        rows, mix = self.rows, self.mixes[0]
        absorbed: np.ndarray | float = 0.0
        try:
            if self.design.factors:
                rows, absorbed = self._columns(kept)
                rows = self._mixed(rows)
            axes = _Axes.of(rows, weights := rows.weights * kept)
            start = None if near is None else near.state
            coef, slopes = self._solve(rows._replace(weights=weights), axes, start)
        except (ValueError, RuntimeError) as error:  # separation, or nothing left after absorb
            raise NoEstimate(UNCONVERGED) from error
        values, sizes = mix @ coef, np.linalg.norm(mix, axis=1)
        values[np.linalg.norm(mix @ axes.free, axis=1) > _FREE * sizes] = np.nan
        slack = _ROUNDING * sizes * np.linalg.norm(coef) / np.sqrt(len(kept))
        pulls = functools.partial(self._pulls, rows, weights, coef, slopes, absorbed)
        return Solution(values, slack, pulls, coef)


def _with_levels(design: Design, pilot: Pilot) -> Estimator:
    n, split = len(pilot.kept), design.counts is not None
    g = functools.partial(conditions, design.options.family, pilot.rows, pilot.columns)
    counts = np.ones(n) if design.counts is None else design.counts
    problem = Problem(g, pilot.layout, 1.0 * pilot.kept, counts, is_exact(design))
    fit = LevelsEstimator(problem, pilot.fit, np.eye(len(design.terms)), 0.0)

    def by_label(kept: np.ndarray, near: Solution | None = None) -> Solution:
        found = fit(kept[design.sources], near)
        return found._replace(pulls=lambda j: np.bincount(design.sources, found.pulls(j)))

    return by_label if split else fit


def subject(design: Design, prepared: Prepared, kept: np.ndarray) -> Subject:
    """Return the coefficients' refits, given which of the frame's rows a posterior keeps."""
    pilot = prepared.pilot
    fit = FormulaEstimator(design, kept) if pilot is None else _with_levels(design, pilot)
    every = np.ones(len(kept), bool)
    return Subject(fit, [names.COEFFICIENTS], kept, every, lambda x: design.index[x].tolist())
