"""Posteriors against SciPy's maximum likelihood and its sandwich, under a wrong family."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, special, stats

import pymc_rbetel as rb
from tests.helpers import sample
from tests.scores.test_conditions import differences

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::pymc_rbetel.RBETELWarning")]
N, BAD = 2000, np.arange(12)
GOOD = np.arange(N) >= len(BAD)
RNG = np.random.default_rng(2)
x = RNG.uniform(0.2, 2, N)
X = np.column_stack([np.ones(N), x])


def spoiled(values):
    return np.where(GOOD, values.T, 100 * values.T + 100).T


def compare(model, names, log_densities, guess):
    """Hold a fit to the study's limits: within one sandwich error, at 0.7 to 1.8 of its width."""

    def scores(theta):
        return differences(lambda t: log_densities(t)[GOOD], theta)

    found = optimize.minimize(lambda t: -log_densities(t)[GOOD].sum(), guess, method="Nelder-Mead")
    estimate = optimize.root(lambda t: scores(t).sum(axis=0), found.x).x
    spread = scores(estimate) @ np.linalg.inv(
        differences(lambda t: scores(t).sum(axis=0), estimate)
    )
    errors = np.linalg.norm(spread, axis=0)
    idata = sample(rb.robustify(model), 250, tune=100)
    draws = np.hstack([idata.posterior[name].to_numpy().reshape(500, -1) for name in names])
    assert np.abs((np.median(draws, axis=0) - estimate) / errors).max() < 1
    assert np.all((draws.std(axis=0) > 0.7 * errors) & (draws.std(axis=0) < 1.8 * errors))
    flagged = rb.outlier_table(idata).sort_index().outlier_probability.to_numpy() > 0.5
    assert flagged[BAD].all() and flagged[GOOD].mean() < 0.01
    return idata


def linear(columns=X):
    return columns @ pm.Normal("b", 0, 100, shape=2)


def test_a_curve_with_uneven_errors_and_its_predictions():
    y = 50 * x / (0.7 + x) + np.random.default_rng(1).uniform(-3, 3, N) * x
    with pm.Model(coords={"well": [f"w{k:04}" for k in range(N)]}) as model:
        mean = pm.Normal("top", 0, 1000) * x / (pm.HalfNormal("half", 100) + x)
        pm.Normal("y", mean, pm.HalfNormal("k", 100), observed=spoiled(y), dims="well")
    names = ["top", "half", "k"]
    idata = compare(
        model, names, lambda t: stats.norm.logpdf(y, t[0] * x / (t[1] + x), t[2]), [50, 1, 2]
    )
    assert set(rb.outlier_table(idata).index[:12]) == {f"w{k:04}" for k in BAD}
    drawn = pm.sample_posterior_predictive(idata, model=model, progressbar=False, random_seed=1)
    assert (
        np.abs(drawn.posterior_predictive["y"].mean(("chain", "draw")) - 50 * x / (0.7 + x)).max()
        < 1
    )


def test_a_gamma_for_lognormal_data():
    y = np.exp(3 + 0.5 * x + np.random.default_rng(2).normal(0, 0.3, N))
    with pm.Model() as model:
        k = pm.HalfNormal("k", 100)
        pm.Gamma("y", k, k / pm.math.exp(linear()), observed=spoiled(y))
    compare(
        model, "bk", lambda t: stats.gamma.logpdf(y, t[2], 0, np.exp(X @ t[:2]) / t[2]), [3, 0.5, 9]
    )


def test_a_beta_for_logit_normal_data_with_percentages():
    y = special.expit(x - 1 + np.random.default_rng(3).normal(0, 0.4, N) * x)

    def density(t):
        return stats.beta.logpdf(y, *(t[2] * special.expit(k * X @ t[:2]) for k in (1, -1)))

    with pm.Model() as model:
        pm.Beta("y", mu=pm.math.sigmoid(linear()), nu=pm.HalfNormal("k", 100), observed=spoiled(y))
    compare(model, "bk", density, [-1, 1, 20])


def counts(seed):
    rng = np.random.default_rng(seed)
    return rng.poisson(np.exp(1 + 0.5 * x) * rng.uniform(0.3, 1.7, N)) * (rng.random(N) < 0.85)


