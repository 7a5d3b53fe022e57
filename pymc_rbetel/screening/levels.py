"""The screen for conditions by level, whose effects are partly pooled."""

from collections.abc import Callable

import numpy as np

from pymc_rbetel.estimation.conditions import ever_finite
from pymc_rbetel.estimation.levels.problem import Problem
from pymc_rbetel.screening.conditions import screen_with
from pymc_rbetel.screening.pilots.cells import Using
from pymc_rbetel.screening.pilots.levels import LevelModel, LevelPilot, Rows
from pymc_rbetel.screening.size_report import ConditionsReport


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
        Gives a better ``x`` from a weight for each row.
    usable : ndarray of shape (n,), optional
        The rows whose g can be finite. By default they are found around ``x``.

    Raises
    ------
    NoScores
        If the conditions by level are no gradient in the effects.
    """
    if usable is None:
        zeros = np.zeros(problem.layout.places.shape)
        usable = ever_finite(lambda x: problem.g(x, zeros), x, problem.allowed)
    model = LevelModel(problem, numbers, using, residuals)
    pilot = LevelPilot(model, start or (lambda weights: x), usable)
    return screen_with(pilot, numbers, closely=residuals is not None)
