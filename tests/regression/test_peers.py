"""Quick versions of the study: each kind of fit against statsmodels or a plain formula."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from formulaic import model_matrix
from scipy import stats

import pymc_rbetel as rb
from tests.helpers import table
from tests.regression.cases import assert_agrees, fit, log_density_near, workers

DATA = workers(2000)
HC0 = {"cov_type": "HC0"}


def matrices(formula, data):
    y, X = model_matrix(formula, data)
    return y.iloc[:, 0].astype(float), pd.DataFrame(X).astype(float)


def clustered(data):
    return {"cov_type": "cluster", "cov_kwds": {"groups": data.firm, "use_correction": False}}


def two_stage(y, X, Z):
    fitted = Z @ np.linalg.lstsq(Z, X)[0]
    solver = np.linalg.pinv(fitted)
    return solver @ y, np.linalg.norm(solver * np.asarray(y - X @ (solver @ y)), axis=1)


def poisson(y, X, data, **options):
    return sm.GLM(y, X, sm.families.Poisson(), offset=data.log_w, **options)


PEERS = {
    "OLS": ("y ~ x + region", {}, lambda y, X, d: sm.OLS(y, X).fit(**HC0)),
    "weights": ("y ~ x + union", {"weights": "w"}, lambda y, X, d: sm.WLS(y, X, d.w).fit(**HC0)),
    "offset": ("y ~ x", {"offset": "w"}, lambda y, X, d: sm.OLS(y - d.w, X).fit(**HC0)),
    "groups": ("y ~ x", {"groups": "firm"}, lambda y, X, d: sm.OLS(y, X).fit(**clustered(d))),
    "absorb": (
        "y ~ x + union",
        {"absorb": ["firm", "year"]},
        lambda y, X, d: sm.OLS(*matrices("y ~ x + union + C(firm) + C(year)", d)).fit(
            **clustered(d)
        ),
    ),
    "absorb, weights": (
        "y ~ x",
        {"absorb": "firm", "weights": "w"},
        lambda y, X, d: sm.WLS(*matrices("y ~ x + C(firm)", d), d.w).fit(**clustered(d)),
    ),
    "Poisson": (
        "visits ~ x + region",
        {"link": "log", "offset": "log_w"},
        lambda y, X, d: poisson(y, X, d).fit(**HC0),
    ),
    "Poisson, weights and groups": (
        "visits ~ x",
        {"link": "log", "offset": "log_w", "weights": "w", "groups": "firm"},
        lambda y, X, d: poisson(y, X, d, var_weights=d.w).fit(**clustered(d)),
    ),
    "probit": (
        "hired ~ x + union",
        {"link": "probit"},
        lambda y, X, d: sm.Probit(y, X).fit(disp=0, **HC0),
    ),
    "logit": (
        "hired ~ x + union",
        {"link": "logit"},
        lambda y, X, d: sm.Logit(y, X).fit(disp=0, **HC0),
    ),
}


@pytest.mark.parametrize("name", PEERS)
def test_without_the_screen(name):
    formula, options, peer = PEERS[name]
    reg, theirs = (
        rb.Regression(formula, DATA, robust=False, **options),
        peer(*matrices(formula, DATA), DATA),
    )
    assert_agrees(reg, fit(reg), theirs.params, theirs.bse)


@pytest.mark.parametrize("name", ["OLS", "weights", "groups", "absorb", "Poisson"])
@pytest.mark.parametrize("spoiled", ["nothing", "y", "y and x"])
def test_the_defaults_give_the_answer_of_the_good_rows(name, spoiled):
    (formula, options, peer), data = PEERS[name], DATA.copy()
    bad = np.arange(len(data)) < {"nothing": 0, "y": 60, "y and x": 90}[spoiled]
    response = formula.split()[0]
    data.loc[bad & (data.index < 60), response] = 100 * (data[response].abs() + 1)
    data.loc[bad & (data.index >= 60), "x"] += 50
    reg, theirs = (
        rb.Regression(formula, data, **options),
        peer(*matrices(formula, data[~bad]), data[~bad]),
    )
    idata = fit(reg)
    assert_agrees(reg, idata, theirs.params, theirs.bse, shift=1)
    flagged = rb.outlier_table(idata).outlier_probability.sort_index() > 0.5
    assert flagged[bad].sum() >= 0.95 * bad.sum() and flagged[~bad].mean() < 0.01


@pytest.mark.parametrize("q", [0.25, 0.5, 0.9])
def test_quantiles(q):
    # statsmodels' errors take the density to be the same in every row, so here it is.
    data = DATA.assign(y=DATA.x + np.random.default_rng(1).normal(size=len(DATA)))
    reg, X = rb.Regression("y ~ x", data, quantile=q), matrices("y ~ x", data)[1]
    variance = q * (1 - q) / stats.norm.pdf(stats.norm.ppf(q)) ** 2
    se = np.sqrt(variance * np.diag(np.linalg.inv(X.T @ X)))
    idata, theirs = fit(reg), sm.QuantReg(data.y, X).fit(q)
    # The two differ by a term of the order n^(-1/4), as the conditions are a staircase.
    table = reg.summary(idata)
    assert np.all(np.abs(table["mean"] - theirs.params) < 4 * len(X) ** -0.25 * se)
    np.testing.assert_allclose(table.sd, se, rtol=3 * len(X) ** -0.25)
    assert table.ess_bulk.min() > 200


def test_newey_and_west_on_real_data():
    data = (
        sm.datasets.macrodata.load_pandas()
        .data[["realgdp", "realinv"]]
        .pipe(np.log)
        .diff()
        .dropna()
    )
    theirs = sm.OLS(*matrices("realinv ~ realgdp", data)).fit(
        cov_type="HAC", cov_kwds={"maxlags": 4}
    )
    reg = rb.Regression("realinv ~ realgdp", data, lags=4, robust=False)
    assert_agrees(reg, fit(reg), theirs.params, theirs.bse)


@pytest.mark.parametrize("spoiled", [False, True])
def test_instruments(spoiled):
    data, good = DATA.copy(), DATA[60 * spoiled :]
    data.loc[data.index < 60 * spoiled, "wage"] = -9999
    reg = rb.Regression("wage ~ x + [educ ~ z + z2]", data, robust=spoiled)
    y, X = matrices("wage ~ x + educ", good)
    idata = fit(reg)
    assert_agrees(reg, idata, *two_stage(y, X, matrices("wage ~ x + z + z2", good)[1]))
    assert "Overidentification" in reg.report(idata)


def test_instruments_with_absorbed_effects():
    reg = rb.Regression("wage ~ x + [educ ~ z]", DATA, absorb="firm", robust=False)
    within = DATA[["wage", "x", "educ", "z"]].pipe(
        lambda d: d - d.groupby(DATA.firm).transform("mean")
    )
    X, Z = within[["x", "educ"]].to_numpy(), within[["x", "z"]].to_numpy()
    coef = np.linalg.solve(Z.T @ X, Z.T @ within.wage)
    sums = pd.DataFrame(Z * (within.wage - X @ coef).to_numpy()[:, None]).groupby(DATA.firm).sum()
    assert_agrees(reg, fit(reg), coef, np.linalg.norm(np.linalg.solve(Z.T @ X, sums.T), axis=1))


def test_the_first_stage_f_is_the_robust_one():
    data = table("cigarettes1995")
    reg = rb.Regression(
        "log_packs ~ log_rincome + [log_rprice ~ salestax + cigtax]", data, robust=False
    )
    first = sm.OLS(*matrices("log_rprice ~ log_rincome + salestax + cigtax", data)).fit(**HC0)
    assert f"{first.f_test('salestax = 0, cigtax = 0').fvalue:.1f} for log_rprice" in repr(reg)


def test_the_same_log_density_as_by_hand():
    data = workers()
    data.loc[:9, "wage"] += 100
    priors = {"Intercept": (0, 10), "x": (0, 3), "educ": (1, 2)}
    reg = rb.Regression(
        "wage ~ x + [educ ~ z + z2]",
        data,
        groups="firm",
        priors={term: pm.Normal.dist(*prior) for term, prior in priors.items()},
    )
    (y, X), Z = matrices("wage ~ x + educ", data), matrices("wage ~ x + z + z2", data)[1]
    log_odds = rb.adaptive_screen(y, X, Z=Z)
    regularizer = rb.Regularizer.small_sample(y, X, Z=Z, log_odds=log_odds, groups=data.firm)
    with pm.Model() as model:
        beta = pm.Normal("beta", *np.transpose(list(priors.values())))
        g, v = rb.moments.instrumental(y, X, Z, beta), rb.TruncatedBeta("v", 2, 1)
        rb.RBETEL("s", g, v, log_odds, regularize=regularizer, groups=data.firm)
        rb.instrument_prior("jeffreys", y, X, Z, beta, log_odds)
    by_hand = model.compile_logp(mode="FAST_COMPILE")
    for beta in ([1.1, 1, 1], [0.8, 1.2, 0.9]):
        value, point = log_density_near(reg, beta)
        assert value == pytest.approx(by_hand(point), abs=1e-7)


def test_a_treatment_that_few_firms_get_is_no_gross_error():
    data = workers(2000)
    data["treated"] = (data.firm < 25) & (data.year > 2005)
    data["y"] += 3 * data.treated
    reg = rb.Regression("y ~ treated + x", data, absorb=["firm", "year"])
    assert np.mean(reg.log_odds[data.treated] < -3) < 0.03


@pytest.mark.parametrize("options", [{"link": "logit"}, {"link": "log"}, {"quantile": 0.5}])
def test_a_rare_category_does_not_drift_off_to_its_prior(options):
    data = workers().assign(rare=lambda d: d.index < 8)
    data.loc[:7, "hired"] = [True, False] * 4
    response = {"logit": "hired", "log": "visits", None: "y"}[options.get("link")]
    reg = rb.Regression(f"{response} ~ x + rare", data, **options)
    assert reg.summary(fit(reg)).sd["rare"] < 1.5
