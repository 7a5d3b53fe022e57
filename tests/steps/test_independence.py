"""The step for θ that needs no gradient, against quadrature, and the choice between it and NUTS."""

import copy
import functools

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_rbetel as rb
from pymc_rbetel.steps.independence import IndependenceStep
from pymc_rbetel.steps.proposal import Mixture
from tests import oracle
from tests.helpers import (
    assert_mean,
    assert_moments,
    assert_quantiles,
    draws_of,
    linear_model,
    sample,
    with_intercept,
)

pytestmark = pytest.mark.filterwarnings("ignore:There are too few", "ignore:The posterior sits far")
NORMAL = np.random.default_rng(0).normal(size=200)


def used_nuts(idata):
    return bool(idata.sample_stats["tree_depth"].max() > 0)


@pytest.mark.parametrize(
    ("y", "mean", "sd"),
    [(NORMAL, 0, 10), (np.exp(1.5 * NORMAL[:25]), 0, 10), (NORMAL[:5], 6, 0.5)],
    ids=["normal", "skewed", "pressed against the hull"],
)
def test_one_parameter(y, mean, sd, cores):
    with pm.Model() as model:
        rb.BETEL("etel", rb.moments.location(y, pm.Normal("theta", mean, sd)))
    idata, grid = (
        sample(model, 5000, theta_step="independence"),
        np.linspace(y.min(), y.max(), 4001)[1:-1],
    )
    assert not used_nuts(idata)
    log_density = stats.norm.logpdf(grid, mean, sd) + oracle.log_ratio_1d(y - grid[:, None])
    assert_quantiles(draws_of(idata, "theta"), grid, log_density)


def test_a_median(cores):
    y = NORMAL[:41]
    with pm.Model() as model:
        rb.BETEL("etel", rb.moments.quantile(y, np.ones(41), pm.Normal("theta", 0, 10), 0.5))
    idata, grid = sample(model, 3000), np.linspace(y.min(), y.max(), 8001)[1:-1]
    assert not used_nuts(idata)
    log_density = stats.norm.logpdf(grid, 0, 10) + oracle.log_ratio_1d(0.5 - (y < grid[:, None]))
    assert_quantiles(draws_of(idata, "theta"), grid, log_density)


def test_a_proposal_that_leans_in_several_dimensions(cores):
    """Each category's mean has its own posterior, but for the shared count of rows."""
    y, X = NORMAL[:120], np.repeat(np.eye(2), 60, axis=0)
    idata, grid = sample(linear_model(y, X, None), 6000), np.linspace(-1, 1.2, 441)
    # Within a category the weights are a tilt of their own, and the shares follow their entropies.
    ratios, entropies = [], []
    for part in (y[:60], y[60:]):
        solved = [oracle.plain_etel((part - value)[:, None]) for value in grid]
        ratios.append(np.array([x[0] for x in solved]))
        entropies.append(np.array([stats.entropy(x[2]) for x in solved]))
    gap = entropies[0][:, None] - entropies[1]
    joint = (
        ratios[0][:, None] + ratios[1] + 60 * np.log(4 * special.expit(gap) * special.expit(-gap))
    )
    joint += stats.norm.logpdf(grid, 0, 10)[:, None] + stats.norm.logpdf(grid, 0, 10)
    theta = draws_of(idata, "theta")
    assert np.corrcoef(theta[0, 1:, 0], theta[0, :-1, 0])[0, 1] < -0.1
    for j in range(2):
        assert_quantiles(theta[..., j], grid, special.logsumexp(joint, axis=1 - j))


@functools.cache
def weak_instrument():
    rng = np.random.default_rng(3)
    z, u = rng.normal(size=(2, 300))
    x = 0.1 * z + u
    y, Z = x + 0.9 * u + 0.4 * rng.normal(size=300), with_intercept(z)
    slopes, marginal = 1.7 + 0.1 * np.sinh(np.linspace(-6.8, 6.8, 301)), []
    for slope in slopes:
        e = y - slope * x
        intercepts = e.mean() + e.std() / np.sqrt(300) * np.linspace(-6, 6, 13)
        values = [oracle.plain_etel((e - a)[:, None] * Z)[0] for a in intercepts]
        marginal.append(
            special.logsumexp(values + stats.norm.logpdf(intercepts, 0, 10)) + np.log(e.std())
        )
    return y, with_intercept(x), Z, slopes, np.array(marginal) + stats.norm.logpdf(slopes, 0, 10)


def test_a_weak_instruments_long_tail(cores, theta_step="independence"):
    y, X, Z, slopes, log_density = weak_instrument()
    with pm.Model() as model:
        rb.BETEL("etel", rb.moments.instrumental(y, X, Z, pm.Normal("beta", 0, 10, shape=2)))
    slope = draws_of(sample(model, 4000, theta_step=theta_step), "beta")[..., 1]
    assert_quantiles(slope, slopes, log_density)
    assert_mean(slope > 2, 0.11, 0.005)


@pytest.mark.slow
def test_the_same_tail_by_jumps_beside_nuts(cores):
    test_a_weak_instruments_long_tail(cores, "auto")


