"""The ordinary estimate from any smooth conditions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from pymc_rbetel.estimation import gmm
from pymc_rbetel.estimation.jackknife import FITTED_EXACTLY
from pymc_rbetel.estimation.rows import counted
from pymc_rbetel.kernels.solver.sums import Form

Function = Callable[[np.ndarray], np.ndarray]

_SHRINKAGE = (1, 0.1, 0.01, 0.001)  # of origins: a vague prior on a size centres far above it
_WIDEST = 1e6  # of a spread, in sizes of the parameter: it only bounds an undetermined direction
_FIRST_STEP = 0.01  # in sizes of the parameter; the differences then adapt it
_UNMET = 1e-6  # a p-value at which the conditions are far from met, and not merely rejected


class Conditions(NamedTuple):
    """g as a function of a vector, and the rows to fit.

    ``pooled`` gives a matrix whose Gram matrix is the variance of Σ gᵢ if all residuals were alike
    and independent. It has no rows with counts, or if g is not known to be a residual times data.
    """

    at: Function
    kept: np.ndarray
    pooled: Function
    counts: np.ndarray  # as in `Form`

    @property
    def form(self) -> Form:
        """How to take the variance of `floored`, as if its rows were independent."""
        return counted(self.counts)

    def rows(self, x: np.ndarray) -> np.ndarray:
        """Return g, with 0 in the rows that are not kept."""
        return self.at(x) if self.kept.all() else np.where(self.kept[:, None], self.at(x), 0)

    def floored(self, x: np.ndarray) -> np.ndarray:
        """Return `rows`, and more that sum to 0 and leave no condition without variance."""
        floor = self.pooled(x) / np.sqrt(2 * len(self.kept))
        return np.vstack([self.rows(x), floor, -floor])

    def mix(self, x: np.ndarray) -> np.ndarray:
        """Return the matrix that whitens the rows."""
        return whitener(self.form.scatter(self.floored(x)))


class Root(NamedTuple):
    """An estimate, the axes that the conditions determine, and whether they hold there."""

    x: np.ndarray
    axes: np.ndarray
    met: bool


def whitener(g: np.ndarray) -> np.ndarray:
    """Return W such that ``g @ W`` has orthonormal columns, where it has any variance."""
    units = np.linalg.norm(g, axis=0)
    units = np.where(units > 0, units, 1)
    _, values, axes = np.linalg.svd(np.linalg.qr(g / units, mode="r"))
    values = np.pad(values, (0, len(axes) - len(values)))
    return axes.T / np.maximum(values, FITTED_EXACTLY) / units[:, None]


@np.errstate(all="ignore")
def find_root(
    conditions: Conditions, initial: np.ndarray, allowed: Callable[[np.ndarray], bool]
) -> Root | None:
    """Solve the conditions by GMM, among the ``allowed`` points. Return None if there is none."""
    rng, size, plain = np.random.default_rng(0), np.maximum(np.abs(initial), 1), [conditions.form]
    found = []

    def finite(x: np.ndarray) -> bool:
        return allowed(x) and bool(np.isfinite(conditions.rows(x)).all())

    problem = gmm.Problem(
        lambda x: [conditions.floored(x)],
        lambda g: [np.ones(len(g[0]))],
        _WIDEST * size,
        False,
        finite,
    )
    origins = [initial * factor for factor in _SHRINKAGE if factor == 1 or initial.any()]
    # At the centre of a symmetric prior g may be flat, or undefined.
    origins += [(initial + size * rng.standard_normal(len(size))) * x for x in _SHRINKAGE]
    for x in origins:
        if not finite(x):
            continue
        rough = gmm.fit(problem, x, None, _FIRST_STEP * size)
        fit = gmm.refine(problem, gmm.fit(problem, rough.x, plain, _FIRST_STEP * size), plain)
        g = conditions.rows(fit.x)
        statistic = float(np.square(g.sum(axis=0) @ conditions.mix(fit.x)).sum())
        spare = g.shape[1] - fit.rank
        met = statistic < (stats.chi2.isf(_UNMET, spare) if spare else 1)
        found.append((-fit.rank, statistic, Root(fit.x, fit.spread[:, : fit.rank], met)))
        if met and fit.rank == min(len(x), g.shape[1]):
            break
    return min(found, key=lambda each: each[:2])[2] if found else None
