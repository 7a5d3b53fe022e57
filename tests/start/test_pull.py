"""Priors that rule out, or contradict, what the conditions alone ask for."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_rbetel as rb
from tests.helpers import assert_moments, draws_of, sample
from tests.oracle import log_ratio_1d

N = 300
# Each prior, as PyMC and SciPy have it, and a value in the data that lies beyond it.
PRIORS = {
    "positive": (lambda: pm.HalfNormal("b", 1), stats.halfnorm(), -0.1),
    "positive and sharp": (lambda: pm.HalfNormal("b", 1e-4), stats.halfnorm(scale=1e-4), -0.1),
    "bounded": (lambda: pm.Uniform("b", 0, 1), stats.uniform(), 1.1),
    "sharp": (lambda: pm.Normal("b", 0, 1e-4), stats.norm(scale=1e-4), -0.1),
}


def location(kind, median):
    make, prior, at = PRIORS[kind]
    y = np.random.default_rng(0).normal(size=N)
    y += at - (np.median(y) if median else y.mean())
    with pm.Model() as model:
        e = y - make()
        rb.BETEL("etel", pt.lt(e, 0) - 0.5 if median else e)
    return model, y, prior


QUICK = "positive and sharp", False
CASES = [
    pytest.param(kind, median, marks=() if (kind, median) == QUICK else pytest.mark.slow)
    for kind in PRIORS
    for median in (False, True)
]


@pytest.mark.parametrize(("kind", "median"), CASES)
def test_chains_start_where_the_prior_has_mass(kind, median):
    rng, (make, prior, slope) = np.random.default_rng(1), PRIORS[kind]
    for seed in range(4):
        x, noise, e = rng.normal(size=(3, N))
        X = np.column_stack([np.ones(N), x, 1 + x / 2 + noise])
        with pm.Model() as model:
            e = X @ [1, 1, slope] + e - X[:, :2] @ pm.Normal("a", 0, 10, shape=2) - X[:, 2] * make()
            rb.BETEL("etel", (pt.lt(e, 0) - 0.5 if median else e)[:, None] * X)
        b = np.array([start["b"] for start in rb.find_start(model, 4, seed)])
        assert np.minimum(prior.cdf(b), prior.sf(b)).min() > 1e-7
        # The posterior lies within about 0.05 of the edge, and the starts are spread wider.
        assert abs(np.median(b) - round(slope)) < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("median", [False, True])
@pytest.mark.parametrize("kind", PRIORS)
def test_the_posterior_matches_quadrature(kind, median):
    model, y, prior = location(kind, median)
    grid = prior.ppf((np.arange(5000) + 0.5) / 5000)
    grid = grid[np.abs(grid - y.mean()) < 0.6]
    e = y - grid[:, None]
    weights = special.softmax(log_ratio_1d((e < 0) - 0.5 if median else e))
    mean = weights @ grid
    assert_moments(draws_of(sample(model, 2000), "b"), mean, np.sqrt(weights @ (grid - mean) ** 2))
