"""Differentiate a formula's code in each row, though it may jump, bend sharply or end there."""

from collections.abc import Callable

import numpy as np

_STEP = 1e-5  # of the variable's spread: rounding and curvature then both cost about 1e-10
_SHRINKING = (1, 1e-4, 1e-8, 1e-12)  # for rows such as an x near 0 under a logarithm
_AGREEMENT = 1e-3  # between a step and its half. A jump doubles the quotient


def slopes(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray], x: np.ndarray, every: np.ndarray
) -> np.ndarray:
    """Return the derivatives of ``function(values, rows)``, a matrix, at each of ``x``.

    Each is the mean over the sides on which it exists, or NaN. No step leaves the range of
    ``every``, the variable's sorted distinct values, as a spline ends there.
    """
    spread = every[3 * len(every) // 4] - every[len(every) // 4]
    rows = np.arange(len(x))
    here = function(x, rows)
    found, negligible = np.full(here.shape, np.nan), here.std(axis=0) / spread / 10

    def quotient(step: float) -> np.ndarray:
        moved = x[rows] + step
        moved = np.where((every[0] <= moved) & (moved <= every[-1]), moved, x[rows])
        return (function(moved, rows) - here[rows]) / (moved - x[rows])[:, None]

    for step in _STEP * spread * np.array(_SHRINKING):
        total, sides = np.zeros((2, len(rows), here.shape[1]))
        with np.errstate(all="ignore"):
            for side in (-step, step):
                whole, half = quotient(side), quotient(side / 2)
                exists = np.abs(whole - half) <= _AGREEMENT * (np.abs(half) + negligible)
                exists &= np.isfinite(half)
                total += np.where(exists, 2 * half - whole, 0)
                sides += exists
            found[rows] = np.where(np.isnan(found[rows]), total / sides, found[rows])
        if not len(rows := rows[np.isnan(found[rows]).any(axis=1)]):
            break
    return found
