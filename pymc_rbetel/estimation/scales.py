"""A robust spread that ties cannot bring to 0."""

import numpy as np

MAD_TO_SD = 1.4826  # 1 / Φ⁻¹(3/4): a normal's sd over its median absolute deviation
_ROUNDING = 1e-12  # of a large distance: some thousands of a double's last digit
_LARGE = 0.8  # the quantile for that: above much rounding error, and below a fifth of gross errors


def from_median(values: np.ndarray) -> np.ndarray:
    """Return the distances from the median, with 0 for those that are rounding error."""
    distances = np.abs(values - np.median(values))
    if distances.any():
        distances[distances < _ROUNDING * np.quantile(distances[distances > 0], _LARGE)] = 0
    return distances


def spread(values: np.ndarray) -> float:
    """Return the median distance from the median, among the values that differ from it."""
    distances = from_median(values)
    return float(np.median(distances[distances > 0])) if distances.any() else 0.0
