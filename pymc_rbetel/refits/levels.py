"""The ordinary estimate of the parameters that pooled levels share: the pilot's, on other rows."""

from functools import cache

import numpy as np

from pymc_rbetel.estimation.levels.deletion import Deletion
from pymc_rbetel.estimation.levels.fit import LevelFit, fit_levels
from pymc_rbetel.estimation.levels.problem import Problem
from pymc_rbetel.estimation.levels.scores import NoScores
from pymc_rbetel.refits.base import NOT_FINITE, UNCONVERGED, NoEstimate, Solution

_VAST = 1e4  # times the variance that the pilot found: it shrinks nothing, and rounds nothing away
_ONE_SIDED = 0.8  # the mean over the mean size, if nine tenths of the pull has one sign
_SLACK = 0.1  # standard errors: the last step of a fit that has settled


def _balanced(pulls: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Centre a scale's pulls. `Deletion` sees the e² in its score, and not the constant."""
    mean = pulls[kept].mean()
    return pulls - mean if abs(mean) > _ONE_SIDED * np.abs(pulls[kept]).mean() else pulls


class LevelsEstimator:
    """Fits of a problem, begun at its ``pilot``. The entries are ``reading @ x + constant``."""

    def __init__(
        self,
        problem: Problem,
        pilot: LevelFit,
        reading: np.ndarray,
        constant: np.ndarray | float,
        shrunken: bool = True,
    ) -> None:
        """Take effects that are not ``shrunken`` for dummies, by a vast spread."""
        self.shrunken = shrunken
        pilot = pilot if shrunken else pilot._replace(spreads=[_VAST * x for x in pilot.spreads])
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
            fit = fit_levels(problem, start.x, start, learn_spreads=self.shrunken)
            if not fit.settled:
                raise NoEstimate(UNCONVERGED)
            deletion = Deletion(problem, fit)
            slopes = self.reading @ deletion.shared.axes
        except (NoScores, np.linalg.LinAlgError):
            raise NoEstimate(UNCONVERGED) from None
        values = self.reading @ fit.x + self.constant
        values[~deletion.shared.determines(self.reading)] = np.nan
        steps, slack = cache(deletion.pulls), _SLACK * np.linalg.norm(slopes, axis=1)
        return Solution(values, slack, lambda j: _balanced(steps() @ slopes[j], kept), fit)
