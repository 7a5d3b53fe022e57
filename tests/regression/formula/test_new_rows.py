"""A row is predicted alone as it is within the sample, or not at all."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from pymc_rbetel.regression.new_rows import new_rows
from tests.regression.formula.cases import design, panel

DATA = panel()
x, g = DATA.x, DATA.g


def zscore(values):
    return (values - values.mean()) / values.std()


def square(values):
    values **= 2
    return values


def capped(values):
    return values.clip(upper=values.min() + 100)


FROZEN = {
    "I(x - x.mean())": x - x.mean(),
    "I(x / x.max())": x / x.max(),
    "I(x / np.std(x))": x / np.std(x),
    "I(x / len(x))": x / 60,
    "I(x - x.iloc[0])": x - x[0],
    "I(x > x.median())": x > x.median(),
    "I((x - x.mean())**2 / ((x - x.mean())**2).sum())": zscore(x) ** 2 / 59,
    "x.clip(*x.quantile([0.2, 0.8]))": x.clip(*x.quantile([0.2, 0.8])),
    "np.digitize(x, np.quantile(x, [0.3, 0.6]))": np.digitize(x, x.quantile([0.3, 0.6])),
    "g.map(x.groupby(g).mean())": x.groupby(g).transform("mean"),
    "center(x / x.max())": (x - x.mean()) / x.max(),
    "I(square(x) + x - x.min())": x**2 + x - x.min(),
    "I(x.mean() * pd.get_dummies(g)['c'])": x.mean() * (g == "c"),
}


@pytest.mark.parametrize("term", FROZEN)
def test_statistics_keep_their_fitted_values(term):
    fitted, expected = design(f"y ~ {term}", DATA), np.asarray(FROZEN[term], float)
    assert_allclose(fitted.rows.X[:, 1], expected)
    for rows in ([7, 30, 31], [int(x.argmin())]):
        assert_allclose(new_rows(fitted, DATA.iloc[rows])[1][:, 1], expected[rows], atol=1e-12)


REFUSED = {
    "x.rank()": x.rank(),
    "pd.qcut(x, 2)": x > x.median(),
    "pd.qcut(year.rank(method='first'), 2, labels=False)": DATA.year.rank(method="first") > 30.5,
    "pd.cut(x, 3, labels=False)": pd.cut(x, 3, labels=False),
    "I(x.groupby(g).transform('mean'))": x.groupby(g).transform("mean"),
    "I(pd.factorize(g)[0])": pd.factorize(g)[0],
    "zscore(x)": zscore(x),
    "np.argsort(np.argsort(x))": x.rank() - 1,
    "np.searchsorted(np.sort(x), x)": x.rank() - 1,
    "np.exp(zscore(x))": np.exp(zscore(x)),
    "np.arange(len(x))": np.arange(60),
    "I(x.groupby(firm).cumsum())": x.groupby(DATA.firm).cumsum(),
    "x.cumsum()": x.groupby(DATA.firm).cumsum(),
}


@pytest.mark.parametrize("term", REFUSED)
def test_terms_that_need_the_other_rows_are_fitted_but_not_predicted(term):
    fitted = design(f"y ~ {term}", DATA, groups="firm")
    assert_allclose(fitted.rows.X[:, 1], REFUSED[term])
    with pytest.raises(ValueError, match=r"depends on the other rows.*center\(x\) or scale\(x\)"):
        new_rows(fitted, DATA[:3])


def test_a_running_total_of_one_event_is_refused_wherever_it_lies():
    for row in range(1, 59, 4):
        fitted = design("y ~ event.cumsum()", DATA.assign(event=1.0 * (DATA.index == row)))
        with pytest.raises(ValueError, match="depends on the other rows"):
            new_rows(fitted, {"event": [0.0]})


def test_a_dependence_that_only_the_new_rows_bring_out():
    fitted = design("y ~ capped(x)", DATA)
    assert_allclose(new_rows(fitted, {"x": [1.0, 2.0]})[1][:, 1], [1, 2])
    with pytest.raises(ValueError, match="depends on the other rows"):
        new_rows(fitted, {"x": [500.0]})


def test_one_row_as_scalars():
    fitted = design("y ~ x + g", DATA)
    for row in ({"x": 2, "g": "c"}, pd.Series({"x": 2, "g": "c"})):
        assert_allclose(new_rows(fitted, row)[1], [[1, 2, 0, 1]])


def test_codes_count_the_unused_categories():
    data = DATA.assign(g=pd.Categorical(g, ["a", "unused", "b", "c"]))
    fitted = design("y ~ I(g.cat.codes)", data)
    assert_allclose(fitted.rows.X[:, 1], g.map({"a": 0, "b": 2, "c": 3}))
    assert_allclose(new_rows(fitted, {"g": ["c", "unused"]})[1][:, 1], [3, 1])
    with pytest.raises(ValueError, match="'g' has the new level 'unused'"):
        new_rows(design("y ~ g", data), {"g": ["unused"]})
    computed = design("y ~ I(g.astype('category').cat.codes)", DATA)
    assert_allclose(new_rows(computed, {"g": ["c"]})[1], [[1, 2]])


@pytest.mark.parametrize(
    "term",
    [
        "C(np.where(z > 0, 'hi', 'lo'))",
        "np.where(z > 0, 'hi', 'lo')",
        "np.select([z > 0], ['hi'], 'lo')",
        "C(['hi' if z > 0 else 'lo' for z in z])",
        "pd.Categorical(np.where(z > 0, 'hi', 'lo'), ['hi', 'mid', 'lo'])",
    ],
)
def test_computed_labels(term):
    fitted = design(f"y ~ {term}", DATA)
    assert fitted.terms[1].endswith("[T.lo]")
    assert_allclose(fitted.rows.X[:, 1], DATA.z <= 0)
    assert_allclose(new_rows(fitted, {"z": [-1]})[1], [[1, 1]])


@pytest.mark.parametrize("kind", [pl.Date, pl.Datetime])
def test_dates_from_polars(kind):
    dates = pd.date_range("2020", periods=60)
    ours = DATA[["y"]].assign(date=dates)
    theirs = pl.DataFrame({"y": DATA.y.to_numpy(), "date": dates.to_numpy()}).cast({"date": kind})
    expected = np.column_stack([dates.month == 2, np.arange(60)])
    for data, other in ((theirs, ours), (ours, theirs)):
        fitted = design("y ~ C(date.dt.month) + I((date - date.min()).dt.days)", data)
        assert_allclose(fitted.rows.X[:, 1:], expected)
        assert_allclose(new_rows(fitted, other[40:43])[1][:, 1:], expected[40:43])
