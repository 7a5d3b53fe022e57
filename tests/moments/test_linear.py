import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_rbetel as rb
from tests.helpers import KEYS, classic, with_intercept

RNG = np.random.default_rng(0)
DESIGN = with_intercept(RNG.integers(0, 20, size=40))
Y = DESIGN @ [10, 4] + RNG.integers(-9, 10, size=40)
Z = np.column_stack([DESIGN, RNG.normal(size=40)])
BETA = np.array([9, 4])


def value(g):
    return g.eval(mode="FAST_COMPILE")


def by_hand(e, factors, scale, threshold):
    huber = (e - e.clip(-threshold, threshold))[:, None] * factors
    return np.column_stack([e[:, None] * factors, e**3, huber, e**2 - scale**2])


def test_the_conditions_and_their_default_scales():
    e, mad = Y - DESIGN @ BETA, 1.4826 * np.median(np.abs(Y - np.median(Y)))
    mm = rb.mm_regression(Y, DESIGN).scale
    expected = by_hand(Y - 50, np.ones((40, 1)), mad, 1.5 * mad)
    assert_allclose(value(rb.moments.location(Y, 50, KEYS)), expected)
    assert_allclose(value(rb.moments.location(Y, 50, KEYS[::-1])), expected[:, [0, 3, 2, 1]])
    assert_allclose(value(rb.moments.location(Y, 50, "scale")), expected[:, [0, 3]])
    assert_allclose(
        value(rb.moments.regression(Y, DESIGN, BETA, KEYS)), by_hand(e, DESIGN, mm, 1.5 * mm)
    )
    assert_allclose(
        value(rb.moments.instrumental(Y, DESIGN, Z, BETA, KEYS, scale=3, huber_threshold=2)),
        by_hand(e, Z, 3, 2),
    )


@pytest.mark.parametrize("unit", [1e8, 1e-8])
def test_log_ratio_ignores_the_units(unit):
    (y, X), (z, _) = classic("animals2"), classic("location100")

    def log_ratios(c):
        line = rb.moments.regression(c * y, X, c * np.array([2.15, 0.75]), KEYS)
        return [value(rb.log_etel(g)) for g in (line, rb.moments.location(c * z, c, KEYS))]

    assert np.isfinite(log_ratios(1.0)).all()
    assert_allclose(log_ratios(unit), log_ratios(1.0), rtol=1e-7)


