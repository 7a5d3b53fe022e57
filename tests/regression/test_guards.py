"""Questions that have no sound answer, and weights that would mislead the screen."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from numpy.testing import assert_allclose

import pymc_rbetel as rb
from pymc_rbetel import compat
from tests.helpers import sample
from tests.regression.cases import assert_agrees, fit, workers

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def results_at(**beta):
    """Return results of an earlier release, all of whose draws are the same."""
    values = np.tile(list(beta.values()), (2, 10, 1))
    draws = xr.Dataset({"beta": (("chain", "draw", "term"), values)}, {"term": list(beta)})
    return compat.from_groups(posterior=draws)


def strata(light, shift=20.0, noise=1.0):
    rng = np.random.default_rng(0)
    x, e, heavy = *rng.normal(size=(2, 400)), np.arange(400) < 40
    data = pd.DataFrame({"x": x, "y": 2 * x + np.where(heavy, shift + e, noise * e)})
    return data.assign(w=np.where(heavy, 1, light), firm=np.arange(400) // 8)


@pytest.mark.parametrize("light", [1e-9, 1e-2])
@pytest.mark.parametrize("options", [{}, {"absorb": "firm"}])
def test_a_majority_without_weight_does_not_judge_the_rest(light, options):
    data = strata(light, noise=100)
    data.loc[3, "y"] += 30
    data.loc[300, "y"] = 1e9
    log_odds = rb.Regression("y ~ x", data, weights="w", **options).log_odds
    assert np.flatnonzero(log_odds[:40] < -3).tolist() == [3]
    assert log_odds[300] < -3
    assert rb.Regression("y ~ x", strata(light), weights="w").log_odds[:40].min() > -3


def test_doubted_rows_that_hold_much_of_the_weight_warn():
    with pytest.warns(UserWarning, match=r"doubts 40 of 400 rows.*53% of the weights 'w'.*robust="):
        rb.Regression("y ~ x", strata(0.1), weights="w")
    rb.Regression("y ~ x", strata(1.0), weights="w")


def counts(mean, n=400):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"y": rng.poisson(mean, n), "x": rng.normal(size=n), "g": np.arange(n) % 3})


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ x", "y ~ C(g)"])
def test_a_quantile_on_a_pile_of_ties_warns_and_its_remedy_does_not(formula):
    data = counts(2)
    with pytest.warns(UserWarning, match=r"'y' has ties.*uniform noise"):
        rb.Regression(formula, data, quantile=0.5)
    noise = np.random.default_rng(1).uniform(-0.5, 0.5, len(data))
    rb.Regression(formula, data.assign(y=data.y + noise), quantile=0.5)
    rb.Regression(formula, counts(2000), quantile=0.5)


def test_the_ready_made_conditions_warn_of_ties_too():
    X = np.column_stack([np.ones(400), counts(2).x])
    with pytest.warns(UserWarning, match=r"y has ties.*uniform noise"):
        rb.moments.quantile(counts(2).y, X, np.zeros(2), 0.5)
    # A pile at the floor is no matter for a quantile far above it.
    rb.moments.quantile(np.maximum(counts(2000).y, 2000), X, np.zeros(2), 0.9)


def test_ties_in_hand_written_conditions_are_named_and_nothing_else():
    def median_of(y):
        with pm.Model() as model:
            rb.BETEL("etel", (pm.Normal("b", 0, 1e4) > y) - 0.5)
        return sample(model, 200, tune=100)

    with pytest.warns(UserWarning, match="have ties.*uniform noise") as caught:
        median_of(counts(2).y.to_numpy())
    assert not any("instrument" in str(warning.message) for warning in caught)
    median_of(counts(2000).y.to_numpy())


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    data, path = workers(200), tmp_path_factory.mktemp("saved") / "fit.nc"
    sample(rb.Regression("y ~ x + union", data, robust=False).model, 20, tune=50).to_netcdf(path)
    return data, az.from_netcdf(path)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda d: d.assign(x=d.x * 100), {}, "'x'"),
        (lambda d: d.assign(x=d.x + 1), {}, "'x'"),
        (lambda d: d.assign(x=d.x.to_numpy()[::-1]), {}, "'x'"),
        (lambda d: d.assign(y=d.y * 1.001), {}, "the response"),
        (lambda d: d[1:], {}, "the number of rows"),
        (lambda d: d, {"quantile": 0.9}, "the quantile"),
        (lambda d: d, {"weights": "w"}, "the weights"),
        (lambda d: d, {"offset": "z"}, "the offset"),
    ],
)
def test_results_from_other_data_are_refused(saved, change, options, cause):
    data, idata = saved
    reg = rb.Regression("y ~ x + union", change(data), robust=False, **options)
    for method in (reg.predict, reg.summary, reg.report, reg.plot):
        with pytest.raises(ValueError, match=f"other data.*differ in {cause}"):
            method(idata.sel(draw=slice(5, None)))


def test_the_same_data_in_another_order_and_precision_are_accepted(saved):
    data, idata = saved
    again = data.astype({"x": "float32", "y": "float32"})[::-1]
    first, second = (rb.Regression("y ~ x + union", d).predict(idata) for d in (data, again))
    assert_allclose(second.loc[data.index], first, atol=1e-5)


def test_implied_weights_notice_other_data():
    y = np.random.default_rng(0).normal(size=100)
    with pm.Model() as model:
        rb.BETEL("etel", pm.Data("y", y) - pm.Normal("mu", 0, 10))
        idata = sample(model, 10, tune=50)
        rb.implied_weights(idata)
        pm.set_data({"y": y + 0.5})
        with pytest.warns(UserWarning, match="other data"):
            rb.implied_weights(idata)


def two_blocks(links):
    rng = np.random.default_rng(0)
    firm, year = np.arange(40).repeat(20), np.tile(np.arange(20) % 5, 40)
    year += 5 * (firm >= 20)
    year[:links] = 7
    x, e = rng.normal(size=(2, 800))
    return pd.DataFrame(
        {"firm": firm, "year": year, "x": x, "y": x + firm + year + e, "odd": firm % 2}
    )


@pytest.mark.parametrize("absorb", [["firm", "year"], ["firm", "odd", "year"]])
def test_a_prediction_across_disconnected_blocks_is_refused(absorb):
    reg = rb.Regression("y ~ x", two_blocks(0), absorb=absorb, robust=False)
    new = pd.DataFrame({"x": 0.0, "firm": 2, "odd": 0, "year": [3, 8]}, index=["within", "across"])
    assert reg.predict(results_at(x=1.0), new[:1])["mean"].item() == pytest.approx(5, abs=0.7)
    with pytest.raises(ValueError, match=r"row 'across' is not identified.*disconnected"):
        reg.predict(results_at(x=1.0), new)


def test_a_prediction_across_a_weak_link_has_the_sd_of_dummy_variables():
    data, new = two_blocks(1), pd.DataFrame({"x": 0.0, "firm": 2, "year": [3, 8]})
    peer = smf.ols("y ~ x + C(firm) + C(year)", data).fit()
    reg = rb.Regression("y ~ x", data, absorb=["firm", "year"], robust=False)
    ours, theirs = reg.predict(results_at(x=peer.params["x"]), new), peer.get_prediction(new)
    assert_allclose(ours["mean"], theirs.predicted_mean)
    assert_allclose(ours["sd"], theirs.se_mean, rtol=0.3)  # three errors of 50 probes
    assert theirs.se_mean[1] > 4 * theirs.se_mean[0]


@pytest.mark.parametrize("link", ["identity", "log"])
def test_an_exact_fit_is_refused(link):
    x = np.linspace(0, 1, 40)
    with pytest.raises(ValueError, match="fit the response 'y' exactly"):
        rb.Regression("y ~ x", {"x": x, "y": np.exp(x) if link == "log" else 2 * x}, link=link)


def test_an_outlier_in_a_category_of_two_is_dropped():
    x, e = np.random.default_rng(0).normal(size=(2, 60))
    data = {"x": x, "y": x + e + 500 * (np.arange(60) == 0), "pair": np.arange(60) < 2}
    reg = rb.Regression("y ~ x + pair", data)
    assert "times Jeffreys' factor" in repr(reg)
    assert rb.find_start(reg.model, 1, 0)[0]["s"][:2].tolist() == [0, 1]
    data["y"][1] = -900
    with pytest.warns(rb.ScreenWarning, match="every row that informs the term 'pair'.*merge"):
        rb.Regression("y ~ x + pair", data)


def test_a_lone_code_in_a_regressor_of_counts_has_no_say():
    # Among many good rows the share lifts even a sure verdict's odds, and exp(x β) is vast.
    data = workers(400)
    data.loc[7, "x"] = 99
    reg = rb.Regression("visits ~ x", data, link="log", offset="log_w")
    good = data.drop(7)
    theirs = smf.poisson("visits ~ x", good, offset=good.log_w).fit(cov_type="HC0", disp=False)
    assert_agrees(reg, fit(reg), theirs.params, theirs.bse)
