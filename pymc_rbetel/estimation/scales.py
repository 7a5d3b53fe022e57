"""A robust spread that ties cannot bring to 0."""

import numpy as np


def from_median(values: np.ndarray) -> np.ndarray:
    """Return the distances from the median, with 0 for those that are rounding error."""
    distances = np.abs(values - np.median(values))
    if distances.any():
        distances[distances < 1e-12 * np.quantile(distances[distances > 0], 0.8)] = 0
    return distances


def spread(values: np.ndarray) -> float:
    """Return the median distance from the median, among the values that differ from it."""
    distances = from_median(values)
    return float(np.median(distances[distances > 0])) if distances.any() else 0.0
