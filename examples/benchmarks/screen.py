"""Time `adaptive_screen` and `mm_regression`."""

import timeit

import numpy as np

import pymc_rbetel as rb


def times(n: int, p: int) -> list[float]:
    """Return the best time of each, on a skewed regression with 3% of y spoiled."""
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    y = X.sum(axis=1) + rng.exponential(size=n) * np.exp(X[:, 1] / 4)
    y[::33] *= 100
    calls = (lambda: rb.adaptive_screen(y, X), lambda: rb.mm_regression(y, X))
    return [min(timeit.repeat(call, number=1, repeat=3 if n < 100_000 else 1)) for call in calls]
