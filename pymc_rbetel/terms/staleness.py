"""Notice when ``pm.set_data`` has changed the rows of g, but not what was derived from them."""

import zlib
from collections.abc import Sequence

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable

from pymc_rbetel.exceptions import DataWarning, warn
from pymc_rbetel.graphs import tensors
from pymc_rbetel.inputs import arrays

STALE = "The log odds are stale"


def _checksum(values: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(values).data)


def checksums(g: Variable, n: int | None) -> dict[str, int]:
    """Return a checksum of each ``pm.Data`` in ``g``, of ``n`` rows if given."""
    return {x.name: _checksum(x.get_value(borrow=True)) for x in tensors.changeable(g, n)}


class Pairing:
    """The data that some log odds last went with. It lives in the tag of a term."""

    def __init__(self, g: Variable, log_odds: Variable, n: int) -> None:
        self._remember(checksums(g, n), tensors.changeable(log_odds, n))

    def _remember(self, data: dict[str, int], sources: list[SharedVariable]) -> None:
        self.data, self.odds = data, {x.name: _checksum(x.container.data) for x in sources}
        # Setting a pm.Data replaces its array, even by an equal one.
        self.storage = [(x.container, x.container.data) for x in sources]

    def check(self, name: str, g: Variable, log_odds: Variable, n: int) -> None:
        """Warn if the data have changed since the log odds were last set."""
        # A check of their length ties the log odds to other data as well.
        sources = [x for x in tensors.changeable(log_odds, n) if x.name in self.odds]
        containers, now = [x.container for x in sources], checksums(g, n)
        renewed = any(box in containers and box.data is not data for box, data in self.storage)
        if renewed or any(_checksum(x.container.data) != self.odds[x.name] for x in sources):
            self._remember(now, sources)
            return
        changed = [k for k, value in now.items() if self.data.get(k, value) != value]
        if changed and tensors.is_data(log_odds) and np.ptp(tensors.evaluate(log_odds)) > 0:
            warn(
                f"{STALE}: in {name!r}, the data in {arrays.listing(changed, 'variable')} changed "
                "and log_odds did not, so the fit doubts the rows that were outliers before. "
                "Screen the new data, and pass the result to pm.set_data with them.",
                DataWarning,
            )


class Frozen:
    """The data of n rows in ``graphs``, as they were when ``maker`` read arrays in their place.

    What it made is ``derived``, which follows the rest. It lives in the tag of a Potential.
    """

    def __init__(
        self, maker: str, graphs: Sequence[Variable], derived: Variable | None, n: int | None
    ) -> None:
        followed = {} if derived is None else checksums(derived, n)
        found = (item for graph in graphs for item in checksums(graph, n).items())
        self.maker, self.data = maker, {k: value for k, value in found if k not in followed}

    def check(self, name: str, graphs: Sequence[Variable]) -> None:
        """Warn if any of those data have changed, and feed ``graphs``."""
        now = dict(item for graph in graphs for item in checksums(graph, None).items())
        if changed := [k for k, value in self.data.items() if now.get(k, value) != value]:
            warn(
                f"{self.maker} is stale in {name!r}: it was given arrays, and the data in "
                f"{arrays.listing(changed, 'variable')} have changed since. The intervals may be "
                "far too wide or narrow. Give it the same pm.Data as the term, and it will follow.",
                DataWarning,
            )
