"""Take the levels out of the shared conditions and parameters, as demeaning does."""

from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation.levels.arrow import Arrow
from pymc_rbetel.estimation.levels.problem import Differences, Problem
from pymc_rbetel.estimation.levels.scores import precisions

# Of a shared condition's or parameter's size. With less left, the levels span it: that is the error
# of a difference, and a calendar year beside the intercept keeps far more.
SPANNED = 1e-5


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


def within(
    differences: Differences, x: np.ndarray, U: np.ndarray, mix: np.ndarray, size: np.ndarray
) -> Within:
    """Work out the relations, given the ``size`` of g's columns."""
    problem = differences.problem
    layout, weights = problem.layout, problem.weights
    shared, own = problem.split(differences.by_effects(x, U, size))
    rows, signs = precisions(mix, own)
    arrow, signed = Arrow(layout, rows * weights[:, None, None]), (weights * signs)[:, None]
    loadings = -arrow.solve(layout.total(shared.swapaxes(1, 2) * signed[:, :, None]))
    pulls, sizes = np.zeros((layout.size, len(x))), np.zeros((shared.shape[1], len(x)))
    found = Within(pulls, loadings, np.zeros_like(sizes), mix)
    for j, slope in enumerate(differences.by_x(x, U, size)):
        pulls[:, j] = layout.total(problem.split(slope)[1] @ mix.T * signed)
        found.jacobian[:, j] = weights @ found.rest(problem, slope)
        sizes[:, j] = weights @ np.abs(problem.split(slope)[0])
    shift = -arrow.solve(pulls)
    if (signs < 0).any():  # otherwise the rest does not follow the effects at all
        slopes = np.concatenate([shared, own], axis=1)
        follows = np.stack([found.rest(problem, s) for s in np.moveaxis(slopes, 2, 0)], axis=1)
        found.jacobian[:] -= layout.total(follows * weights[:, None, None]).T @ shift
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
