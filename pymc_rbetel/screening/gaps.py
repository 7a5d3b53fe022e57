"""Find the values of one variable that a gap cuts off from the rest."""

import numpy as np

from pymc_rbetel.estimation.scales import from_median

_FEWEST = 8  # distances from the median; fewer have no tail to judge a gap by
_BODY = 0.85  # the share that is never cut off; a larger group apart is no slip, but a population
_MORE_ROWS = 3  # may be cut off beside that share, which matters in a small sample
# Hill's estimate starts from this many spacings of a moderate tail, about a normal's at that
# quantile, since the first few spacings alone would be too noisy.
_PRIOR_SPACINGS, _PRIOR_INDEX = 3, 0.35
_SPACINGS = 8.0  # times the mean spacing; chance gives that once in e⁸, about 3,000
_REACH = 3.0  # times the distance at which the tail begins: nearer values have little leverage
_STEP = 1.15  # the least ratio across a gap; among many rows, far smaller ones are significant
_TIED = 1e-9  # a relative difference that is only rounding error
_WIDER, _MORE = 1.5, 2  # a gap over all below it, and the values above it over those below


def plainly_apart(falling: np.ndarray) -> int:
    """Count the values that plainly lie apart, of some that were cut off from the last one.

    Many errors make the last steps of a sound tail look like gaps too. So if most values lie
    beyond one far wider gap, only they count, and the others can be judged afresh.
    """
    gaps = -np.diff(np.log(falling))
    above = int(gaps.argmax()) + 1
    plain = gaps.max() > max(_WIDER * gaps[above:].sum(), np.log(_REACH)) and above >= _MORE * (
        len(gaps) - above
    )
    return above if plain else len(gaps)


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
    tail = ordered[int(_BODY * len(ordered)) - _MORE_ROWS :]
    tail = tail[np.r_[tail[1:] > tail[:-1] * (1 + _TIED), True]]
    spacings = np.diff(np.log(tail)) * np.arange(len(tail) - 1, 0, -1)
    # Hill's estimate from the spacings before each.
    before = np.cumsum(spacings) - spacings + _PRIOR_SPACINGS * _PRIOR_INDEX
    index = before / (np.arange(len(spacings)) + _PRIOR_SPACINGS)
    wide = (spacings > _SPACINGS * index) & (tail[1:] > _REACH * tail[0])
    wide &= tail[1:] > _STEP * tail[:-1]
    if not wide.any():
        return np.zeros(len(values), bool)
    return distances > tail[np.argmax(wide)]
