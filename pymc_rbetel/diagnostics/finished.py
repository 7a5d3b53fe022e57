"""What a check may know of a fit."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.inputs import arrays, vocabulary
from pymc_rbetel.results.estimate import Estimate
from pymc_rbetel.start.search import Centre
from pymc_rbetel.start.space import Coordinates, Space
from pymc_rbetel.start.tails import Tails
from pymc_rbetel.steps.independence import Plan

MOST_PARAMETERS = 300  # for a check that takes some tens of evaluations of g for each
_SUBSETS = 3  # draws of the kept rows in which a finding must hold; the recorder keeps as many


def named_rows(model: pm.Model, name: str, g: Variable, n: int, positions: np.ndarray) -> str:
    """Name some of g's ``n`` rows. ``name`` is that of its indicators, or else of its term."""
    return vocabulary.current().labelled(positions, name, vocabulary.row_labels(model, name, g, n))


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

    def named_rows(self, term: int, positions: np.ndarray) -> str:
        """Name some rows of a term, by their labels if the model has any."""
        own, n = self.space.terms[term], len(self.space.masks(self.point)[term])
        name = own.name if own.indicators is None else own.indicators.name
        return named_rows(self.space.structure.model, name, own.g, n, positions)

    def log_odds(self, term: int) -> np.ndarray | None:
        """Return a term's log odds, if they hold any evidence.

        Equal ones only shift v. But a screen that finds nothing may give each row the same trust.
        """
        if (s := self.space.terms[term].indicators) is None:
            return None
        found = self.space.priors(self.point)[s.name].log_odds
        return found if found.min() < found.max() or found[0] > 0 else None

    def estimate(self, subset: int) -> Estimate:
        """Return what the conditions alone give, on one of the ``subsets`` of kept rows."""
        if subset not in self._estimates:
            point, lengths = self.latest[subset], self.draws.std(axis=0) / 2
            self._estimates[subset] = Estimate(self.space, point, lengths)
        return self._estimates[subset]
