"""Successes out of trials, against a row for each trial and against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

import pymc_rbetel as rb
from pymc_rbetel.estimation.sandwich import influence
from pymc_rbetel.regression import preparation
from pymc_rbetel.start.space import Space
from pymc_rbetel.terms.structure import structure_of
from tests.helpers import QUIET
from tests.regression.cases import assert_agrees, fit

CELLS = pd.DataFrame(
    {
        "k": [0, 2, 1, 5, 0, 4, 7, 1, 3, 6, 2, 9],
        "n": [6, 9, 4, 8, 0, 9, 7, 1, 10, 8, 5, 12],
        "x": np.linspace(-1, 1.2, 12),
        "arm": list("abc") * 4,
        "w": [1, 2, 0.5, 1, 1, 3, 1, 2, 0, 1, 1.5, 1],
        "shift": np.sin(np.arange(12)) / 3,
        "cell": np.arange(12),
    },
    index=list("ABCDEFGHIJKL"),
)
SHIFTS = np.random.default_rng(0).normal(size=(5, 12)) * np.c_[[0, 0.1, 0.3, 1, 3]]


def expanded(data):
    rows = data.loc[data.index.repeat(data.n)]
    return rows.assign(k=1 * (rows.groupby(level=0).cumcount() < rows.k)).reset_index(drop=True)


def counted(formula="k ~ x", data=CELLS, **options):
    return rb.Regression(formula, data, **{"link": "logit", "trials": "n"} | options)


def log_densities(reg, centre):
    space = Space(structure_of(reg.model))
    return np.array([space.log_density({"beta": centre + z[: len(centre)]}) for z in SHIFTS])


def ordinary(reg):
    design = reg._design
    estimate = preparation.ordinary(design, design.rows)
    return estimate.coef, np.linalg.norm(influence(design.rows, estimate, design.form), axis=0)


@pytest.mark.parametrize(
    ("formula", "data", "options"),
    [
        ("k ~ x + arm", CELLS, {"link": "logit"}),
        ("k ~ x", CELLS, {"link": "probit", "weights": "w", "offset": "shift"}),
        ("k ~ C(cell)", CELLS.iloc[1:4], {"link": "logit"}),
    ],
    ids=["plain", "every option", "saturated"],
)
def test_the_density_is_that_of_a_row_for_each_trial(formula, data, options):
    reg, long = counted(formula, data, **options), rb.Regression(formula, expanded(data), **options)
    assert_allclose(ordinary(reg), ordinary(long), rtol=1e-6)
    ours, theirs = (log_densities(each, ordinary(long)[0]) for each in (reg, long))
    assert np.isfinite(ours).all()
    assert_allclose(ours - ours[0], theirs - theirs[0], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("groups", [None, "cell"])
def test_the_ordinary_estimate_matches_statsmodels(groups):
    long = expanded(CELLS)
    kind = {"cov_type": "cluster", "cov_kwds": {"groups": long.cell, "use_correction": False}}
    model = sm.GLM(long.k, sm.add_constant(long.x), sm.families.Binomial())
    peer = model.fit(**(kind if groups else {"cov_type": "HC0"}))
    assert_allclose(ordinary(counted(groups=groups)), [peer.params, peer.bse], rtol=1e-5)


def scaled(size):
    n = np.round(size * np.linspace(1, 3, 12)).astype(np.int64) * (CELLS.n > 0)
    return CELLS.assign(n=n, k=np.random.default_rng(0).binomial(n, special.expit(CELLS.x - 0.3)))


def binomial_glm(data):
    used = data[data.n > 0]
    outcomes = np.column_stack([used.k, used.n - used.k])
    return sm.GLM(outcomes, sm.add_constant(used.x), sm.families.Binomial()).fit()


def test_a_billion_trials_a_row_fit_predict_and_report():
    data = scaled(1e9)
    reg, peer = counted(data=data), binomial_glm(data)
    idata = fit(reg)
    assert_agrees(reg, idata, peer.params.to_numpy(), peer.bse.to_numpy(), 0.2, 1.15)
    predicted = reg.predict(idata)["mean"]
    assert list(predicted.index) == list(data.index)
    assert_allclose(predicted, peer.predict(sm.add_constant(data.x)), rtol=1e-5)
    assert_allclose(reg.predict(idata, data[["x"]])["mean"], predicted)
    text = reg.report(idata)
    assert "11 used, 1 with 0 trials" in text
    assert f"{data.n.sum()}, from n, taken as independent" in text
    assert "Dispersion" not in text
    assert len(reg.plot(idata).axes) == 2
    with pytest.raises(ValueError, match="differ in the trials"):
        counted(data=data.assign(k=2 * data.k, n=2 * data.n)).summary(idata)


@pytest.mark.slow
@pytest.mark.parametrize("size", [30, 1e12])
@pytest.mark.parametrize("theta_step", ["nuts", "independence"])
def test_both_steps_on_two_cores(size, theta_step):
    reg, peer = counted(data=scaled(size)), binomial_glm(scaled(size))
    idata = reg.fit(500, tune=300, random_seed=1, theta_step=theta_step, **QUIET | {"cores": 2})
    assert_agrees(reg, idata, peer.params.to_numpy(), peer.bse.to_numpy(), 0.25, 1.2)


def test_a_group_for_each_row_allows_for_overdispersion():
    data = CELLS.assign(k=100 * CELLS.k, n=100 * CELLS.n)
    peer = binomial_glm(data)
    assert f"{peer.pearson_chi2 / peer.df_resid:.1f} times" in repr(counted(data=data))
    regs = [counted(data=each, groups="cell") for each in (data, CELLS)]
    assert "Dispersion" not in repr(regs[0])
    many, few = (log_densities(reg, peer.params.to_numpy()) for reg in regs)
    assert_allclose(many - many[0], few - few[0], rtol=1e-4, atol=1e-4)


def changed(column, value):
    return CELLS.assign(**{column: CELLS[column].where(CELLS.index != "B", value)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": changed("k", 10)}, "'k' exceeds the trials 'n' in row 'B'"),
        ({"data": changed("n", 0)}, "'k' exceeds the trials 'n' in row 'B'"),
        ({"data": changed("k", -1)}, "'k' is negative in row 'B'"),
        ({"data": changed("k", 1.5)}, "'k' is not a whole number in row 'B'"),
        ({"data": changed("n", -9)}, "given as trials, is negative in row 'B'"),
        ({"data": changed("n", 9.5)}, "given as trials, is not a whole number in row 'B'"),
        ({"data": changed("n", 1e17)}, "at most 9e"),
        ({"data": changed("n", np.nan)}, "'n' is missing or infinite in row 'B'.*dropna"),
        ({"data": CELLS.assign(n=0, k=0)}, "0 in every row"),
        ({"data": CELLS.assign(k=CELLS.n)}, "one value in every row"),
        ({"formula": "I(k / n) ~ x"}, "looks like shares.*Multiply it by 'n'"),
        ({"formula": "k ~ C(cell)"}, "perfect separation"),
        ({"trials": "m"}, "trials names the column 'm'"),
        ({"trials": CELLS.n}, "trials takes the name of a column"),
        ({"trials": None}, "name the column of totals in trials="),
        ({"link": "identity"}, "trials and link='identity' do not combine"),
        ({"link": "log"}, "trials and link='log' do not combine.*offset"),
        ({"link": "identity", "quantile": 0.5}, "trials and quantile do not combine"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        counted(**options)


def test_dropna_and_the_dot():
    with pytest.warns(rb.DataWarning, match="drops 1 of 12 rows.*'n'"):
        reg = counted("k ~ .", changed("n", np.nan)[["k", "n", "x"]], dropna=True)
    assert reg.model.coords["term"] == ("Intercept", "x")
    assert "10 used, 1 dropped as missing, 1 with 0 trials" in repr(reg)


@pytest.mark.parametrize(("weights", "hinted"), [("n", True), ("w", False)])
def test_shares_weighted_by_their_totals_get_a_hint(weights, hinted):
    reg = counted("I(k / n) ~ x", CELLS[CELLS.n > 0], trials=None, weights=weights)
    assert ("pass trials='n'" in repr(reg)) == hinted
