"""Tell by their values whether some variables have moved.

An array's identity says nothing of its value: with several cores, PyMC's worker writes each new
point into the arrays of the last one. So a step must never keep a point's array for later.
"""

from collections.abc import Sequence

from pymc_rbetel.graphs.functions import Point

Snapshot = list[bytes]


def snapshot(point: Point, names: Sequence[str]) -> Snapshot:
    """Return a copy of the named values, which equals another only if they are the same."""
    return [point[name].tobytes() for name in names]
