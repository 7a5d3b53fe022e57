"""Each name has one meaning, and the formula means what it says."""

import pickle
import threading

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pymc_rbetel.regression.new_rows import new_rows
from tests.regression.formula.cases import design, panel

DATA = panel()
x, y, z, w = DATA.x, DATA.y, DATA.z, DATA.w


def scaled(values):
    return (values - values.mean()) / values.std()


RESPONSES = {
    "y - z": y - z,
    "y + z": y + z,
    "y * z": y * z,
    "y / w": y / w,
    "y**2": y**2,
    "-y^2 + 1": 1 - y**2,
    "y - 1": y - 1,
    "1e-3 * (y - z) / 2": (y - z) / 2000,
    "np.log(w) - np.exp(z)": np.log(w) - np.exp(z),
    "`y 0` - log.y": z - w,
    "up + on": 1 * (y > 0) + 1 * (z > 0),
    "(y > 0) - (z > 0)": 1 * (y > 0) - 1 * (z > 0),
    "exp10(y)": 10**y,
}


@pytest.mark.parametrize("response", RESPONSES)
def test_the_response_is_arithmetic(response):
    data = DATA.assign(**{"y 0": z, "log.y": w, "up": y > 0, "on": z > 0})
    assert_allclose(design(f"{response} ~ x", data).rows.y, RESPONSES[response])


def test_arithmetic_on_text_is_refused():
    with pytest.raises(ValueError, match="response 'g' is of the kind text"):
        design("y - g ~ x", DATA)


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ("cost $", "cost %"),
        ("CD4+", "CD4-"),
        ("unit price", "unit_price"),
        ("a b c", "a b"),
        ("yield", "m²"),
        ("it's", 'a "b"'),
        ("scale", "c"),
        ("_vc0", "1"),
    ],
)
def test_odd_names_keep_their_own_state(a, b):
    data = pd.DataFrame({"y": y, a: x, b: 5 + 3 * z})
    terms = [f"scale(`{a}`)", f"scale(`{b}`)", f"np.abs(`{a}` * `{b}`)"]
    fitted = design("y ~ " + " + ".join(terms), data)
    expected = np.column_stack([scaled(x), scaled(z), np.abs(x * (5 + 3 * z))])
    assert fitted.terms[1:] == terms
    assert_allclose(fitted.rows.X[:, 1:], expected)
    assert_allclose(new_rows(fitted, data[:2])[1][:, 1:], expected[:2])


@pytest.mark.parametrize(
    ("name", "right", "terms", "last"),
    [
        ("Intercept", "Intercept", ["Intercept", "`Intercept`"], x),
        ("z:w", "z:w + z:`z:w`", ["Intercept", "z:w", "z:z:w"], z * x),
        ("z:w", "`z:w` + z:w", ["Intercept", "`z:w`", "z:w"], z * w),
        ("log(w)", "`log(w)` + log(w)", ["Intercept", "`log(w)`", "log(w)"], np.log(w)),
        ("C", "C(z > 0) + C", ["Intercept", "C(z > 0)[T.True]", "C"], x),
        ("I", "I(I * 2)", ["Intercept", "I(I * 2)"], 2 * x),
        ("np", "np.abs(np)", ["Intercept", "np.abs(np)"], x.abs()),
        ("scaled", "scaled(scaled)", ["Intercept", "scaled(scaled)"], scaled(x)),
        ("µg", "np.abs(µg)", ["Intercept", "np.abs(μg)"], x.abs()),
        ("a b", "scale(Q('a b'))", ["Intercept", "scale(Q('a b'))"], scaled(x)),
        ("e", "np.exp(`e`)", ["Intercept", "np.exp(`e`)"], np.exp(x)),
    ],
)  # fmt: skip
def test_a_column_named_like_something_else(name, right, terms, last):
    fitted = design(f"y ~ {right}", DATA.assign(**{name: x}))
    assert fitted.terms == terms
    assert_allclose(fitted.rows.X[:, [0, -1]], np.column_stack([x**0, last]))


def test_absorb_keeps_a_column_named_intercept():
    fitted = design("y ~ Intercept + z", DATA.assign(Intercept=x), absorb="firm")
    assert_allclose(fitted.rows.X, DATA[["x", "z"]])


def test_a_setting_named_like_a_transform():
    scale = 4
    assert_allclose(design("y ~ I(x / scale)", DATA).rows.X[:, 1], x / scale)


@pytest.mark.parametrize("right", [".**2", ".^2", ".*.", "x*. - absent"])
def test_a_dot_takes_any_operator(right):
    fitted = design(f"y - w ~ {right}", DATA[["x", "y", "z", "w"]])
    assert fitted.terms == ["Intercept", "x", "z", "x:z"]
    assert_allclose(fitted.rows.X[:, 3], x * z)


def test_a_design_does_not_hold_on_to_the_callers_scope():
    lock = threading.Lock()
    with lock:
        fitted = pickle.loads(pickle.dumps(design("y ~ center(x) + C(g)", DATA)))
    assert_allclose(new_rows(fitted, DATA[:3])[1][:, 1], (x - x.mean())[:3])


def test_a_factor_that_has_no_column_in_a_single_row():
    data = pd.DataFrame({"y": np.arange(12.0) ** 2, "g": [*"abc"] * 4})
    found = design("y ~ pd.get_dummies(g, drop_first=True)", data)
    assert_allclose(found.rows.X[:, 1:], np.column_stack([data.g == "b", data.g == "c"]))
