"""The table of flagged rows, against the spoiled rows and statsmodels' fit to the rest."""

import pickle
import threading

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import pymc_rbetel as rb
from tests.regression.cases import fit, workers
from tests.regression.questions.cases import made_up

OURS = ["outlier_probability", "reason", "observed", "fitted"]
SPOILED = {"r3": "residual", "r50": "regressor", **{f"r{k}": "repeated" for k in range(60, 66)}}


@pytest.fixture(scope="module")
def spoiled():
    data = workers(200)[["y", "x", "region", "w"]].set_axis([f"r{k}" for k in range(200)])
    data["fitted"], data["lock"] = "by hand", threading.Lock()
    data.loc["r3", "y"] += 60
    data.loc["r50", "x"] = 400
    data.loc["r60":"r65", "y"] = -99
    data.loc["r1", "x"], data.loc["r2", "w"] = np.nan, 0
    with pytest.warns(rb.DataWarning):
        reg = rb.Regression("I(2 * y) ~ x + region", data, weights="w", dropna=True)
    return data, reg, fit(reg)


def test_it_lists_the_spoiled_rows_with_their_reasons(spoiled):
    data, reg, idata = spoiled
    table = reg.outliers(idata)
    assert list(table) == [*OURS, "y", "x", "region", "w", "fitted (data)", "lock"]
    assert set(table.index) == set(SPOILED) and table.outlier_probability.min() > 0.99
    assert all(SPOILED[row] in reason for row, reason in table.reason.items())
    pd.testing.assert_frame_equal(table[["y", "x"]], data.loc[table.index, ["y", "x"]])
    np.testing.assert_allclose(table.observed, 2 * table.y)


def test_the_fitted_values_are_those_of_the_good_rows(spoiled):
    data, reg, idata = spoiled
    table, good = reg.outliers(idata), data.drop([*SPOILED, "r1", "r2"])
    theirs = smf.wls("I(2 * y) ~ x + region", good, weights=good.w).fit(cov_type="HC3")
    expected = theirs.get_prediction(data.loc[table.index])
    assert np.all(np.abs(table.fitted - expected.predicted_mean) < 0.5 * expected.se_mean)


def test_the_rows_survive_a_pickle_and_a_change_to_the_frame(spoiled):
    data, reg, idata = spoiled
    before = reg.outliers(idata)
    data["region"], regions = "gone", data.region.copy()
    after = pickle.loads(pickle.dumps(reg)).outliers(idata)
    data["region"] = regions
    pd.testing.assert_frame_equal(after, before)


def test_a_row_that_the_screen_trusted_keeps_the_formulas_columns(spoiled):
    data, reg, idata = spoiled
    other = idata.copy()
    other.posterior["s"] = other.posterior["s"].where(other.posterior["row"] != "r100", 0)
    row = reg.outliers(other).loc["r100"]
    assert (row.y, row.region) == (data.y["r100"], data.region["r100"])


def test_trials_from_polars_list_a_split_row_once():
    rng = np.random.default_rng(0)
    dose, n = rng.uniform(0, 4, 80), np.full(80, 12)
    dead = rng.binomial(n, 1 / (1 + np.exp(2 - dose)))
    dose[7], dead[7] = 999, 5
    data = pl.DataFrame({"dead": dead, "dose": dose, "n": n, "tank": [f"t{k}" for k in range(80)]})
    reg = rb.Regression("dead ~ dose", data, link="logit", trials="n")
    table = reg.outliers(fit(reg, 200))
    assert table.index.tolist() == [7] and "regressor" in table.reason[7]
    assert (table.tank[7], table.observed[7], table.fitted[7]) == ("t7", 5 / 12, 1)


def test_without_a_screen_the_table_is_empty_and_whole():
    data = sm.datasets.stackloss.load_pandas().data
    reg = rb.Regression("STACKLOSS ~ AIRFLOW", data, robust=False)
    table = reg.outliers(fit(reg, 200))
    assert table.empty and list(table) == [*OURS, *data]


def test_the_report_says_what_they_did(spoiled):
    _, reg, idata = spoiled
    assert f"{len(SPOILED)} of 198 rows set aside; with them, " in reg.report(idata)


def test_with_levels_a_wild_response_is_told_from_a_wild_regressor():
    data = workers(240)
    data.loc[3, "y"], data.loc[7, "x"] = 900, 999
    reg, idata = made_up("y ~ x + (1 | year)", data, robust=True)
    table = reg.outliers(idata)
    assert "residual" in table.reason[3] and "regressor" in table.reason[7]