@pytest.mark.parametrize("robust", [False, True])
def test_a_curved_ridge(cores, robust, monkeypatch):
    """With b = m + 20a², the conditions are those of the two means a and m."""
    y, plans, fresh = NORMAL[:120].reshape(60, 2), [], IndependenceStep.__init__

    def watched(self, *arguments, **options):
        plans.append(options["plan"])
        fresh(self, *arguments, **options)

    monkeypatch.setattr(IndependenceStep, "__init__", watched)
    log_odds = np.r_[0, 0, np.full(58, 40)]
    with pm.Model() as model:
        a, b = pm.Flat("a"), pm.Flat("b")
        g = y - pm.math.stack([a, b - 20 * a**2])
        rb.RBETEL("s", g, 0.5, log_odds) if robust else rb.BETEL("etel", g)
    idata, grid = sample(model, 2500), np.linspace(-0.6, 0.6, 21)
    assert plans[0].ridge is not None and not used_nuts(idata)
    assert idata.sample_stats["acceptance_rate"].mean() > 0.6
    means = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2) + y.mean(axis=0)
    subsets = [[], [0], [1], [0, 1]] if robust else [[]]
    joint = [[oracle.plain_etel(np.delete(y, k, 0) - m)[0] for m in means] for k in subsets]
    p = oracle.normalise(special.logsumexp(joint, axis=0))
    a, b = draws_of(idata, "a"), draws_of(idata, "b")
    sd = np.sqrt(p @ (means - p @ means) ** 2)
    assert_moments(np.stack([a, b - 20 * a**2], axis=-1), p @ means, sd)


def test_what_it_learns_is_frozen_after_tuning(monkeypatch):
    states, step = [], IndependenceStep.step

    def watched(self, point):
        result = step(self, point)
        state = self.mixture.means, self.mixture.factors, self.stride, self.tries, self.walks
        states.append((self.tune, repr(copy.deepcopy(state))))
        return result

    monkeypatch.setattr(IndependenceStep, "step", watched)
    sample(
        linear_model(np.exp(2 * NORMAL[:25]), None, None), 700, chains=1, theta_step="independence"
    )
    assert len({state for tuning, state in states if tuning}) > 1
    assert len({state for tuning, state in states if not tuning}) == 1


@pytest.mark.parametrize("tight", [False, True])
def test_the_proposal_has_the_density_of_its_draws(tight):
    mixture, rng = Mixture(3), np.random.default_rng(0)
    mixture.refit(rng.normal(1, [1, 2, 0.5], size=(500, 3)))
    far = mixture.log_density_at(np.full(3, 1e4))
    for state in (True, False, tight):
        mixture.tighten(state)
    z = mixture.draw(rng, 40_000)
    log_q = mixture.log_density(z)
    np.testing.assert_allclose([mixture.log_density_at(x) for x in z[:200]], log_q[:200])
    # The constant left out is that of π, and the weights of any other density have a mean of 1.
    target = stats.norm.logpdf(z, 1, [1.1, 2.2, 0.5]).sum(axis=1)
    assert_mean(np.exp(target - log_q + 1.5 * np.log(np.pi))[None], 1)
    assert mixture.log_density_at(np.full(3, 1e4)) == pytest.approx(far, abs=1e-3)


def test_only_draws_with_light_tails_look_normal():
    rng = np.random.default_rng(0)
    assert Mixture(2).looks_normal(1.1 * rng.normal(size=(400, 2)))
    assert not Mixture(2).looks_normal(rng.standard_t(4, size=(400, 2)))


def test_a_funnel_falls_back_to_nuts():
    y, X = NORMAL[:160], np.repeat(np.eye(8), 20, axis=0)
    with pm.Model() as model:
        theta = pm.Normal("theta", 0, pm.HalfNormal("spread", 1), shape=8)
        rb.BETEL("etel", rb.moments.regression(y, X, theta))
    assert used_nuts(sample(model, 20, tune=20))


@pytest.mark.parametrize(("each", "nuts"), [(4, True), (10, False)])
def test_many_parameters_with_few_rows_each_fall_back_to_nuts(each, nuts):
    y, X = NORMAL[: 15 * each], np.repeat(np.eye(15), each, axis=0)
    with pm.Model() as model:
        g = rb.moments.regression(y, X, pm.Normal("theta", 0, 10, shape=15))
        rb.BETEL("etel", g, regularize=rb.Regularizer.small_sample(y, X))
    assert used_nuts(sample(model, 20, tune=20)) == nuts


def test_the_user_can_choose_and_the_released_statistics_stay():
    model = linear_model(NORMAL, log_odds=rb.screen(NORMAL))
    ours, nuts = (sample(model, 20, tune=20, **options) for options in ({}, {"target_accept": 0.9}))
    assert used_nuts(nuts) and not used_nuts(ours)
    assert set(nuts.sample_stats) <= set(ours.sample_stats)
    assert not ours.sample_stats["diverging"].any()
    with pytest.raises(ValueError, match="Unknown theta_step"):
        sample(model, theta_step="walk")
    with pytest.warns(UserWarning, match="NUTS have no effect"):
        sample(model, 5, tune=5, theta_step="independence", target_accept=0.9)
