"""Whole models on nine rows, against the sum over every subset and a grid for θ."""

import functools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_rbetel as rb
from tests import oracle
from tests.helpers import QUIET, assert_mean, draws_of, linear_model, sample

pytestmark = pytest.mark.usefixtures("cores")
Y = np.array([-1.1, -0.6, -0.2, 0.1, 0.3, 0.7, 1.2, 1.6, 4.5])
OTHER = np.array([0.4, 3.5, -0.7, 1.0, -0.1, 0.6, -1.5, 0.2, 0.9])
LOG_ODDS = np.array([0.5, -1, 1, 0, 2, -0.5, 0.3, 1, -2])
N, PRIOR_SD, SHARE = len(Y), 0.5, (4, 2)
SUBSETS = oracle.majorities(N)
COUNT = SUBSETS.sum(axis=1)
GRID = np.linspace(-1.5, 3, 226)[:, None] + 1e-3
LOG_PRIOR = stats.norm.logpdf(GRID, 0, PRIOR_SD)
LOG_SHARE, MEAN_SHARE = oracle.share_integral(COUNT, N, *SHARE)


@functools.cache
def log_ratio(which="Y"):
    """Return log R by grid point and subset."""
    return oracle.log_ratio_1d((globals()[which] - GRID)[:, None], SUBSETS)


def fixed_share(v):
    return stats.bernoulli.logpmf(SUBSETS, v).sum(axis=1)


def check(idata, log_density, v=None, subsets=SUBSETS):
    p = oracle.normalise(log_density)
    theta, s = draws_of(idata, "theta"), draws_of(idata, "s")
    assert_mean(theta, (p * GRID).sum())
    assert_mean(theta**2, (p * GRID**2).sum())
    assert_mean(s, p.sum(axis=0) @ subsets)
    assert_mean(s.sum(axis=-1), p.sum(axis=0) @ subsets.sum(axis=1))
    if v is not None:
        assert_mean(draws_of(idata, "v"), p.sum(axis=0) @ v)
        assert_mean(draws_of(idata, "v") * s.sum(axis=-1), p.sum(axis=0) @ (v * COUNT))
    return p


def conditions():
    theta = pm.Normal("theta", 0, PRIOR_SD)
    return theta, rb.moments.location(Y, theta)


@pytest.mark.parametrize("moves", ["k_then_s", "blocks", None])
@pytest.mark.parametrize("screened", [False, True])
def test_each_move(moves, screened):
    model = linear_model(Y, None, SHARE, LOG_ODDS if screened else None, PRIOR_SD)
    idata = sample(model, 3000, inclusion={"moves": moves})
    check(idata, LOG_PRIOR + log_ratio() + LOG_SHARE + screened * SUBSETS @ LOG_ODDS, MEAN_SHARE)


def test_a_parametric_model_for_the_outliers():
    with pm.Model() as model:
        theta, g = conditions()
        s = rb.RBETEL("s", g, rb.TruncatedBeta("v", *SHARE))
        pm.Potential("bad", pt.sum((1 - s) * pm.logp(pm.Normal.dist(theta + 3, 1.5), Y)))
    bad = stats.norm.logpdf(Y, GRID + 3, 1.5) @ (1 - SUBSETS.T)
    check(sample(model, 2000), LOG_PRIOR + log_ratio() + LOG_SHARE + bad, MEAN_SHARE)


def test_the_indicators_in_a_likelihood():
    with pm.Model() as model:
        s = rb.RBETEL("s", conditions()[1], 0.7)
        pm.Normal("z", pt.switch(s, 0.0, 2.0), 1, observed=OTHER)
    likelihood = stats.norm.logpdf(OTHER, 2 - 2 * SUBSETS).sum(axis=1)
    check(sample(model, 2000), LOG_PRIOR + log_ratio() + fixed_share(0.7) + likelihood)


def test_a_learning_rate():
    with pm.Model() as model:
        s = rb.Inclusion("s", 0.7, shape=N)
        pm.Potential("loss", 0.2 * rb.log_etel(conditions()[1], s))
    check(sample(model, 3000), LOG_PRIOR + 0.2 * log_ratio() + fixed_share(0.7))


