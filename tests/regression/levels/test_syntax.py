"""What a formula's bars mean, and which are refused."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_rbetel as rb
from pymc_rbetel.regression.design import Design
from pymc_rbetel.regression.levels.groupings import spread_names
from pymc_rbetel.regression.options import Options
from tests.regression.levels.cases import pupils

DATA = pupils()
SLOPES = ["sd(1 | school)", "sd(x | school)"]


def design(formula, data=DATA, dropna=False):
    return Design(formula, data, Options("identity", *[None] * 6), dropna, {})


@pytest.mark.parametrize(
    ("bars", "spreads"),
    [
        ("(1 | school)", SLOPES[:1]),
        ("(1|C(school))", SLOPES[:1]),
        ("(x | school)", [*SLOPES, "cor(1, x | school)"]),
        ("(1 + x | school)", [*SLOPES, "cor(1, x | school)"]),
        ("(0 + x | school)", SLOPES[1:]),
        ("(x - 1 | school)", SLOPES[1:]),
        ("(1 + x || school)", SLOPES),
        ("(1 | school) + (0 + x | school)", SLOPES),
        ("(1 | school/room)", ["sd(1 | school)", "sd(1 | school:room)"]),
        ("(1 | room:school)", ["sd(1 | room:school)"]),
        ("(1 | town) + (1 | examiner)", ["sd(1 | town)", "sd(1 | examiner)"]),
        ("(0 + I((x > 0) | (x < -1)) || town)", None),
        ("(0 + np.log(year) | town)", ["sd(np.log(year) | town)"]),
        ("(track || town)", [f"sd({x} | town)" for x in ("1", "track[T.law]", "track[T.maths]")]),
    ],
)
def test_the_bars(bars, spreads):
    for formula in (f"y ~ x + {bars}", f"y ~ {bars} + x"):
        found = design(formula)
        assert found.terms == ["Intercept", "x"]
        assert spreads is None or spread_names(found.groupings) == spreads


def test_the_levels_and_their_columns():
    (own,) = design("y ~ (center(year) | school:room) - 1 + x").groupings
    assert list(own.levels.labels[own.codes]) == list(DATA.school + ":" + DATA.room.astype(str))
    assert_allclose(own.Z, np.c_[np.ones(300), DATA.year - DATA.year.mean()])


def test_a_dot_leaves_the_grouping_columns_out():
    data = pl.DataFrame(DATA[["y", "x", "school", "room"]].to_dict("list"))
    assert design("y ~ . + (1 | school/room)", data).terms == ["Intercept", "x"]


def test_a_lag_stays_within_a_level():
    with pytest.warns(rb.DataWarning, match="drops 25 of 300"):
        found = design("y ~ lag(x) + (1 | school)", dropna=True)
    assert_allclose(found.rows.X[:, 1], DATA.groupby("school").x.shift().dropna())


def test_missing_labels_can_be_dropped():
    data = DATA.assign(town=DATA.town.mask(DATA.town == 2))
    with pytest.warns(rb.DataWarning, match="values in 'town'"):
        (own,) = design("y ~ x + (1 | town)", data, dropna=True).groupings
    assert own.levels.texts == ["0", "1", "3", "4"]


LOGIT = {"link": "logit"}
BAD = [
    ("y ~ x + 1 | school", {}, "absorb="),
    ("y ~ x:(1 | school)", {}, "by itself"),
    ("y ~ x - (1 | school)", {}, "by itself"),
    ("y ~ (x + (1 | school))", {}, "by itself"),
    ("y ~ (1 | school | town)", {}, "needs one bar"),
    ("y ~ ( | school)", {}, "needs one bar"),
    ("y ~ (0 | school)", {}, "no effect on the left"),
    ("y ~ (1 | 1)", {}, "takes columns"),
    ("y ~ (1 | np.round(x))", {}, "takes columns"),
    ("y ~ (1 | shcool)", {}, "'shcool'.*nearest name is 'school'"),
    ("y ~ (yaer | school)", {}, "'yaer'.*nearest name is 'year'"),
    ("y ~ (1 | gaps)", {}, "'gaps' is missing.*dropna=True"),
    ("y ~ (1 | one)", {}, "'one' has one level"),
    ("y ~ (1 | pupil)", {}, "Each level of 'pupil' has one row"),
    ("passed ~ (1 | pupil)", LOGIT, "Each level of 'pupil' has one row"),
    ("np.exp(x) ~ (1 | pupil)", {"link": "log"}, "Each level of 'pupil' has one row"),
    ("y ~ (x | pair)", {}, "300 rows for 300 effects"),
    ("town ~ (1 | school)", {}, "never varies within a level of 'school'"),
    ("y ~ (1 | school) + (x | school)", {}, r"collinear.*\(0 \+ x \| school\)"),
    ("y ~ (1 | school/town)", {}, "split the rows in the same way"),
    ("y ~ (1 | school)", {"groups": "town"}, "and groups do not combine"),
    ("y ~ (1 | school)", {"absorb": "town"}, "and absorb do not combine"),
    ("y ~ (1 | school)", {"lags": 2}, "and lags do not combine"),
    ("y ~ (1 | school)", {"quantile": 0.5}, "and quantile do not combine"),
    ("y ~ [x ~ year] + (1 | school)", {}, "and instruments do not combine"),
    ("y ~ (1 | town)", {"priors": {"sd(1|town)": pm.Gamma.dist(2, 1)}}, r"is 'sd\(1 \| town\)'"),
    ("y ~ (1 | town)", {"priors": {"sd(1 | town)": pm.Normal.dist(5, 1)}}, "values below 0"),
    ("y ~ (x | town)", {"priors": {"cor(1, x | town)": pm.Beta.dist(2, 2)}}, "double bar"),
]


@pytest.mark.parametrize(("formula", "options", "message"), BAD, ids=[x[-1] for x in BAD])
def test_bad_input(formula, options, message):
    data = DATA.assign(one=1, pair=DATA.pupil // 2, gaps=pd.Series(["a", None, "b"] * 100))
    with pytest.raises(ValueError, match=message):
        rb.Regression(formula, data, **options)
