"""What a check may know of a fit."""

from functools import cached_property

import numpy as np

from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.results.estimate import Estimate
from pymc_rbetel.start.space import Coordinates, Space
from pymc_rbetel.start.tails import Tails
from pymc_rbetel.steps.independence import Plan

_SUBSETS = 3  # draws of the kept rows in which a finding must hold; the recorder keeps as many


class Finished:
    """Some draws of a fit, the last few with their indicators, and what its survey found."""

    def __init__(
        self, space: Space, points: list[Point], plan: Plan | None, tails: Tails | None
    ) -> None:
        self.space, self.point, self.plan, self.tails = space, points[-1], plan, tails
        self.layout = Coordinates(space.parameters, self.point)
        self._points, self._estimates = points, dict[int, Estimate]()
        self.subsets = range(min(_SUBSETS if space.indicators else 1, len(points)))

    @cached_property
    def draws(self) -> np.ndarray:
        """θ, with a row for each draw."""
        return np.array([self.layout.get(point) for point in self._points])

    def estimate(self, subset: int) -> Estimate:
        """Return what the conditions alone give, on one of the ``subsets`` of kept rows."""
        if subset not in self._estimates:
            point, lengths = self._points[-1 - subset], self.draws.std(axis=0) / 2
            self._estimates[subset] = Estimate(self.space, point, lengths)
        return self._estimates[subset]