@pytest.mark.slow
def test_one_s_in_two_terms():
    with pm.Model() as model:
        theta, g = conditions()
        s = rb.RBETEL("s", g, 0.7)
        pm.Potential("second", rb.log_etel(OTHER - theta, s))
    check(sample(model, 2000), LOG_PRIOR + log_ratio() + log_ratio("OTHER") + fixed_share(0.7))


@pytest.mark.slow
def test_a_g_that_depends_on_s():
    with pm.Model() as model:
        s = rb.Inclusion("s", 0.7, shape=N)
        pm.Potential("etel", rb.log_etel(Y - pm.Normal("theta", 0, PRIOR_SD) - 1 + s.mean(), s))
    e = (Y - GRID)[:, None] - 1 + COUNT[:, None] / N
    check(sample(model, 2000), LOG_PRIOR + oracle.log_ratio_1d(e, SUBSETS) + fixed_share(0.7))


@pytest.mark.slow
def test_two_terms_with_a_hierarchical_prior():
    with pm.Model() as model:
        top = pm.Normal("top", 0, 0.4)
        v = rb.TruncatedBeta("v", *SHARE)
        rb.RBETEL("s", Y - pm.Normal("theta", top, 0.3), v)
        rb.RBETEL("t", OTHER - pm.Normal("phi", top, 0.3), v)
    idata = sample(model, 2000)
    joint = stats.multivariate_normal([0, 0], [[0.25, 0.16], [0.16, 0.25]])
    prior = joint.pdf(np.stack(np.broadcast_arrays(GRID, GRID.T), axis=-1))
    share, mean_share = oracle.share_integral(COUNT[:, None] + COUNT, 2 * N, *SHARE)
    first, second = np.exp(log_ratio()), np.exp(log_ratio("OTHER"))
    with np.errstate(divide="ignore"):
        check(idata, np.log(first * (prior @ second @ np.exp(share))))
    both = oracle.normalise(np.log(first.T @ prior @ second) + share)
    assert_mean(draws_of(idata, "t"), both.sum(axis=0) @ SUBSETS)
    assert_mean(draws_of(idata, "v"), (both * mean_share).sum())
    assert (idata.sample_stats["t_K"] == idata.posterior["t"].sum("t_dim_0")).all()


@pytest.mark.slow
def test_v_as_another_variable():
    with pm.Model() as model:
        v = pm.Deterministic("v", pm.math.sigmoid(pm.Normal("logit_v", 0.5, 1)))
        rb.RBETEL("s", conditions()[1], v)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    share = special.expit(0.5 + nodes)
    mass = weights * share ** COUNT[:, None] * (1 - share) ** (N - COUNT[:, None])
    total = mass.sum(axis=1)
    check(sample(model, 2000), LOG_PRIOR + log_ratio() + np.log(total), mass @ share / total)


@pytest.mark.slow
def test_one_v_for_each_row():
    with pm.Model() as model:
        alpha = np.linspace(1, 6, N)
        rb.RBETEL("s", conditions()[1], pm.Beta("v", alpha, 2))
    check(sample(model, 2000), LOG_PRIOR + log_ratio() + fixed_share(alpha / (alpha + 2)))


@pytest.mark.slow
def test_a_likelihood_and_a_discrete_variable_beside_ours():
    with pm.Model() as model:
        theta, g = conditions()
        rb.RBETEL("s", g, 0.7)
        pm.Normal("z", theta + pm.Bernoulli("b", 0.4), 0.6, observed=0.9)
    idata = sample(model, 2000)
    off, on = 0.6 * stats.norm.pdf(0.9, GRID, 0.6), 0.4 * stats.norm.pdf(0.9, GRID + 1, 0.6)
    p = check(idata, LOG_PRIOR + log_ratio() + fixed_share(0.7) + np.log(off + on))
    assert_mean(draws_of(idata, "b"), (p * on / (off + on)).sum())


@pytest.mark.parametrize("method", [pm.Metropolis, pm.Slice])
@pytest.mark.slow
def test_other_steps_for_theta(method):
    with linear_model(Y, None, SHARE, None, PRIOR_SD) as model:
        idata = sample(model, 3000, step=method([model["theta"]]))
    check(idata, LOG_PRIOR + log_ratio() + LOG_SHARE, MEAN_SHARE)


