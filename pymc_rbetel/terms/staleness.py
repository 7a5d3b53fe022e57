"""Notice when ``pm.set_data`` has changed the rows of g, but not their log odds."""

import warnings
import zlib

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable

from pymc_rbetel.inputs import arrays, tensors

STALE = "The log odds are stale"


def _checksum(values: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(values).data)


def _checksums(g: Variable, n: int) -> dict[str, int]:
    return {x.name: _checksum(x.get_value(borrow=True)) for x in tensors.changeable(g, n)}


class Pairing:
    """The data that some log odds last went with. It lives in the tag of a term."""

    def __init__(self, g: Variable, log_odds: Variable, n: int) -> None:
        self._remember(_checksums(g, n), tensors.changeable(log_odds, n))

    def _remember(self, data: dict[str, int], sources: list[SharedVariable]) -> None:
        self.data, self.odds = data, {x.name: _checksum(x.container.data) for x in sources}
        # Setting a pm.Data replaces its array, even by an equal one.
        self.storage = [(x.container, x.container.data) for x in sources]

    def check(self, name: str, g: Variable, log_odds: Variable, n: int) -> None:
        """Warn if the data have changed since the log odds were last set."""
        # A check of their length ties the log odds to other data as well.
        sources = [x for x in tensors.changeable(log_odds, n) if x.name in self.odds]
        containers, now = [x.container for x in sources], _checksums(g, n)
        renewed = any(box in containers and box.data is not data for box, data in self.storage)
        if renewed or any(_checksum(x.container.data) != self.odds[x.name] for x in sources):
            self._remember(now, sources)
            return
        changed = [k for k, value in now.items() if self.data.get(k, value) != value]
        if changed and tensors.is_data(log_odds) and np.ptp(tensors.evaluate(log_odds)) > 0:
            warnings.warn(
                f"{STALE}: in {name!r}, the data in {arrays.listing(changed, 'variable')} changed "
                "and log_odds did not, so the fit doubts the rows that were outliers before. "
                "Screen the new data, and pass the result to pm.set_data with them.",
                stacklevel=5,
            )
