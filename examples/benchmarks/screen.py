"""Time the screens."""

import time
import timeit
import tracemalloc

import numpy as np
import pymc as pm

import pymc_rbetel as rb


def times(n: int, p: int) -> list[float]:
    """Return the best time of each, on a skewed regression with 3% of y spoiled."""
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    y = X.sum(axis=1) + rng.exponential(size=n) * np.exp(X[:, 1] / 4)
    y[::33] *= 100
    calls = (lambda: rb.adaptive_screen(y, X), lambda: rb.mm_regression(y, X))
    return [min(timeit.repeat(call, number=1, repeat=3 if n < 100_000 else 1)) for call in calls]


def of_conditions(n: int, with_fit: bool) -> list[float]:
    """Return the CPU seconds and peak MB of `screen_conditions`, and the seconds of a default fit.

    The five conditions give two means, two variances and a covariance. 3% of one column is spoiled.
    """
    rng = np.random.default_rng(0)
    x = rng.gamma(4, size=n)
    y = 10 + x + rng.normal(size=n)
    y[::33] *= 100
    with pm.Model():
        b = pm.Normal("b", 0, 100, shape=5)
        u, w = x - b[0], y - b[1]
        g = pm.math.stack([u, w, u * u - b[2], w * w - b[3], u * w - b[4]], axis=1)
        tracemalloc.start()
        rb.screen_conditions(g)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        began = time.process_time()
        log_odds = rb.screen_conditions(g).log_odds
        screened = time.process_time()
        if with_fit:
            rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), log_odds, regularize="auto")
            rb.sample(cores=1, progressbar=False, random_seed=1, store_inclusion=False)
    return [screened - began, peak / 1e6, time.process_time() - screened]