def test_plain_pm_sample():
    with linear_model(Y, None, SHARE, None, PRIOR_SD):
        idata = pm.sample(2000, tune=400, random_seed=1, **QUIET)
    assert (idata.sample_stats["s_K"] == idata.posterior["s"].sum("s_dim_0")).all()
    check(idata, LOG_PRIOR + log_ratio() + LOG_SHARE, MEAN_SHARE)


@pytest.mark.slow
def test_a_plain_bernoulli_has_no_constraint():
    with pm.Model() as model:
        s = pm.Bernoulli("s", 0.6, shape=N)
        pm.Potential("etel", rb.log_etel(conditions()[1], s))
    idata = sample(model, 2000)
    assert "s_acceptance" not in idata.sample_stats
    every = np.vstack([SUBSETS, 1 - SUBSETS[COUNT < N]])
    prior = stats.bernoulli.logpmf(every, 0.6).sum(axis=1)
    log_density = LOG_PRIOR + oracle.log_ratio_1d((Y - GRID)[:, None], every) + prior
    check(idata, log_density, subsets=every)
    assert rb.outlier_table(idata).index[0] == N - 1


@pytest.mark.slow
def test_permuting_the_rows_permutes_the_posterior():
    order = np.random.default_rng(0).permutation(N)
    idata = sample(linear_model(Y[order], None, SHARE, LOG_ODDS[order], PRIOR_SD), 2000)
    log_density = LOG_PRIOR + log_ratio() + LOG_SHARE + SUBSETS @ LOG_ODDS
    check(idata, log_density, MEAN_SHARE, subsets=SUBSETS[:, order])


@pytest.mark.slow
def test_metropolis_on_a_bernoulli_of_one_byte():
    with pm.Model() as model:
        s = pm.Bernoulli("s", 0.8, shape=N, dtype="int8")
        pm.Potential("etel", rb.log_etel(conditions()[1], s))
        idata = sample(model, 2000, step=pm.Metropolis([s], compile_kwargs={"mode": "NUMBA"}))
    every = np.vstack([SUBSETS, 1 - SUBSETS[COUNT < N]])
    prior = stats.bernoulli.logpmf(every, 0.8).sum(axis=1)
    log_density = LOG_PRIOR + oracle.log_ratio_1d((Y - GRID)[:, None], every) + prior
    check(idata, log_density, subsets=every)


GROUPS = np.array([2, 0, 4, 1, 0, 3, 0, 1, 5])  # the outlier is a group of its own
PSEUDO = rb.Regularizer(0.8, 3, 0.1)
FORMS = {
    "plain": {},
    "regularised": {"regularize": PSEUDO},
    "groups": {"groups": GROUPS},
    "lags": {"lags": 2},
    "groups, regularised": {"groups": GROUPS, "regularize": PSEUDO},
}


@functools.cache
def general_log_ratio(form):
    return oracle.general_etel_1d((Y - GRID)[:, None], SUBSETS, **FORMS[form])


def general_model(form, rate=None):
    with pm.Model() as model:
        s = rb.Inclusion("s", rb.TruncatedBeta("v", *SHARE), LOG_ODDS)
        log_ratio = rb.log_etel(conditions()[1], s, **FORMS[form])
        pm.Potential("etel", log_ratio if rate is None else rate * log_ratio)
    return model


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("moves", "theta_step"),
    [
        (None, "independence"),
        pytest.param("k_then_s", "independence", marks=pytest.mark.slow),
        pytest.param("blocks", "independence", marks=pytest.mark.slow),
        pytest.param(None, "nuts", marks=pytest.mark.slow),
    ],
)
def test_each_form_under_each_step(form, moves, theta_step):
    idata = sample(general_model(form), 2000, inclusion={"moves": moves}, theta_step=theta_step)
    assert (idata.sample_stats["tree_depth"].max() > 0) == (theta_step == "nuts")
    check(idata, LOG_PRIOR + general_log_ratio(form) + LOG_SHARE + SUBSETS @ LOG_ODDS, MEAN_SHARE)


@pytest.mark.slow
def test_sums_and_a_regulariser_on_the_general_path():
    form = "groups, regularised"
    log_density = LOG_PRIOR + 0.5 * general_log_ratio(form) + LOG_SHARE + SUBSETS @ LOG_ODDS
    check(sample(general_model(form, 0.5), 2000), log_density, MEAN_SHARE)
