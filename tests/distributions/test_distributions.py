import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import pymc_rbetel as rb
from pymc_rbetel.kernels.moves import draws
from tests import oracle
from tests.helpers import assert_mean

FAST = {"mode": "FAST_COMPILE"}
PRIORS = [(30, 15), (500, 50), (2, 1), (1, 1), (5, 100), (50000, 5000), (5, 5000), (0.5, 300)]


def by_quadrature(alpha, beta):
    v = np.linspace(0.5, 1, 1_000_001)
    log_density = special.xlogy(alpha - 1, v) + special.xlog1py(beta - 1, -v)
    log_density -= log_density.max()
    log_density -= np.log(integrate.simpson(np.exp(log_density), x=v))
    return v, log_density, integrate.cumulative_trapezoid(np.exp(log_density), v, initial=0)


@pytest.mark.parametrize(("alpha", "beta"), PRIORS)
def test_truncated_beta(alpha, beta):
    v, log_density, cdf = by_quadrature(alpha, beta)
    rv = rb.TruncatedBeta.dist(alpha, beta)
    assert_allclose(pm.logp(rv, v[1::9999]).eval(**FAST), log_density[1::9999], atol=1e-7)
    assert_allclose(pm.logp(rv, [0.3, 0.5, 1.1]).eval(**FAST), -np.inf)

    with pm.Model() as model:
        rb.TruncatedBeta("v", alpha, beta)
    start = 0.5 + 0.5 * special.expit(model.initial_point()["v_interval__"])
    assert start == pytest.approx(integrate.simpson(v * np.exp(log_density), x=v), abs=1e-8)

    sample = pm.draw(rb.TruncatedBeta.dist(alpha, beta, size=5000), random_seed=0, **FAST)
    assert stats.kstest(sample, lambda x: np.interp(x, v, cdf)).pvalue > 1e-4


def test_truncated_beta_at_one():
    values = pm.logp(rb.TruncatedBeta.dist(2, [1, 2]), 1.0).eval(**FAST)
    assert_allclose(values, [np.log(2 / 0.75), -np.inf])


@pytest.mark.parametrize("at", [(30.0, 15.0), (5.0, 200.0)])
def test_truncated_beta_has_gradients_in_its_parameters(at):
    x = pt.dvector()
    value = pm.logp(rb.TruncatedBeta.dist(x[0], x[1]), 0.6)
    steps = 1e-4 * np.eye(2)
    ends = [[value.eval({x: at + sign * h}, **FAST) for h in steps] for sign in (1, -1)]
    assert_allclose(pt.grad(value, x).eval({x: at}, **FAST), np.subtract(*ends) / 2e-4, rtol=1e-5)


@pytest.mark.parametrize("parameters", [(0, 1), (2, -1), (np.nan, 1), (np.inf, 1)])
def test_beta_parameters_must_be_positive(parameters):
    with pytest.raises(ValueError, match="positive"):
        rb.TruncatedBeta.dist(*parameters)


@pytest.mark.parametrize("v", [0.7, np.linspace(0.2, 0.9, 6)])
@pytest.mark.parametrize("log_odds", [None, np.linspace(-2, 1, 6)])
def test_inclusion_density(v, log_odds):
    rv = rb.Inclusion.dist(v, log_odds, shape=6)
    assert rv.dtype == "int8"
    s = np.array([1, 0, 1, 1, 0, 1])
    expected = stats.bernoulli.logpmf(s, v).sum() + (0 if log_odds is None else s @ log_odds)
    assert pm.logp(rv, s).eval(**FAST) == pytest.approx(expected)
    assert pm.logp(rv, [1, 0, 1, 0, 0, 1]).eval(**FAST) == -np.inf
    assert pm.logp(rv, [1, 2, 1, 1, 0, 1]).eval(**FAST) == -np.inf


@pytest.mark.parametrize("v", [0.02, 0.4, 0.8])
def test_inclusion_draws(v):
    log_odds, subsets = np.linspace(-2, 2, 7), oracle.majorities(7)
    exact = oracle.normalise(subsets @ (special.logit(v) + log_odds))
    s = pm.draw(rb.Inclusion.dist(v, log_odds, shape=(1, 2000, 7)), random_seed=0, **FAST)
    assert_mean(s, exact @ subsets)
    assert_mean(s.sum(axis=-1), exact @ subsets.sum(axis=1))


def test_inclusion_draws_where_rejection_would_never_end():
    rng, n = np.random.default_rng(0), 1000
    counts = [draws.majority(rng, np.full(n, special.logit(0.3))).sum() for _ in range(400)]
    support = np.arange(n // 2 + 1, n + 1)
    assert_mean([counts], oracle.normalise(stats.binom.logpmf(support, n, 0.3)) @ support)


@pytest.mark.parametrize("v", [0, 1, 1.5, -0.1, np.nan, [0.5, 1.2, 0.5]])
def test_a_number_for_v_must_be_a_share(v):
    with pytest.raises(ValueError, match=r"\(0, 1\)"):
        rb.Inclusion.dist(v, shape=3)


def test_inclusion_needs_a_length():
    with pytest.raises(ValueError, match="shape= or dims="):
        rb.Inclusion.dist(0.9)
