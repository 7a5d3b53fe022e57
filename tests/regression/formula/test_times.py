"""An index that holds times must be in their order for lags, and comes back from a result."""

import dateutil.tz
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_rbetel as rb
from pymc_rbetel.results.labels import as_coordinates, read_index
from tests.regression.formula.cases import design, panel

DATA, DAYS = panel(), pd.date_range("2020", periods=60)
SHUFFLE = np.random.default_rng(0).permutation(60)
INDEXES = {
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Asia/Tokyo"),
    "periods": DAYS.to_period(),
    "durations": DAYS - DAYS[0],
    "objects": pd.Index(DAYS.date),
    "text": DAYS.strftime("%Y-%m-%d"),
    "categories": pd.CategoricalIndex(DAYS),
    "years": pd.RangeIndex(1960, 2020, name="year"),
    "repeated": DAYS[:30].repeat(2),
    "with a gap": DAYS.where(np.arange(60) != 7),
    "firm by firm": pd.MultiIndex.from_product([list("cab"), DAYS[:20]]),
    "day by day": pd.MultiIndex.from_product([DAYS[:20], list("cab")]),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_lags_refuse_shuffled_times(kind):
    data = DATA.set_axis(INDEXES[kind])
    for use in (
        lambda d: design("y ~ x", d, lags=2),
        lambda d: rb.log_etel(d.y, lags=2),
        lambda d: rb.log_etel(rb.moments.location(d.y, pt.scalar()), lags=2),
    ):
        use(data), use(data[::-1])
        with pytest.raises(ValueError, match=r"lags=2 needs the rows in the order.*sort_index"):
            use(data.iloc[SHUFFLE])
    design("y ~ x", data.iloc[SHUFFLE], lags=0)


def test_other_labels_may_come_in_any_order():
    for index in (SHUFFLE, [f"row {k}" for k in SHUFFLE]):
        design("y ~ x", DATA.set_axis(index), lags=2)


def test_the_solver_and_the_volatility_conditions_check_too():
    rng = np.random.default_rng(0)
    returns = pd.Series(rng.normal(size=200), pd.date_range("2020", periods=200))
    rb.moments.stochastic_volatility(returns, 0, 0.9, 0.2)
    with pytest.raises(ValueError, match="order of time"):
        rb.moments.stochastic_volatility(returns.sample(frac=1, random_state=0), 0, 0.9, 0.2)
    with pytest.raises(ValueError, match="order of time"):
        rb.solve_etel(returns.sort_values(), lags=3)


@pytest.mark.parametrize(
    "zone", ["dateutil/Europe/London", dateutil.tz.tzutc(), dateutil.tz.tzoffset("x", -5400)]
)
def test_a_time_zone_from_dateutil_is_read_back(zone):
    try:
        index = pd.date_range("2020-03-20", periods=20, tz=zone)
    except AttributeError:
        pytest.skip("This pandas cannot make dates in this dateutil's zones.")
    stored = xr.DataArray(np.zeros(20), as_coordinates(index, "row"), ["row"])
    assert [x.isoformat() for x in read_index(stored)] == [x.isoformat() for x in index]


def test_the_coordinates_of_the_indicators_are_checked_too():
    days, y = pd.date_range("2020", periods=50), np.random.default_rng(0).normal(size=50)
    with pm.Model(coords={"day": days, "shuffled": days[np.argsort(y)]}):
        g = y - pm.Normal("mu")
        rb.RBETEL("s", g, 0.9, dims="day", lags=2)
        with pytest.raises(ValueError, match="order of time"):
            rb.RBETEL("t", g, 0.9, dims="shuffled", lags=2)
