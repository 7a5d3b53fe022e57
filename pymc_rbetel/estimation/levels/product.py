"""Tell whether conditions are one residual times data."""

from typing import NamedTuple

import numpy as np

PARALLEL = 1e-9  # a relative departure from one residual times data that is only rounding
_VAST = 1e100  # in place of what overflows, in rows that have no weight


class Product(NamedTuple):
    """g's rows are their entry in one ``column`` times fixed ``directions``."""

    column: int
    directions: np.ndarray


def finite(values: np.ndarray) -> np.ndarray:
    """Replace NaN and what overflows."""
    return np.clip(np.nan_to_num(values), -_VAST, _VAST)


def as_product(values: list[np.ndarray], used: np.ndarray, width: int) -> Product | None:
    """Find the form by trial, from g at several points."""
    for j in range(values[0].shape[1] - width, values[0].shape[1]):
        best = np.argmax([np.nan_to_num(np.abs(g[:, j]), posinf=0) for g in values], axis=0)
        largest = np.zeros_like(values[0])
        for k, g in enumerate(values):
            largest[best == k] = g[best == k]
        directions = finite(largest / largest[:, j, None])
        limit = PARALLEL * np.linalg.norm(largest[used], axis=0)
        misses = (np.linalg.norm((g - g[:, j, None] * directions)[used], axis=0) for g in values)
        if all((miss <= limit).all() for miss in misses):
            return Product(j, directions)
    return None
