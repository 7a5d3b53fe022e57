"""Average effects, against statsmodels, calculus and differences of predictions."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pymc_rbetel as rb
from pymc_rbetel.regression.questions import averages
from tests.regression.cases import workers
from tests.regression.questions.cases import like, made_up

DATA = workers(240).assign(k=np.arange(240) % 5, d=lambda x: 1 * (x.z > 0), tries=lambda x: x.k + 2)
DATA["wins"] = np.minimum(DATA.visits, DATA.tries)


def coefficients(reg, idata):
    return reg.summary(idata)["mean"]


def test_a_probit_agrees_with_statsmodels():
    data, formula = DATA.assign(hired=1 * DATA.hired), "hired ~ x + w + d"
    reg = rb.Regression(formula, data, link="probit", robust=False)
    peer = smf.probit(formula, data).fit(disp=False)
    theirs = peer.get_margeff(dummy=True)
    # Narrow draws, for which the delta method is exact.
    peer._results.normalized_cov_params /= 1e8
    ours = reg.effects(like(reg, peer, 100))
    assert list(ours.index) == ["x", "w", "d"]
    assert_allclose(ours["mean"], theirs.margeff, rtol=1e-5)
    assert_allclose(1e4 * ours["sd"], theirs.margeff_se, rtol=1e-3)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ bs(x, df=4, lower_bound=-9, upper_bound=9):union + C(region, Sum) * np.log(w)", {}),
        ("visits ~ poly(x, 2) * region + union + np.exp(w)", {"link": "log", "offset": "w"}),
        (
            "wins ~ center(x) * union + region + w",
            {"link": "logit", "trials": "tries", "weights": "w"},
        ),
        ("hired ~ region + union + w + (x + union | year) + (1 | k)", {"link": "probit"}),
        ("wage ~ union + w * region + [x + I(x**2) ~ z + z2]", {"absorb": "year"}),
        ("y ~ 0 + region + x:w + union", {"quantile": 0.3}),
    ],
)
def test_effects_are_differences_of_predictions(formula, options):
    reg, idata = made_up(formula, DATA, **options)
    weights = (
        np.ones(len(DATA))
        * DATA.get(options.get("weights"), 1)
        * DATA.get(options.get("trials"), 1)
    )

    def mean(**columns):
        return np.average(reg.predict(idata, DATA.assign(**columns))["mean"], weights=weights)

    expected = {x: (mean(**{x: DATA[x] + 1e-5}) - mean(**{x: DATA[x] - 1e-5})) / 2e-5 for x in "xw"}
    expected["union"] = mean(union=True) - mean(union=False)
    expected |= {f"region[T.{x}]": mean(region=x) - mean(region="north") for x in ("south", "west")}
    with warnings.catch_warnings(action="error"):
        assert reg.effects(idata)["mean"].to_dict() == pytest.approx(expected, rel=1e-5)


def test_levels_steps_and_lags_have_the_names_of_their_coefficients():
    data = DATA.assign(day=pd.date_range("2020-01-01", periods=len(DATA)))
    terms = "C(region, Treatment('south')) + C(k) + z + I(z > 1) + pd.cut(w, [0, 1, 2, 4])"
    terms += " + np.floor(z2) + x + lag(x) + lag(y) + educ.rank() + I(day.dt.month)"
    reg, idata = made_up(f"y ~ {terms}", data, dropna=True)
    ours, expected = reg.effects(idata), reg.summary(idata).drop("Intercept")
    assert sorted(ours.index) == sorted(expected.index)
    assert_allclose(ours.loc[expected.index, :"upper"], expected.loc[:, :"upper"], rtol=1e-6)
    assert list(reg.effects(idata, ["z", "x"]).index) == ["z", "I(z > 1)", "x", "lag(x)"]
    with pytest.raises(ValueError, match=r"no variable 'regoin'\. The nearest is 'region'"):
        reg.effects(idata, "regoin")


def test_slopes_at_jumps_at_the_ends_and_near_a_pole():
    data = DATA.assign(tiny=np.exp(6 * DATA.z))
    formula = "y ~ np.log(tiny) + I(k * (k >= 2)) + bs(year, df=1, degree=1) + I(lag(x) ** 2)"
    reg, idata = made_up(formula, data, dropna=True)
    used = data[1:]
    slopes = [(1 / used.tiny).mean(), (used.k >= 2).mean(), 1 / 11, 2 * data.x[:-1].mean()]
    ours = reg.effects(idata)["mean"]
    assert list(ours.index) == ["tiny", "k", "year", "lag(x)"]
    assert_allclose(ours, coefficients(reg, idata)[1:] * slopes, rtol=1e-5)


def test_a_random_slope_is_as_uncertain_as_its_coefficient():
    data = DATA.assign(d=DATA.index % 2)
    reg, idata = made_up("y ~ x + d + (x + d + z | k)", data)
    slopes = idata.posterior["random_effects_0"][:, :, -1].values  # z has no coefficient
    expected = [*reg.summary(idata).sd[["x", "d"]], slopes.mean(axis=-1).std(ddof=1)]
    assert_allclose(reg.effects(idata).sd, expected)


def test_rows_that_are_set_aside_do_not_count():
    data = DATA.assign(w=DATA.w.mask(DATA.index < 3, 999), d=DATA.d.mask(DATA.index == 0, 99))
    reg, idata = made_up("y ~ x * w + d + x:d", data, robust=True)
    kept, beta = data[reg.log_odds > 0], coefficients(reg, idata)
    assert kept.w.max() < 999
    expected = beta["x"] + beta["x:w"] * kept.w.mean() + beta["x:d"] * kept.d.mean()
    assert_allclose(reg.effects(idata, "x")["mean"], expected)


def test_a_sample_of_rows_gives_the_same(monkeypatch):
    data, formula = workers(2000), "visits ~ x * region + (1 | year)"
    reg, idata = made_up(formula, data, 200, 0.4, link="log", offset="log_w")
    exact = reg.effects(idata)
    monkeypatch.setattr(averages, "_CELLS", 200 * 200)
    errors = (reg.effects(idata) - exact).loc[:, :"upper"].div(exact.sd, axis=0).abs()
    monte_carlo = np.array([1, 0.71, 2.67, 2.67]) / np.sqrt(200)  # of a normal's four figures
    assert ((errors > 0) & (errors < monte_carlo / 2)).all(axis=None)


@pytest.mark.parametrize(
    ("terms", "name", "cause"),
    [
        ("np.sqrt(k)", "k", "does not exist"),
        ("I(w * (z > 0))", "z", "only by jumps"),
        ("x:I(firm % 2 == 1)", "I(firm % 2 == 1)", "never varies within a level"),
    ],
)
def test_an_effect_that_does_not_exist_is_nan(terms, name, cause):
    reg, idata = made_up(f"y ~ x + {terms}", DATA, absorb="firm")
    with pytest.warns(rb.ModelWarning, match=cause):
        table = reg.effects(idata)
    assert list(table.index[table.isna().any(axis=1)]) == [name]