def test_a_negative_binomial_for_inflated_zeros():
    y = counts(4)

    def density(t):
        return stats.nbinom.logpmf(y, t[2], t[2] / (t[2] + np.exp(X @ t[:2])))

    with pm.Model() as model:
        k = pm.HalfNormal("k", 100)
        pm.NegativeBinomial("y", mu=pm.math.exp(linear()), alpha=k, observed=spoiled(y))
    compare(model, "bk", density, [1, 0.5, 2])


def test_a_zero_inflated_poisson_for_overdispersed_counts():
    y = counts(5)

    def density(t):
        return np.log(t[2] * stats.poisson.pmf(y, np.exp(X @ t[:2])) + (1 - t[2]) * (y == 0))

    with pm.Model() as model:
        pm.ZeroInflatedPoisson("y", pm.Uniform("k"), pm.math.exp(linear()), observed=spoiled(y))
    compare(model, "bk", density, [1, 0.5, 0.8])


def test_an_ordered_logit_for_probit_data_with_wild_regressors():
    y = np.digitize(x + np.random.default_rng(6).normal(0, 0.7, N), [0.7, 1.5])

    def density(t):
        cuts = np.r_[-np.inf, t[1:], np.inf]
        return np.log(special.expit(cuts[y + 1] - t[0] * x) - special.expit(cuts[y] - t[0] * x))

    with pm.Model() as model:
        cuts = pm.Normal("k", [0, 1], 100, transform=pm.distributions.transforms.ordered)
        pm.OrderedLogistic("y", pm.Normal("b", 0, 100) * spoiled(x), cuts, False, observed=y)
    compare(model, "bk", density, [2, 1.5, 3.5])


def test_a_censored_weibull_for_gamma_lifetimes():
    rng = np.random.default_rng(7)
    lives, ends = rng.gamma(4, np.exp(5 - 0.5 * x)), rng.uniform(300, 900, N)
    y, died = np.minimum(lives, ends), lives < ends

    def density(t):
        family = stats.weibull_min(t[2], scale=np.exp(X @ t[:2]))
        return np.where(died, family.logpdf(y), family.logsf(y))

    with pm.Model() as model:
        lifetime = pm.Weibull.dist(pm.HalfNormal("k", 100), pm.math.exp(linear()))
        pm.Censored("y", lifetime, None, np.where(died, np.inf, spoiled(y)), observed=spoiled(y))
    compare(model, "bk", density, [6.5, -0.5, 2])


def test_a_multivariate_normal_for_bounded_data():
    y = 5 + np.random.default_rng(8).uniform(-2, 2, (N, 2)) @ [[1, 0.5], [0, 1]]

    def density(t):
        lower = np.array([[t[2], 0], t[3:]])
        return stats.multivariate_normal.logpdf(y, t[:2], lower @ lower.T)

    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov("k", n=2, eta=1, sd_dist=pm.HalfNormal.dist(100, shape=2))
        pm.MvNormal("y", pm.Normal("b", 0, 100, shape=2), chol=chol, observed=spoiled(y))
    compare(model, "bk", density, [5, 5, 1, 0.5, 1])


@pytest.mark.filterwarnings("ignore::pymc_rbetel.UsageWarning")
def test_a_model_from_bambi_and_its_predictions():
    import bambi

    y = 1 + 2 * x + np.random.default_rng(9).uniform(-1, 1, N) * x
    priors = {"Intercept": bambi.Prior("Normal", mu=0, sigma=100)}
    front = bambi.Model(
        "y ~ x", pd.DataFrame({"y": spoiled(y), "x": x}), priors=priors, center_predictors=False
    )
    front.build()
    names = ["Intercept", "x", "sigma"]
    idata = compare(
        front.backend.model, names, lambda t: stats.norm.logpdf(y, X @ t[:2], t[2]), [1, 2, 1]
    )
    predicted = front.predict(idata, data=pd.DataFrame({"x": [1.0]}), inplace=False)
    assert float(predicted.posterior["mu"].mean()) == pytest.approx(3, abs=0.1)
