"""The ordinary estimate of the parameters that pooled levels share: the pilot's, on other rows."""

from functools import cache

import numpy as np

from pymc_rbetel.estimation.levels.deletion import Deletion
from pymc_rbetel.estimation.levels.fit import LevelFit, fit_levels
from pymc_rbetel.estimation.levels.problem import Problem
from pymc_rbetel.estimation.levels.scores import NoScores
from pymc_rbetel.refits.base import NOT_FINITE, UNCONVERGED, NoEstimate, Solution

_SLACK = 0.1  # standard errors: the last step of a fit that has settled


class LevelsEstimator:
    """Fits of a problem, begun at its ``pilot``. The entries are ``reading @ x + constant``."""

    def __init__(
        self, problem: Problem, pilot: LevelFit, reading: np.ndarray, constant: np.ndarray | float
    ) -> None:
        self.problem, self.pilot, self.reading, self.constant = problem, pilot, reading, constant

    @np.errstate(all="ignore")
    def __call__(self, kept: np.ndarray, near: Solution | None = None) -> Solution:
        """Fit the ``kept`` rows."""
        problem = self.problem._replace(weights=1.0 * kept)
        start = self.pilot if near is None else near.state
        if not np.isfinite(problem.rows(start.x, start.effects[problem.layout.places])).all():
            raise NoEstimate(NOT_FINITE)
        try:
            start = Deletion(problem, start).followed()
            fit = fit_levels(problem, start.x, start)
            if not fit.settled:
                raise NoEstimate(UNCONVERGED)
            deletion = Deletion(problem, fit)
            slopes = self.reading @ deletion.shared.axes
        except (NoScores, np.linalg.LinAlgError):
            raise NoEstimate(UNCONVERGED) from None
        values = self.reading @ fit.x + self.constant
        values[~deletion.shared.determines(self.reading)] = np.nan
        steps, slack = cache(deletion.pulls), _SLACK * np.linalg.norm(slopes, axis=1)
        return Solution(values, slack, lambda j: steps() @ slopes[j], fit)
