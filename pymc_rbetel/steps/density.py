"""The model's log density as a function of θ, given everything else."""

import math
from typing import Any

from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.graphs.questions import depends_on, total
from pymc_rbetel.graphs.tensors import without_copies
from pymc_rbetel.steps.snapshot import Snapshot, snapshot
from pymc_rbetel.steps.tracker import Tracker
from pymc_rbetel.terms.structure import Structure


class ThetaDensity:
    """The factors that depend on θ. A plain term among them stays solved in a `Tracker`."""

    def __init__(self, structure: Structure, options: dict[str, Any]) -> None:
        theta = structure.parameters
        own = [f for _, f in structure.factors if any(depends_on([f], x) for x in theta)]
        others = [f for _, f in structure.factors if f not in own]
        self.others = structure.compile([total(others)], **options)
        self.tracker = None
        for term in structure.terms:
            direct = term.s is None or (
                without_copies(term.s) is term.indicators and not depends_on([term.g], term.s)
            )
            whole = [f for f in own if without_copies(f) is term.log_ratio]
            if direct and whole:
                self.tracker = Tracker(structure, term, options)
                own.remove(whole[0])
                break
        self._rest = structure.compile([total(own)], **options)
        self._names = [name for name, _ in self._rest.inputs]
        self.reset()

    def reset(self) -> None:
        """Forget the last chain, and the last data."""
        self._seen: Snapshot | None = None
        self._current = self._proposed = 0.0
        if self.tracker is not None:
            self.tracker.reset()

    def at(self, point: Point) -> float:
        """Return the value at the chain's current point."""
        if (now := snapshot(point, self._names)) != self._seen:
            self._seen, self._current = now, float(self._rest(point)[0])
        return self._current + (self.tracker.at(point).log_ratio if self.tracker else 0)

    def propose(self, point: Point, least: float = -math.inf) -> float:
        """Return the value where only θ differs from the current point, with NaN as -inf.

        If it cannot exceed ``least``, return -inf without a solve.
        """
        self._proposed = value = float(self._rest(point)[0])
        if not -math.inf < value < math.inf:
            return -math.inf
        return value + (self.tracker.propose(point, least - value) if self.tracker else 0)

    def accept(self, point: Point) -> None:
        """Make the last proposal the current point."""
        self._seen, self._current = snapshot(point, self._names), self._proposed
        if self.tracker is not None:
            self.tracker.accept(point)
