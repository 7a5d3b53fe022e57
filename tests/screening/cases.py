"""Data for the screens' tests, and the probabilities that log odds imply."""

import numpy as np
from scipy import special

from pymc_rbetel.estimation.rows import Rows
from pymc_rbetel.screening.mixture import densities as mx
from pymc_rbetel.screening.pilots.base import Problem
from tests.helpers import with_intercept

ERRORS = {
    "normal": lambda rng, x: rng.normal(size=len(x)),
    "exponential": lambda rng, x: rng.exponential(size=len(x)) - 1,
    "left skew": lambda rng, x: 1 - rng.exponential(size=len(x)),
    "lognormal": lambda rng, x: (rng.lognormal(size=len(x)) - 1.65) / 2.16,
    "uniform": lambda rng, x: rng.uniform(-1.7, 1.7, len(x)),
    "fan": lambda rng, x: rng.normal(size=len(x)) * np.exp(x / 2),
    "skewed fan": lambda rng, x: (rng.exponential(size=len(x)) - 1) * np.exp(x / 2),
}


def line(errors, n=400, seed=0):
    """Return a generator, y = 2 + x + e, and X."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return rng, 2 + x + ERRORS[errors](rng, x), with_intercept(x)


def kept(log_odds):
    """Return P(s = 1) under the prior alone, with v ~ (2, 1), by quadrature over v."""
    v = 1 - np.geomspace(0.5, 1e-6, 300)[:, None]
    log_density = np.logaddexp(np.log(v) + log_odds, np.log1p(-v)).sum(axis=1, keepdims=True)
    weights = special.softmax(log_density + np.log(v * (1 - v)))
    return (weights * special.expit(special.logit(v) + log_odds)).sum(axis=0)


def assert_finds(log_odds, bad, others=2):
    """The first ``bad`` rows are out, and at most ``others`` of the rest."""
    probability = kept(log_odds)
    assert np.all(probability[:bad] < 0.1)
    assert np.count_nonzero(probability[bad:] < 0.5) <= others


def problem(y, X, factors=()):
    """Return an unweighted model's data, as a pilot takes them."""
    return Problem(Rows(y, X, X, np.ones(len(y)), np.zeros(len(y))), X, False, factors)


def normal_quantiles(n):
    """Return a normal sample without any noise."""
    return special.ndtri((np.arange(n) + 0.5) / n)


def mixture(rows, *, skewed=False, degree=0, clusters=(), wild=-20):
    """Return a mixture with a standard bulk, as if fitted with a log likelihood of 0."""
    theta = np.r_[np.zeros(mx.CLUSTERS), np.ravel(clusters)]
    theta[[mx.TAIL, mx.TAPER, mx.WILD, mx.SIZE, mx.RANGE]] = 0.5, 0.1, wild, 3, 0.8
    return mx.Mixture(mx.Form(skewed, degree, len(clusters)), theta, rows, 0.0, True)


def two_stage(y, X, Z, weights):
    """Return the weighted 2SLS estimate, which is OLS for Z = X, and its sandwich errors."""
    solver = np.linalg.solve((Z.T * weights) @ X, Z.T * weights)
    return solver @ y, np.linalg.norm(solver * (y - X @ (solver @ y)), axis=1)


def shift(y, X, log_odds, bad=0, Z=None):
    """Return the screened fit's largest distance from that without the first ``bad`` rows."""
    Z = X if Z is None else Z
    expected, errors = two_stage(y, X, Z, np.arange(len(y)) >= bad)
    return np.max(np.abs(two_stage(y, X, Z, kept(log_odds))[0] - expected) / errors)


def censored():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    return np.maximum(x + rng.normal(size=400) + 0.1, 0), with_intercept(x), None, 0


def treated():
    rng = np.random.default_rng(0)
    z, u = rng.integers(0, 2, 600), rng.normal(size=600)
    x = 1.0 * (z + u > 1.6)
    return 1 + 8 * x + u / 2 + rng.normal(size=600), with_intercept(x), with_intercept(z), 0


def wrong_regressor():
    rng = np.random.default_rng(0)
    z, u = rng.normal(size=(2, 500))
    x = z + u
    y = x + u / 2 + rng.normal(size=500)
    x[:20] += 40
    return y, with_intercept(x), with_intercept(z), 20


# The plain screen gets these wrong. Each gives y, X, Z and how many of the first rows are bad.
BEYOND_PLAIN = [censored, treated, wrong_regressor]
