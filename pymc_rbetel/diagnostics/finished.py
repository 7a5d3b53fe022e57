"""What a check may know of a fit."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.inputs import arrays, vocabulary
from pymc_rbetel.results.estimate import Estimate
from pymc_rbetel.start.search import Centre
from pymc_rbetel.start.space import Coordinates, Space
from pymc_rbetel.start.tails import Tails
from pymc_rbetel.steps.independence import Plan

_SUBSETS = 3  # draws of the kept rows in which a finding must hold; the recorder keeps as many


class Finished:
    """Some draws of each chain, the last few with their indicators, and what was found before."""

    def __init__(
        self,
        space: Space,
        chains: list[list[Point]],
        modes: list[Centre],
        plan: Plan | None,
        tails: Tails | None,
    ) -> None:
        self.space, self.modes, self.plan, self.tails = space, modes, plan, tails
        self.latest = [own[-k] for k in range(1, _SUBSETS + 1) for own in chains if len(own) >= k]
        self.point = self.latest[0]
        self.layout = Coordinates(space.parameters, self.point)
        self._chains, self._estimates = chains, dict[int, Estimate]()
        self.subsets = range(min(_SUBSETS if space.indicators else 1, len(self.latest)))

    @cached_property
    def chains(self) -> list[np.ndarray]:
        """θ for each chain, with a row for each draw."""
        return [np.array([self.layout.get(point) for point in own]) for own in self._chains]

    @cached_property
    def draws(self) -> np.ndarray:
        """θ for all chains together."""
        return np.vstack(self.chains)

    def named(self, positions: Iterable[int]) -> str:
        """Name some entries of θ as the user knows them."""
        model, words = self.space.structure.model, vocabulary.current()
        labels = [
            label
            for value in self.space.structure.parameters
            for label in words.entries(
                model, model.values_to_rvs[value].name, self.point[value.name].shape
            )
        ]
        return arrays.listing([labels[j] for j in positions], words.parameter)

    def estimate(self, subset: int) -> Estimate:
        """Return what the conditions alone give, on one of the ``subsets`` of kept rows."""
        if subset not in self._estimates:
            point, lengths = self.latest[subset], self.draws.std(axis=0) / 2
            self._estimates[subset] = Estimate(self.space, point, lengths)
        return self._estimates[subset]
