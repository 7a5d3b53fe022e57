"""Undo the rounding of y, so that its ties have a density."""

import numpy as np

from pymc_rbetel.estimation.scales import spread

# A heap has this many rows, and one in `_HEAP_ONE_IN` of all. That leaves out ties by chance, and
# bounds the number of heaps to visit.
_HEAP_ROWS, _HEAP_ONE_IN = 5, 200
_PEER = 4  # a value with this many times fewer rows lies inside a heap's interval, not at its end
_WIDE = 2  # spreads of y: an interval may be this wide anywhere, even at the median


def jitter(y: np.ndarray, widest: float) -> np.ndarray:
    """Return offsets that spread tied values over the interval that was rounded to them.

    Ties have no density until then. The offsets are seeded, so the rows must be in an
    order that depends on their values alone. ``widest`` bounds the spread of y, which gross
    errors would set if nearly all other values were tied.
    """
    levels, level_of, counts = np.unique(y, return_inverse=True, return_counts=True)
    if not 1 < len(levels) < len(y):
        return np.zeros(len(y))
    gaps = np.pad(np.diff(levels), 1, constant_values=np.inf)
    sides = np.array([gaps[:-1], gaps[1:]])
    # A heap at a round number draws from as far as the next heap.
    for k in np.flatnonzero(counts >= max(_HEAP_ROWS, len(y) / _HEAP_ONE_IN)):
        offsets = levels[_PEER * counts > counts[k]] - levels[k]
        if len(offsets) > 1:
            sides[:, k] = [np.min(d[d > 0], initial=np.inf) for d in (-offsets, offsets)]
    width = min(spread(y), widest)
    # An open side mirrors the other, and no cell reaches half way back to the median.
    sides = np.where(np.isinf(sides), sides.min(axis=0), sides)
    sides = np.minimum(sides, np.maximum(np.abs(levels - np.median(y)) / 2, _WIDE * width))
    left, right = (np.maximum(sides / 2, width * counts / len(y)) * (counts > 1))[:, level_of]
    return (left + right) * np.random.default_rng(0).random(len(y)) - left
