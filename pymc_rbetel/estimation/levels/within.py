"""Take the levels out of the shared conditions and parameters, as demeaning does."""

from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation.levels.arrow import Arrow, typical
from pymc_rbetel.estimation.levels.problem import Differences, Problem
from pymc_rbetel.estimation.levels.product import as_product
from pymc_rbetel.estimation.levels.scales import Scales
from pymc_rbetel.estimation.levels.scores import precisions

# Of a shared condition's or parameter's size. With less left, the levels span it: that is the error
# of a difference, and a calendar year beside the intercept keeps far more.
SPANNED = 1e-5
_BRAKE = 0.5  # typical rows that hold a curved level back from its own root, which may not exist


class Within(NamedTuple):
    """The linear relations at one point.

    A step in x does as much to the levels' scores as ``shift`` times it does in the effects.
    ``loadings`` times those scores is the part of the shared conditions that follows the effects.
    """

    shift: np.ndarray
    loadings: np.ndarray
    jacobian: np.ndarray  # of the sum of the rest, by an x whose shift the effects undo
    mix: np.ndarray  # from conditions by level to scores

    def rest(self, problem: Problem, g: np.ndarray) -> np.ndarray:
        """Return the shared conditions without that part."""
        shared, own = problem.split(g)
        for scores, places in zip(self.mix @ own.T, problem.layout.places.T, strict=True):
            shared = shared - scores[:, None] * self.loadings[places]
        return shared


def are_plain(problem: Problem, values: list[np.ndarray], scales: Scales | None) -> bool:
    """Tell from g at several points whether all but the ``scales`` are one residual times data."""
    aside = [] if scales is None else np.flatnonzero(scales.conditions)
    others = [np.delete(g, aside, axis=1) for g in values]
    return as_product(others, problem.weights > 0, problem.layout.width) is not None


def own_roots(
    problem: Problem, x: np.ndarray, U: np.ndarray, mix: np.ndarray, rows: np.ndarray, affine: bool
) -> np.ndarray:
    """Step from U toward the effects that meet each level's conditions, given the rows' precisions.

    Unless the conditions `are_plain`, their derivatives follow the level's own error anywhere else,
    and would bias the shared parameters.
    """
    layout, rows = problem.layout, rows * problem.weights[:, None, None]
    brakes = None if affine else [_BRAKE * mean for mean in typical(layout, rows)]
    scores = problem.split(problem.rows(x, U))[1] @ mix.T * problem.weights[:, None]
    roots = U + Arrow(layout, rows, brakes).solve(layout.total(scores))[layout.places]
    return roots if np.isfinite(problem.rows(x, roots)).all() else U


def within(
    differences: Differences,
    x: np.ndarray,
    U: np.ndarray,
    mix: np.ndarray,
    size: np.ndarray,
    scales: Scales | None = None,
) -> Within:
    """Work out the relations, given the ``size`` of g's columns."""
    problem = differences.problem
    layout, weights = problem.layout, problem.weights
    shared, own = problem.split(differences.by_effects(x, U, size))
    if scales is not None:
        shared[:, scales.conditions] = 0
    rows, signs = precisions(mix, own)
    arrow, signed = Arrow(layout, rows * weights[:, None, None]), (weights * signs)[:, None]
    loadings = -arrow.solve(layout.total(shared.swapaxes(1, 2) * signed[:, :, None]))
    pulls, sizes = np.zeros((layout.size, len(x))), np.zeros((shared.shape[1], len(x)))
    found = Within(pulls, loadings, np.zeros_like(sizes), mix)
    for j, slope in enumerate(differences.by_x(x, U, size)):
        pulls[:, j] = layout.total(problem.split(slope)[1] @ mix.T * signed)
        found.jacobian[:, j] = weights @ found.rest(problem, slope)
        sizes[:, j] = weights @ np.abs(problem.split(slope)[0])
    if scales is not None:
        pulls[:, scales.parameters] = 0
    shift = -arrow.solve(pulls)
    if (signs < 0).any():  # otherwise the rest does not follow the effects at all
        slopes = np.concatenate([shared, own], axis=1)
        follows = np.stack([found.rest(problem, s) for s in np.moveaxis(slopes, 2, 0)], axis=1)
        found.jacobian[:] -= layout.total(follows * weights[:, None, None]).T @ shift
    if scales is not None:
        found.jacobian[scales.conditions[:, None] != scales.parameters] = 0
    found.jacobian[np.abs(found.jacobian) <= SPANNED**2 * sizes] = 0
    return found._replace(shift=shift)


def whitening(rest: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Return a mix that whitens what the levels leave of the shared conditions, and drops the rest.

    The arguments are the variances with and without the levels' part taken out.
    """
    units = np.sqrt(np.diag(whole))
    units = np.where(units > 0, units, 1)
    values, axes = np.linalg.eigh(rest / units / units[:, None])
    kept = values > SPANNED**2
    return axes[:, kept] / np.sqrt(values[kept]) / units[:, None]
