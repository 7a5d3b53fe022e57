"""Which rows count, how they are named, and what absorbed effects leave of a term."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_rbetel as rb
from pymc_rbetel.regression.new_rows import new_rows
from tests.regression.formula.cases import design, draws_at, panel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DATA = panel()
USED = (DATA.firm > 2) & (DATA.g != "a")
WEIGHTED = DATA.assign(w=DATA.w * USED)


def test_rows_of_weight_zero_teach_nothing_and_may_be_missing():
    junk = WEIGHTED.assign(y=DATA.y.where(USED), z=DATA.z.where(USED, np.inf))
    formula = "y ~ scale(x) + I(z**2 / z.max()) + x.rank() + g"
    fitted, used = design(formula, junk, weights="w", absorb="firm"), DATA[USED]
    x, z = used.x, used.z
    expected = [(x - x.mean()) / x.std(), z**2 / z.max(), x.rank(), used.g == "c"]
    assert_allclose(fitted.rows.X, np.column_stack(expected))
    assert fitted.index.equals(used.index) and fitted.groups.max() + 1 == used.firm.nunique()
    assert (fitted.dropped, fitted.weightless) == (0, np.sum(~USED))


def test_rows_of_weight_zero_lend_their_lags():
    data = DATA.assign(w=1.0 * (DATA.year == 2005))
    before = DATA.x[DATA.year == 2004]
    fitted = design("y ~ center(lag(x))", data, weights="w", groups="firm")
    assert_allclose(fitted.rows.X[:, 1], before - before.mean())


def test_rows_of_weight_zero_are_predicted_where_they_can_be():
    data = WEIGHTED.assign(x=DATA.x.mask(DATA.index == 0))
    formula = "y ~ bs(x, degree=1) + g"
    reg = rb.Regression(formula, data, weights="w", robust=False)
    low, high = data.x[USED].min(), data.x[USED].max()
    able = data[data.x.between(low, high) & (data.g != "a")]
    expected = 1 + 2 * (able.x - low) / (high - low) + 3 * (able.g == "c")
    assert USED.sum() < len(able) < np.sum(data.g != "a")
    pd.testing.assert_series_equal(
        reg.predict(draws_at(reg, [1, 2, 3]))["mean"], expected, check_names=False
    )
    assert f"{USED.sum()} used, {np.sum(~USED)} with weight 0" in repr(reg)


@pytest.mark.parametrize(("link", "value"), [("logit", 2), ("log", -1)])
def test_a_range_error_names_the_rows_label(link, value):
    data = DATA.assign(y=1.0 * (DATA.y > 0)).set_axis(range(100, 160))
    data.loc[103, "x"], data.loc[120, "y"] = np.nan, value
    with pytest.warns(UserWarning, match="drops 1"), pytest.raises(ValueError, match="row 120,"):
        design("y ~ x", data, True, link=link)


@pytest.mark.parametrize("spell", [str, "{:03}".format, "{}.0".format])
def test_an_id_counts_once_in_any_spelling(spell):
    mixed = pd.Series([spell(x) if k % 2 else x for k, x in enumerate(DATA.firm)])
    with pytest.warns(UserWarning, match="'firm' holds some labels both as text and not"):
        fitted = design("y ~ x", DATA.assign(firm=mixed), absorb="firm")
    assert list(fitted.groups) == list(DATA.firm)
    assert list(new_rows(fitted, {"x": [0, 0], "firm": [3, spell(4)]})[3][0]) == [3, 4]
    assert len(design("y ~ C(firm)", DATA.assign(firm=mixed)).terms) == 12
    with pytest.warns(UserWarning, match="groups holds some labels"):
        ours = rb.solve_etel(DATA.x, groups=mixed)
    assert ours.log_ratio == pytest.approx(rb.solve_etel(DATA.groupby("firm").x.sum()).log_ratio)


def projection(*parts):
    matrix = np.column_stack(parts).astype(float)
    return matrix @ np.linalg.pinv(matrix)


@pytest.mark.parametrize(
    ("formula", "part", "cells"),
    [
        ("y ~ [x ~ C(k):C(t)]", "Z", ["k", "t"]),
        ("y ~ [x ~ C(k)*C(t)]", "Z", ["k", "t"]),
        ("y ~ [x ~ C(t):g]", "Z", ["g", "t"]),
        ("y ~ [x ~ C(firm)]", "Z", ["firm"]),
        ("y ~ C(k):C(t)", "X", ["k", "t"]),
        ("y ~ 0 + g", "X", ["g"]),
    ],
)
def test_absorb_takes_the_dummies_that_it_spans(formula, part, cells):
    data = DATA.assign(t=DATA.firm // 3, k=DATA.year % 2)
    data.loc[data.t == 0, "g"] = data.g.replace("c", "b")  # an empty cell
    matrix = getattr(design(formula, data, absorb="t").rows, part)
    effects, wanted = pd.get_dummies(data.t), pd.get_dummies(data.groupby(cells).ngroup())
    assert_allclose(projection(effects, matrix), projection(effects, wanted), atol=1e-9)
    assert np.trace(projection(effects, matrix)) == pytest.approx(4 + matrix.shape[1])
