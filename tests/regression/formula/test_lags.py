"""A lag stays within its unit, and needs the rows in the order of time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_rbetel as rb
from pymc_rbetel.regression.new_rows import new_rows
from tests.regression.formula.cases import design, draws_at, panel

pytestmark = pytest.mark.filterwarnings("error", "ignore:dropna=True drops")
DATA = panel().assign(state=lambda d: d.firm // 3)
BY_YEAR = DATA.sort_values(["year", "firm"])
firms = DATA.groupby("firm")
before = firms.x.shift()


def previous(values):
    return np.r_[np.nan, np.asarray(values)[:-1]]


def growth(values):
    return values / values.shift() - 1


def assert_column(fitted, expected, values=None):
    values = fitted.rows.X[:, -1] if values is None else values
    assert sorted(fitted.index) == list(expected.dropna().index)
    assert_allclose(values, expected[fitted.index].astype(float), atol=1e-12)


TERMS = {
    "lag(x)": before,
    "lag(x, 2)": firms.x.shift(2),
    "lag(x, -1)": firms.x.shift(-1),
    "lag(lag(x))": firms.x.shift(2),
    "x.shift()": before,
    "x.diff()": firms.x.diff(),
    "x.rolling(2).mean()": (DATA.x + before) / 2,
    "previous(x)": before,
    "growth(w)": firms.w.pct_change(),
    "I(np.r_[np.nan, x[:-1]])": before,
    "center(lag(x))": before - before.mean(),
    "scale(previous(x))": (before - before.mean()) / before.std(),
    "lag(center(x))": before - DATA.x.mean(),
    "I(lag(x) / lag(x).max())": before / before.max(),
    "np.where(lag(x) > 0, 1, 0)": (before > 0).where(before.notna()),
    "I(x.groupby(firm).shift())": before,
    "I(x.groupby(firm).rolling(2).sum().droplevel(0))": DATA.x + before,
    "C(lag(g) == 'a')": (firms.g.shift() == "a").where(before.notna()),
}


@pytest.mark.parametrize("term", TERMS)
def test_any_lag_stays_within_the_firm(term):
    fitted = design(f"y ~ {term}", BY_YEAR, True, absorb=["firm", "year"])
    assert_column(fitted, TERMS[term])
    new = DATA[DATA.firm.isin([4, 5])]
    assert_allclose(
        new_rows(fitted, new)[1][:, 0], TERMS[term][new.index].astype(float), atol=1e-12
    )


@pytest.mark.parametrize(
    "options",
    [
        {"groups": "firm"},
        {"absorb": "firm"},
        {"absorb": ["year", "firm"]},
        {"groups": "year", "absorb": "firm"},
        {"groups": "firm", "absorb": "year"},
        {"groups": "state", "absorb": "firm"},
    ],
    ids=str,
)
def test_the_unit_is_the_finest_factor_that_is_not_time(options):
    for data in (DATA, BY_YEAR):
        assert_column(design("y ~ lag(x)", data, True, **options), before)


def test_lags_in_the_response_and_the_instruments():
    fitted = design("y - lag(y) ~ [x ~ lag(x)]", DATA, True, groups="firm")
    assert_column(fitted, firms.y.diff(), fitted.rows.y)
    assert_column(fitted, before, fitted.rows.Z[:, 1])


def test_gaps_are_filled_within_the_firm():
    data = DATA.assign(x=DATA.x.mask(DATA.index.isin([5, 12])))
    expected = data.groupby("firm").x.ffill().groupby(data.firm).shift().where(data.x.notna())
    assert_column(design("y ~ lag(x.ffill())", data, True, groups="firm"), expected)
    assert_column(design("y ~ lag(x).bfill()", DATA, groups="firm"), before.fillna(DATA.x))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"absorb": ["firm", "g"]}, "within 'firm' or 'g'"),
        ({"absorb": "year"}, "'year' seems to hold times"),
    ],
)
def test_an_unclear_unit_must_be_named(options, message):
    with pytest.raises(ValueError, match=rf"{message}.*groupby\(firm\)"):
        design("y ~ lag(x)", DATA, True, **options)
    assert_column(design("y ~ I(x.groupby(firm).shift())", DATA, True, **options), before)


def test_a_single_series_in_clusters_of_years():
    data = DATA.set_axis(pd.period_range("2001", periods=60, freq="M"))
    fitted = design("y ~ lag(x)", data.assign(year=data.index.year), True, groups="year")
    assert_allclose(fitted.rows.X[:, 1], DATA.x[:-1])


DATED = DATA.set_axis(pd.date_range("2020", periods=60))


@pytest.mark.parametrize(
    ("data", "options", "remedy"),
    [
        (DATED[::-1], {}, r"sort_index\(\)"),
        (DATED.sample(frac=1, random_state=0), {"groups": "firm"}, r"sort_index\(\)"),
        (DATA.set_index(["firm", "year"]), {}, "unit's column as groups"),
        (DATA[::-1], {"absorb": ["firm", "year"]}, r"sort_values\('year'\)"),
    ],
)
def test_a_lag_needs_the_earliest_row_first(data, options, remedy):
    with pytest.raises(ValueError, match=f"order of time.*{remedy}"):
        design("y ~ lag(x)", data, True, **options)


def test_a_panel_without_its_unit_is_suspected():
    with pytest.warns(UserWarning, match="same time.*groups"):
        design("y ~ lag(x)", BY_YEAR.set_index("year"), True)


def test_predictions_take_their_lags_from_the_new_rows():
    reg = rb.Regression("y ~ lag(y)", DATA, groups="firm", dropna=True, robust=False)
    idata, new = draws_at(reg, [1, 2]), {"firm": [90, 91, 90, 91], "y": [3, 4, np.nan, np.nan]}
    assert_allclose(reg.predict(idata, new)["mean"], [np.nan, np.nan, 7, 9])
    with pytest.raises(ValueError, match=r"within a unit.*'firm'"):
        reg.predict(idata, {"y": [3, 4]})
    with pytest.raises(ValueError, match="No row of new_data has"):
        reg.predict(idata, {"y": [3, 4], "firm": [1, 2]})
