"""Choose an axis that shows the bulk of the rows, and put the far ones on its edges."""

from typing import NamedTuple

import numpy as np

# In widths of the central 80%. A lognormal with a log sd of 1 has one row in 6,000 beyond it.
_FAR = 10
_NEAR = 0.5  # of the bulk's range: an outlier within it costs the bulk at most half of the axis
_MARGIN = 0.04
_WIDE = 100  # the greatest value over the least, from which a skewed axis is logarithmic


class View(NamedTuple):
    """The limits of an axis."""

    low: float
    high: float

    def side(self, x: np.ndarray) -> np.ndarray:
        """Return -1 for what lies below, 1 for what lies above, and 0 for what is in view."""
        return (x > self.high).astype(int) - (x < self.low)

    def widened(self, others: np.ndarray) -> "View":
        """Take in those of some other values that are near."""
        reach = _NEAR * (self.high - self.low)
        near = others[(others >= self.low - reach) & (others <= self.high + reach)]
        return View(near.min(initial=self.low), near.max(initial=self.high))

    def padded(self) -> "View":
        """Add margins."""
        margin = _MARGIN * ((self.high - self.low) or abs(self.high) or 1)
        return View(self.low - margin, self.high + margin)


def bulk(x: np.ndarray) -> View:
    """Return the range of the kept values. A quantile keeps gross errors, so far ones are left."""
    low, high = np.quantile(x, [0.1, 0.9], method="nearest")
    if low < high:
        x = x[(x >= low - _FAR * (high - low)) & (x <= high + _FAR * (high - low))]
    return View(x.min(), x.max())


def suits_logs(x: np.ndarray) -> bool:
    """Tell whether values span decades, and lie more evenly on a logarithmic axis."""
    low, first, middle, last = np.quantile(x, [0, 0.05, 0.5, 0.95])
    if low <= 0 or last < _WIDE * first:
        return False
    return bool(middle - np.sqrt(first * last) < (first + last) / 2 - middle)
