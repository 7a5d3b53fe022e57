"""The screen for conditions by level, whose effects are partly pooled."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_rbetel.estimation.conditions import Root, ever_finite, follow, plain
from pymc_rbetel.estimation.levels.problem import Problem
from pymc_rbetel.screening.conditions import judge_if_harmful, screen_with
from pymc_rbetel.screening.pilots.cells import Using
from pymc_rbetel.screening.pilots.levels import Labels, LevelModel, LevelPilot, Rows
from pymc_rbetel.screening.size_report import ConditionsReport

# The share of the squared sizes that rows without a valley must hold to go. A lognormal's largest
# may hold two thirds. A count's size understates its part in the pooled variance.
_HARMFUL, _HARMFUL_IF_CURVED = 0.75, 0.5


@np.errstate(all="ignore")
def screen_levels(
    problem: Problem,
    x: np.ndarray,
    numbers: np.ndarray,
    *,
    using: Using | None = None,
    residuals: Rows | None = None,
    start: Callable[[np.ndarray], np.ndarray] | None = None,
    usable: np.ndarray | None = None,
    labels: Labels = lambda x: [],
) -> ConditionsReport:
    """Judge each row by what the others predict for it, in a fit that resists gross errors.

    Parameters
    ----------
    problem : Problem
        The conditions, with weights of 1.
    x : ndarray
        Rough shared parameters. Gross errors may have spoiled them.
    numbers : ndarray of shape (n, m)
        The columns of data that g reads, the response among them.
    using : callable, optional
        ``with using(j, values):`` makes g read other values for the j-th column. Without it a
        remote regressor of high leverage is doubted even if the response has followed it.
    residuals : callable, optional
        A matrix as a function of x and U, to be judged in place of the scores.
    start : callable, optional
        Gives an x that suits all rows together, from their weights. By default ``x`` is improved.
    usable : ndarray of shape (n,), optional
        The rows whose g can be finite. By default they are found around ``x``.
    labels : callable, optional
        Gives for an x any further vectors that part the rows into kinds, each with its own scale.

    Raises
    ------
    NoScores
        If the conditions by level are no gradient in the effects.
    """
    zeros = np.zeros(problem.layout.places.shape)

    def nearby(weights: np.ndarray) -> np.ndarray:
        conditions = plain(lambda x: problem.g(x, zeros) * weights[:, None], weights > 0)
        return follow(conditions, Root(x, np.empty((len(x), 0)), False), problem.allowed).x

    if usable is None:
        usable = ever_finite(lambda x: problem.g(x, zeros), x, problem.allowed)
    model = LevelModel(problem, numbers, using, residuals, labels)
    pilot = LevelPilot(model, start or nearby, usable)
    share = _HARMFUL if pilot.affine else _HARMFUL_IF_CURVED
    return screen_with(pilot, numbers, partial(judge_if_harmful, share, pilot.affine))
