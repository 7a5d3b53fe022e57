"""Real data, with no starting values, against an independent sampler and against R."""

import numpy as np
import pymc as pm
import pytest

import pymc_rbetel as rb
from tests.helpers import (
    MOST_ERRORS,
    assert_mean,
    assert_moments,
    classic,
    draws_of,
    linear_model,
    reference,
    sample,
    screened_model,
    table,
    with_intercept,
)

POSTERIORS, R = reference("posteriors"), reference("r_fits")
QUICK = ("BETEL", "screened", "symmetry+huber+scale")


@pytest.mark.parametrize(
    "entry",
    [
        entry if entry.endswith(QUICK) else pytest.param(entry, marks=pytest.mark.slow)
        for entry in POSTERIORS
        if entry != "about"
    ],
)
def test_reference_posterior(entry):
    name, method, *variant = entry.split()
    expected, (y, X) = POSTERIORS[entry], classic(name)
    if method == "BETEL":
        model = linear_model(y, X, share=None)
    elif variant == ["screened"]:
        model = screened_model(y, X)
    else:
        share, scale = ((50, 5), None) if X is None else ((30, 15), 0.7209)
        keys = variant[0].split("+")
        model = linear_model(y, X, share, keys=keys, scale=scale, huber_threshold=1.5)
    idata = sample(model, 3000, tune=1000)
    # The reference is rounded to four decimals for θ, and to three for the rest.
    error = np.hypot(expected.get("theta_mcse", 0), 3e-5)
    assert_moments(draws_of(idata, "theta"), expected["theta_mean"], expected["theta_sd"], error)
    if method == "RBETEL":
        v, s = draws_of(idata, "v"), draws_of(idata, "s")
        # The reference gives no error for v. Take its effective sample size from that of s.
        relative = max(2 * expected["outlier_inclusion_mcse"], error[0] / expected["theta_sd"][0])
        v_error = np.hypot(relative * v.std(), 3e-4)
        assert_mean(v, expected["v_mean"], v_error)
        error = np.hypot(expected["outlier_inclusion_mcse"], 3e-4)
        assert_mean(s[..., expected["outlier_rows"]], expected["outlier_inclusion"], error)
        error = np.hypot(v_error, rb.outlier_table(idata).mcse.median())
        median = np.median(s.mean(axis=(0, 1)))
        assert median == pytest.approx(expected["median_inclusion"], abs=MOST_ERRORS * error)


@pytest.mark.parametrize(
    ("name", "outliers"),
    [
        ("animals2", [6, 16, 26]),
        ("stars_cyg", [11, 20, 30, 34]),
        ("phones", range(15, 21)),
        ("hbk", range(1, 11)),
        ("newcomb", [2, 54]),
    ],
)
def test_screening_finds_the_known_outliers(name, outliers):
    y, X = classic(name)
    idata = sample(screened_model(y, X, prior_sd=100))
    suspicion = rb.outlier_table(idata).outlier_probability.sort_index().to_numpy()
    outliers = np.array(outliers) - 1
    assert suspicion[outliers].min() > 0.9
    assert np.count_nonzero(np.delete(suspicion, outliers) > 0.5) <= 2
    if name == "hbk":
        assert suspicion[10:14].max() < 0.5
    theta = draws_of(idata, "theta")
    target = R["location"][name]["median"] if X is None else R["regression"][name]["lmrob"]["coef"]
    assert np.all(np.abs(theta.mean(axis=(0, 1)) - target) < 2 * theta.std(axis=(0, 1)))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_instruments_on_the_cigarettes():
    data, r = table("cigarettes1995"), R["iv"]["cigarettes1995"]["gel_etel"]
    X = with_intercept(data.log_rprice, data.log_rincome)
    Z = with_intercept(data.log_rincome, data.salestax, data.cigtax)
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=3)
        rb.BETEL("etel", rb.moments.instrumental(data.log_packs, X, Z, beta))
        start = rb.find_start(chains=1, random_seed=0)[0]
        mode = pm.find_MAP(start=start, method="BFGS", progressbar=False)
    np.testing.assert_allclose(mode["beta"], r["coef"], atol=1e-4)
    assert model.compile_logp()({"beta": r["coef"]}) == pytest.approx(r["log_ratio"], abs=1e-8)
    # On 48 rows the posterior is only roughly the normal that R's standard errors describe.
    beta = draws_of(sample(model), "beta")
    assert np.all(np.abs(beta.mean(axis=(0, 1)) - r["coef"]) < 0.5 * np.array(r["se"]))
    np.testing.assert_allclose(beta.std(axis=(0, 1)), r["se"], rtol=0.25)


def test_screened_instruments_succeed_where_2sls_fails():
    rng, n = np.random.default_rng(0), 1000
    Z = with_intercept(rng.normal(size=(n, 2)))
    confounder = rng.normal(size=n)
    X = with_intercept(Z[:, 1] + Z[:, 2] + confounder + rng.normal(size=n))
    y = X @ [1, 2] + confounder + rng.normal(size=n)
    y[rng.choice(np.flatnonzero(Z[:, 1] > 0), n // 20, replace=False)] += 60
    with pm.Model() as model:
        g = rb.moments.instrumental(y, X, Z, pm.Normal("beta", 0, 10, shape=2))
        rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), log_odds=rb.screen(y, Z))
    slope = draws_of(sample(model, 500), "beta")[..., 1]
    two_stage = np.linalg.lstsq(Z @ np.linalg.lstsq(Z, X)[0], y)[0][1]
    assert abs(slope.mean() - 2) < 3 * slope.std() < abs(two_stage - 2) / 3


def awkward(case):
    rng, n = np.random.default_rng(0), 200
    x, noise, rare = rng.normal(size=n), rng.normal(size=n), np.arange(n) >= n - 5
    X, truth = with_intercept(x, rare), np.array([1.0, 2, 40])
    if case == "scales":
        X, truth = X * [1, 1e8, 1], truth / [1, 1e8, 1]
    y = X @ truth + noise
    if case == "ties":
        X, truth = with_intercept(x > 0, rare), np.array([1.0, 1, 4])
        y = np.round(X @ truth + noise)
    y[[0, n - 1]] = {"huge": 1e12, "code": -9999}.get(case, -30)
    return y, X, truth


@pytest.mark.parametrize("case", ["dummy", "ties", "scales", "huge", "code"])
def test_ordinary_awkward_data(case):
    y, X, truth = awkward(case)
    idata = sample(screened_model(y, X, prior_sd=100), 600)
    assert set(rb.outlier_table(idata).index[:2]) == {0, len(y) - 1}
    theta = draws_of(idata, "theta")
    good = np.linalg.lstsq(X[1:-1] / X.max(axis=0), y[1:-1])[0] / X.max(axis=0)
    sd = theta.std(axis=(0, 1))
    assert np.all(np.abs(theta.mean(axis=(0, 1)) - good) < sd)
    assert np.all(sd < 0.5 * np.abs(truth))
    assert_mean(theta[:1], theta[1].mean(axis=0), sd / np.sqrt(100))


@pytest.mark.slow
@pytest.mark.parametrize("gap", [12, 1e12])
def test_a_category_of_two_forces_its_outlier_to_stay(gap):
    rng = np.random.default_rng(0)
    X = with_intercept(rng.normal(size=60), np.arange(60) < 2)
    y = X @ [1, 2, 3] + rng.normal(size=60) + gap * (np.arange(60) == 0)
    with pytest.warns(UserWarning, match="force rows? [01].* to stay"):
        idata = sample(screened_model(y, X, prior_sd=1e13), 300)
    assert draws_of(idata, "s")[..., :2].all()
