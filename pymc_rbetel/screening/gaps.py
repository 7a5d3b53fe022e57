"""Find the values of one variable that a gap cuts off from the rest."""

import numpy as np

from pymc_rbetel.estimation.scales import from_median

_FEWEST = 8
_REACH = 3.0
_SPACINGS = 8.0


def beyond_gap(values: np.ndarray) -> np.ndarray:
    """Tell which values lie beyond a gap that the tail before it cannot explain.

    In a tail of index ξ, the log ratio of the k-th largest distance to the next, times k,
    is exponential with mean ξ (Rényi). So a long tail may have long gaps, and a short one
    may not. Tied values count once, so that rounding makes no gap.
    """
    distances = from_median(values)
    ordered = np.sort(distances[distances > 0])
    if len(ordered) < _FEWEST:
        return np.zeros(len(values), bool)
    # Up to 15% of the values may be cut off, and more in a small sample.
    tail = ordered[int(0.85 * len(ordered)) - 3 :]
    tail = tail[np.r_[tail[1:] > tail[:-1] * (1 + 1e-9), True]]
    spacings = np.diff(np.log(tail)) * np.arange(len(tail) - 1, 0, -1)
    # Hill's estimate from the spacings before each, with three more of a moderate tail.
    index = (np.cumsum(spacings) - spacings + 3 * 0.35) / (np.arange(len(spacings)) + 3)
    wide = (spacings > _SPACINGS * index) & (tail[1:] > _REACH * tail[0])
    wide &= tail[1:] > 1.15 * tail[:-1]
    if not wide.any():
        return np.zeros(len(values), bool)
    return distances > tail[np.argmax(wide)]
