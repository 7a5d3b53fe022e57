"""Summaries, predictions, plots, priors and saved results."""

import arviz as az
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pymc_rbetel as rb
from tests.helpers import assert_mean, in_new_process
from tests.regression.cases import fit, workers

FORMULA = "y ~ center(x) + region + C(year)"


def spoiled():
    data = workers().set_axis([f"worker {k}" for k in range(600)])
    return data.assign(y=data.y + 500 * (np.arange(600) < 10))


@pytest.fixture(scope="module")
def fitted():
    reg = rb.Regression(FORMULA, spoiled())
    return reg, fit(reg)


def test_the_summary(fitted):
    reg, idata = fitted
    table, draws = reg.summary(idata, prob=0.8), idata.posterior["beta"]
    assert list(table) == ["mean", "sd", "lower", "upper", "ess_bulk", "ess_tail", "r_hat"]
    assert list(table.index[:3]) == ["Intercept", "center(x)", "region[T.south]"]
    theirs = az.summary(idata, var_names=["beta"], round_to=12)
    columns = ["mean", "sd", "ess_bulk", "r_hat"]
    assert_allclose(table[columns], theirs[columns], rtol=2e-3)
    assert_allclose(table[["lower", "upper"]].T, draws.quantile([0.1, 0.9], ("chain", "draw")))
    with pytest.raises(ValueError, match="prob must lie"):
        reg.summary(idata, prob=95)
    with pytest.raises(ValueError, match="another model"):
        rb.Regression("y ~ x", workers(), robust=False).summary(idata)


def test_the_report_and_the_outliers(fitted):
    reg, idata = fitted
    assert set(rb.outlier_table(idata).index[:10]) == {f"worker {k}" for k in range(10)}
    for part in ("600 used", "10 rows flagged", "center(x) ~ Normal(0, ", "TruncatedBeta(2, 1)"):
        assert part in str(reg) and part in reg.report(idata)
    assert "75, by firm" in str(rb.Regression("y ~ x", workers(), absorb="firm"))


def test_predictions_keep_the_training_state(fitted):
    reg, idata = fitted
    data, rows = spoiled(), [30, 20, 20]
    own, new = reg.predict(idata), data.iloc[rows].drop(columns="y")
    pd.testing.assert_frame_equal(reg.predict(idata, new), own.iloc[rows])
    for form in (
        pl.DataFrame(new.to_dict("list")),
        new.astype({"region": "category", "year": float}),
    ):
        assert_allclose(reg.predict(idata, form), own.iloc[rows])
    theirs = smf.ols(FORMULA, data[10:]).fit(cov_type="HC3").get_prediction(data)
    assert np.all(np.abs(own["mean"] - theirs.predicted_mean) < 0.5 * theirs.se_mean)
    assert_allclose(own.upper - own.lower, 3.92 * theirs.se_mean, rtol=0.25)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(region="east"), "'region' has the new level 'east'"),
        (lambda d: d.assign(year=1999), "'year' has the new level 1999"),
        (lambda d: d.assign(x=np.nan), "'x' is missing"),
        (lambda d: d.assign(x="1.5"), "stored as text"),
        (lambda d: d.drop(columns="x"), "column 'x', which data does not have"),
    ],
)
def test_bad_rows_to_predict(fitted, change, message):
    with pytest.raises(ValueError, match=message):
        fitted[0].predict(fitted[1], change(spoiled()[:2]))


def test_predictions_with_a_link_and_an_offset():
    data = workers()
    reg = rb.Regression("visits ~ x", data, link="log", offset="log_w")
    idata, new = fit(reg, 100), pd.DataFrame({"x": [0, 2], "log_w": np.log([1, 10])})
    a, b = idata.posterior["beta"].to_numpy().reshape(-1, 2).T
    assert_allclose(
        reg.predict(idata, new)["mean"], [np.exp(a).mean(), 10 * np.exp(a + 2 * b).mean()]
    )