FORMS = {
    "lists": (Y.tolist(), DESIGN.tolist()),
    **{
        kind: (Y.astype(kind), DESIGN.astype(kind))
        for kind in ("int8", "uint8", "int32", "float16", "float32", "object")
    },
    "column": (Y[:, None], np.asfortranarray(DESIGN)),
    "masked": (np.ma.array(Y), np.ma.array(DESIGN)),
    "pandas": (pd.Series(Y), pd.DataFrame(DESIGN)),
    "frames": (pd.DataFrame(Y), pd.DataFrame({"one": True, "x": DESIGN[:, 1]})),
    "nullable": (pd.Series(Y, dtype="Int8"), pd.DataFrame(DESIGN, dtype="Float32")),
    "xarray": (xr.DataArray(Y, dims="row"), xr.DataArray(DESIGN, dims=("row", "column"))),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_data_gives_the_same(form):
    def results(y, X):
        beta = BETA.astype("int8")
        return (
            value(rb.moments.location(y, np.int8(50), KEYS)),
            value(rb.moments.regression(y, X, beta, KEYS)),
            value(rb.moments.instrumental(y, X, X, beta, KEYS, scale=np.int8(100))),
            rb.screen(y),
            rb.screen(y, X),
        )

    for got, expected in zip(results(*FORMS[form]), results(Y, DESIGN), strict=True):
        assert_allclose(got, expected, rtol=1e-12)


@pytest.mark.parametrize("y", [Y, Y.astype("int8"), Y[:, None]])
def test_pm_data_gives_the_same(y):
    with pm.Model():
        y, X = pm.Data("y", y), pm.Data("X", DESIGN.astype("int8"))
        g = rb.moments.regression(y, X, BETA, KEYS, scale=pm.Data("scale", 5))
        assert_allclose(value(g), by_hand(Y - DESIGN @ BETA, DESIGN, 5, 7.5))
        assert_allclose(rb.screen(y, X), rb.screen(Y, DESIGN))
        assert value(rb.moments.location(y, 50, ["huber"], huber_threshold=9)).shape == (40, 2)
        with pytest.raises(ValueError, match=r"stale.*scale="):
            rb.moments.regression(y, X, BETA, KEYS)


def changed(data, index, entry):
    data = data.copy()
    data[index] = entry
    return data


FRAME = pd.DataFrame(DESIGN, columns=["one", "x"])
BAD_DATA = {
    "nan": (changed(Y, [3, 8], np.nan), DESIGN, "y is not finite.* rows 3, 8"),
    "inf": (Y, changed(DESIGN, (5, 1), np.inf), "X is not finite.* row 5 .* column 1"),
    "none": (changed(Y.tolist(), 2, None), DESIGN, "row 2"),
    "na": (changed(pd.Series(Y, dtype="Int64"), 4, pd.NA), DESIGN, "missing.* row 4"),
    "na_column": (Y, FRAME.astype("Int64").mask(DESIGN[0, 1] == FRAME), "column.*'x'"),
    "masked": (np.ma.array(Y, mask=np.arange(40) == 6), DESIGN, "masked.* row 6"),
    "text": (Y, FRAME.assign(region="north"), "Column 'region' of X holds text"),
    "numerals": (Y.astype(str), DESIGN, "y holds text"),
    "category": (Y, FRAME.assign(c=pd.Categorical(["a", "b"] * 20)), "'c' of X holds text"),
    "complex": (Y + 1j, DESIGN, "complex"),
    "lengths": (Y[1:], DESIGN, "y has 39 rows and X has 40"),
    "indexes": (pd.Series(Y).iloc[::-1], FRAME, "indexes of y and X disagree in rows 0, 1"),
    "collinear": (Y, FRAME.assign(twice=2 * FRAME.x + 1), "collinear: column 'twice'"),
    "wide": (Y[:2], DESIGN[:2], "more rows than"),
    "matrix_y": (DESIGN, DESIGN, "y has shape"),
}


@pytest.mark.parametrize("case", BAD_DATA)
def test_bad_data(case):
    y, X, message = BAD_DATA[case]
    beta = np.ones(X.shape[1])
    with pytest.raises(ValueError, match=message):
        rb.moments.regression(y, X, beta)
    with pytest.raises(ValueError, match=message):
        rb.screen(y, X)


def with_category(size):
    return FRAME.assign(rare=np.arange(40) < size)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rb.moments.location(Y, 0, ["skew"]), "Unknown key 'skew'"),
        (lambda: rb.moments.location(Y, 0, ["huber", "huber"]), "twice"),
        (lambda: rb.moments.location(Y[:4], 0, KEYS), "4 rows and 4 conditions"),
        (lambda: rb.moments.location(Y, np.zeros(3)), "mu has shape"),
        (lambda: rb.moments.location(Y.clip(70), 0, ["scale"]), "scale is zero.*scale="),
        (lambda: rb.moments.location(Y, 0, KEYS, scale=0), "scale must be"),
        (lambda: rb.moments.location(Y, 0, KEYS, huber_threshold=-1), "huber_threshold must be"),
        (lambda: rb.moments.regression(Y, DESIGN[:, 1], BETA), "intercept"),
        (lambda: rb.moments.regression(Y, with_category(1), np.ones(3)), "'rare'.*Merge"),
        (lambda: rb.moments.regression(Y, with_category(2), np.ones(3), KEYS), "'rare'.*'huber'"),
        (lambda: rb.moments.regression(Y, with_category(39), np.ones(3)), "Row 39.*'rare'"),
        (lambda: rb.moments.instrumental(Y, Z, DESIGN, np.ones(3)), "fewer instruments"),
        (lambda: rb.moments.instrumental(Y, DESIGN, Z, BETA, ["scale"]), "need scale="),
        (lambda: rb.moments.instrumental(Y, DESIGN, Z[:, [0, 1, 1]], BETA), "Z is collinear"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()
