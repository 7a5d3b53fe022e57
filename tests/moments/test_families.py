"""Links, quantiles and volatility."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import signal, special

import pymc_rbetel as rb
from tests.helpers import draws_of, sample, with_intercept

RNG = np.random.default_rng(0)
X, OFFSET = with_intercept(RNG.normal(50, 10, 500)), RNG.normal(size=500)
BETA = np.array([-2, 0.05])
COUNTS, SHARES = RNG.poisson(np.exp(X @ BETA + OFFSET)), RNG.random(500) < special.expit(X @ BETA)


def value(g):
    return g.eval(mode="FAST_COMPILE")


def test_the_conditions():
    eta, glm = X @ BETA, rb.moments.glm
    assert_allclose(
        value(glm(COUNTS, X, BETA, "log", OFFSET)).T, (COUNTS - np.exp(eta + OFFSET)) * X.T
    )
    assert_allclose(
        value(glm(SHARES, X, BETA, "logit", 2.0)).T, (SHARES - special.expit(eta + 2)) * X.T
    )
    assert_allclose(
        value(rb.moments.quantile(OFFSET, X, BETA, 0.3)).T, (0.3 - (eta > OFFSET)) * X.T
    )


@pytest.mark.parametrize("family", ["log", "logit", "quantile", "quantile by hand"])
def test_find_start_reaches_the_ordinary_estimate(family):
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 1000, shape=2)
        if family.startswith("quantile"):
            y = 1000 + X[:, 1] + 10 * OFFSET
            g, theirs = rb.moments.quantile(y, X, beta, 0.9), sm.QuantReg(y, X).fit(0.9)
            g = g if family == "quantile" else pm.math.switch(X @ beta <= y, 0.9, -0.1)[:, None] * X
        else:
            y, kind = (
                (1e4 * COUNTS, sm.families.Poisson)
                if family == "log"
                else (1.0 * SHARES, sm.families.Binomial)
            )
            g = rb.moments.glm(y, X, beta, family, OFFSET)
            theirs = sm.GLM(y, X, kind(), offset=OFFSET).fit(cov_type="HC0")
        rb.BETEL("etel", g)
    for start in rb.find_start(model, 4, 0):
        assert np.all(np.abs(start["beta"] - theirs.params) < 6 * theirs.bse)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rb.moments.glm(COUNTS, X, BETA, "cloglog"), "Unknown link"),
        (lambda: rb.moments.glm(-COUNTS, X, BETA, "log"), "y is negative"),
        (lambda: rb.moments.glm(COUNTS, X, BETA, "logit"), r"outside \[0, 1\]"),
        (lambda: rb.moments.glm(COUNTS, X, BETA, "log", OFFSET[1:]), "lengths disagree"),
        (lambda: rb.moments.glm(COUNTS, X, BETA, "log", np.nan), "offset is not finite"),
        (lambda: rb.moments.quantile(OFFSET, X, BETA, 1), "between 0 and 1"),
        (lambda: rb.moments.quantile(OFFSET, X, BETA, [0.2, 0.8]), "one number"),
        (lambda: rb.moments.stochastic_volatility(100 + OFFSET, 0, 0.9, 1), "look like prices"),
        (lambda: rb.moments.stochastic_volatility(OFFSET.cumsum(), 0, 0.9, 1), "look like prices"),
        (lambda: rb.moments.stochastic_volatility(OFFSET[:100], 0, 0.9, 1), "longer series"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def returns(n, seed=0):
    rng = np.random.default_rng(seed)
    return np.exp(signal.lfilter([0.26], [1, -0.95], rng.normal(size=n)) / 2) * rng.standard_t(5, n)


MESSES = {
    "as they are": lambda r: r,
    "rounded": lambda r: r.round(1),
    "days without trade": lambda r: r * (np.random.default_rng(1).random(len(r)) > 0.1),
    "bad prices": lambda r: r + np.diff(1000.0 * (np.arange(len(r) + 1) % 4000 == 100)),
}


@pytest.mark.parametrize("mess", MESSES)
def test_the_volatilitys_conditions_hold_at_the_truth(mess):
    level = special.digamma(0.5) - special.digamma(2.5) + np.log(5)  # E log t²
    g = value(rb.moments.stochastic_volatility(MESSES[mess](returns(200_000)), level, 0.95, 0.26))
    batches = g.reshape(100, -1, 6).mean(axis=1)
    assert np.all(np.abs(batches.mean(axis=0)) < 4.5 * batches.std(axis=0) / 10)


def test_units_move_only_the_level_and_new_data_are_followed():
    r = MESSES["rounded"](returns(500))
    with pm.Model():
        g = rb.moments.stochastic_volatility(pm.Data("r", returns(300)), 2 * np.log(1e-8), 0.9, 0.3)
        pm.set_data({"r": 1e-8 * r})
    assert_allclose(value(g), value(rb.moments.stochastic_volatility(r, 0, 0.9, 0.3)), atol=1e-9)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_volatility_fit():
    with pm.Model() as model:
        priors = pm.Normal("level", 0, 20), pm.Uniform("phi", 0, 1), pm.HalfNormal("sigma", 1)
        rb.BETEL("etel", rb.moments.stochastic_volatility(returns(8000) / 100, *priors), lags=100)
    idata = sample(model, 300, tune=200)
    for name, truth, widest in [("phi", 0.95, 0.02), ("sigma", 0.26, 0.05)]:
        draws = draws_of(idata, name)
        assert abs(draws.mean() - truth) < 3.5 * draws.std() and draws.std() < widest