def test_predictions_with_absorbed_effects():
    data = workers()
    reg = rb.Regression("y ~ x", data, absorb=["firm", "region"], robust=False)
    idata, theirs = (
        fit(reg),
        smf.ols("y ~ x + C(firm) + region", data).fit().get_prediction(data[:50]),
    )
    ours = reg.predict(idata, data[:50])
    assert np.all(np.abs(ours["mean"] - theirs.predicted_mean) < 0.1 * theirs.se_mean)
    assert_allclose(ours.sd, theirs.se_mean, rtol=0.1)
    with pytest.raises(ValueError, match="'firm' has the new level -1"):
        reg.predict(idata, data.assign(firm=-1))


def test_the_plot_shows_what_the_outliers_did(fitted):
    reg, idata = fitted
    assert len(reg.plot(idata).axes) == 4
    (ax,) = reg.plot(idata, ["center(x)"]).axes
    ours, _, ordinary = (line.get_xdata() for line in ax.lines[:3])
    assert_allclose(ours, reg.summary(idata).loc["center(x)", ["lower", "upper"]])
    theirs = smf.ols(FORMULA, spoiled()).fit(cov_type="HC0").conf_int().loc["center(x)"]
    assert_allclose(ordinary, theirs)


@pytest.mark.slow
def test_a_prior_of_any_kind_replaces_one_default():
    data, prior = workers(), pm.HalfNormal.dist(1e-4)
    reg = rb.Regression("y ~ z + x + z2", data, priors={"z": prior, "z2": prior}, robust=False)
    idata = fit(reg)
    # The prior is 500 times as sharp as the likelihood.
    assert_mean(idata.posterior["beta"].to_numpy()[..., [1, 3]], [1e-4 * np.sqrt(2 / np.pi)] * 2)
    assert reg.summary(idata)["mean"]["x"] == pytest.approx(1, abs=0.2)
    assert "z ~ HalfNormal" in str(reg)


INDEXES = {
    "dates": pd.date_range("2020", periods=60, name="day"),
    "zoned": pd.date_range("2020-03", periods=60, tz="Europe/Paris"),
    "periods": pd.period_range("2020", periods=60, freq="Q"),
    "repeated": pd.Index(list("abc") * 20),
    "two levels": pd.MultiIndex.from_product([list("abc"), range(20)], names=["firm", "year"]),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_any_index_labels_the_rows_of_a_saved_result(kind, tmp_path):
    data, index = workers(60).set_axis(INDEXES[kind]), INDEXES[kind]
    reg = rb.Regression("y ~ x", data.assign(y=data.y + 500 * (np.arange(60) == 25)))
    fit(reg, 20, tune=20, store_inclusion=kind != "zoned").to_netcdf(tmp_path / "fit.nc")
    table = rb.outlier_table(az.from_netcdf(tmp_path / "fit.nc"))
    assert table.index[0] == index[25] and sorted(table.index) == sorted(index)


REOPEN = """
import sys, arviz as az, pandas as pd, pymc_rbetel as rb
idata, data = az.from_netcdf(sys.argv[1] + "/fit.nc"), pd.read_pickle(sys.argv[1] + "/data.pkl")
reg = rb.Regression(sys.argv[2], data)
pd.to_pickle([reg.summary(idata), reg.predict(idata, data[:5])], sys.argv[1] + "/tables.pkl")
"""


@pytest.mark.slow
def test_a_new_process_gives_the_same_tables(fitted, tmp_path):
    reg, idata = fitted
    idata.to_netcdf(tmp_path / "fit.nc")
    spoiled().to_pickle(tmp_path / "data.pkl")
    in_new_process(REOPEN, tmp_path, FORMULA)
    summary, predictions = pd.read_pickle(tmp_path / "tables.pkl")
    pd.testing.assert_frame_equal(summary, reg.summary(idata))
    pd.testing.assert_frame_equal(predictions, reg.predict(idata, spoiled()[:5]))
