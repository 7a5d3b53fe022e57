"""The regulariser, groups and lags, against a general optimiser on explicit sums."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_rbetel as rb
from tests import oracle
from tests.likelihood.test_op import MODES

RNG = np.random.default_rng(0)
G = RNG.normal(size=(22, 2)) + np.array([0.2, -0.1])
GROUPS = RNG.permutation(np.repeat(np.arange(9), [1, 1, 2, 2, 2, 3, 3, 3, 5])) * 1000 - 7
S = ((GROUPS != 1993) & (np.arange(22) // 3 != 4)).astype("int8")  # empties a group and a window
PSEUDO = rb.Regularizer([[1.5, 0.4], [0.4, 0.7]], 2.5, [0.3, -0.2])
FORMS = {
    "regularised": {"regularize": PSEUDO},
    "groups": {"groups": GROUPS},
    "lags": {"lags": 2},
    "groups, regularised": {"groups": GROUPS, "regularize": PSEUDO},
    "lags, regularised": {"lags": 4, "regularize": PSEUDO},
}
FAST = {"mode": "FAST_COMPILE"}


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("shift", [0, 5])
def test_value_and_gradient_inside_and_outside_the_hull(name, masked, shift):
    form, s, g = FORMS[name], S if masked else np.ones(22, "int8"), pt.dmatrix()
    value = rb.log_etel(g, s if masked else None, **form)
    given = np.where(s[:, None], G + shift, np.nan)
    log_ratio, gradient = pytensor.function([g], [value, pt.grad(value, g)], **FAST)(given)
    expected = oracle.general_etel(G + shift, s, **form)
    assert np.isfinite(expected) == (shift == 0 or "regularize" in form)
    assert_allclose([log_ratio, rb.solve_etel(given, s, **form).log_ratio], expected, atol=1e-9)
    if np.isfinite(expected):
        slopes = oracle.finite_differences(lambda g: oracle.general_etel(g, s, **form), G + shift)
        assert_allclose(gradient, slopes, rtol=0, atol=1e-6)


@pytest.mark.parametrize("mode", MODES)
def test_each_back_end_follows_set_data(mode):
    with pm.Model() as model:
        pseudo = rb.Regularizer(pm.Data("cov", np.eye(2)), pm.Data("tau", 1.0), PSEUDO.mean)
        g = pt.dmatrix()
        terms = [
            rb.log_etel(g, S, groups=pm.Data("groups", np.arange(22)), regularize=pseudo),
            rb.log_etel(g, lags=3),
        ]
    function = pytensor.function([g], [sum(terms), pt.grad(sum(terms), g)], mode=mode)
    function(G)
    pm.set_data({"cov": PSEUDO.cov, "tau": PSEUDO.tau, "groups": GROUPS}, model=model)

    def expected(g):
        first = oracle.general_etel(g, S, groups=GROUPS, regularize=PSEUDO)
        return first + oracle.general_etel(g, np.ones(22, bool), lags=3)

    value, gradient = function(G)
    assert value == pytest.approx(expected(G), abs=1e-9)
    assert_allclose(gradient, oracle.finite_differences(expected, G), rtol=0, atol=1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_a_definite_regulariser_is_finite_everywhere_and_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n, d = rng.choice([1, 3, 30, 600]), rng.choice([1, 2, 5, 12])
    g = rng.standard_t(4, size=(n, d)) + rng.normal(size=d) * 10 ** rng.uniform(-1, 2.5)
    root, tau, mean = (
        rng.normal(size=(d + 2, d)),
        10 ** rng.uniform(-1, 1.5),
        rng.normal(size=d) / 2,
    )
    expected = oracle.regularised(g, root.T @ root, tau, mean)
    for units in (np.ones(d), 10.0 ** rng.choice([-100, -8, 8, 100], d)):
        pseudo = rb.Regularizer((root * units).T @ (root * units), tau, mean * units)
        result = rb.solve_etel(g * units, regularize=pseudo)
        assert result.log_ratio == pytest.approx(expected, rel=1e-8, abs=1e-8)


def test_a_singular_cov_leaves_a_hull_in_its_other_directions():
    mix = np.array([[1, 0.5], [-0.3, 2]])
    pseudo = rb.Regularizer(mix.T @ np.diag([1.0, 0]) @ mix)
    g = (G + np.array([6, 0])) @ mix
    expected = oracle.regularised(g, pseudo.cov, 1.0, np.zeros(2))
    assert rb.solve_etel(g, regularize=pseudo).log_ratio == pytest.approx(expected)
    assert rb.solve_etel((G + np.array([0, 6])) @ mix, regularize=pseudo).status == "infeasible"


def test_groups_of_one_and_no_lags_change_nothing():
    expected = rb.solve_etel(G, S).log_ratio
    for form in ({"groups": np.arange(22)[::-1]}, {"lags": 0}):
        assert rb.solve_etel(G, S, **form).log_ratio == expected
        assert rb.log_etel(G, S, **form).eval(**FAST) == expected


@pytest.mark.parametrize(
    "labels",
    [
        GROUPS.tolist(),
        GROUPS / 7,
        GROUPS.astype(str),
        GROUPS.astype("datetime64[D]"),
        GROUPS[:, None],
        pd.Categorical(GROUPS, categories=[5, *np.unique(GROUPS)]),
        pd.Series(GROUPS, dtype="Int64"),
        pd.Index(GROUPS.astype(str)),
        pd.Series(pd.to_datetime(GROUPS, unit="D", utc=True)),
        [str(x) if x % 2000 < 1000 else x for x in GROUPS.tolist()],
    ],
)
def test_labels_of_any_kind(labels):
    expected = oracle.general_etel(G, S, groups=GROUPS)
    assert rb.solve_etel(G, S, groups=labels).log_ratio == pytest.approx(expected)


@pytest.mark.parametrize("name", ["groups", "lags"])
def test_the_rows_weights_meet_the_conditions(name):
    weights = rb.solve_etel(G, S, **FORMS[name]).weights
    assert_allclose(np.r_[weights @ G, weights.sum(), weights @ (1 - S)], [0, 0, 1, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ({"groups": np.where(np.arange(22) == 3, np.nan, GROUPS)}, "missing label in row 3"),
        ({"groups": [None, *GROUPS.astype(str)[1:]]}, "missing label in row 0"),
        ({"groups": np.ma.masked_equal(GROUPS, -7)}, "missing label"),
        ({"groups": GROUPS[1:]}, "22 rows and groups has 21"),
        ({"groups": np.c_[GROUPS, GROUPS]}, "two ways"),
        ({"groups": pd.Series(GROUPS, np.arange(22)[::-1])}, "indexes .* disagree"),
        ({"groups": np.arange(22) % 2}, "2 groups and 2 conditions.*regularize"),
        ({"lags": -1}, "whole number"),
        ({"lags": 1.5}, "whole number"),
        ({"lags": np.nan}, "whole number"),
        ({"lags": 12}, "too long"),
        ({"lags": 2, "groups": GROUPS}, "do not combine"),
        ({"regularize": True}, r"rb\.Regularizer"),
        ({"regularize": rb.Regularizer(np.eye(3))}, "3 by 3, but g has 2"),
    ],
)
def test_bad_forms(form, message):
    with pytest.raises(ValueError, match=message):
        rb.solve_etel(pd.DataFrame(G), **form)
    with pm.Model(), pytest.raises(ValueError, match=message):
        g = rb.moments.location(pd.Series(G[:, 0]), pm.Normal("mu"), "symmetry")
        rb.RBETEL("s", g, 0.9, **form)


@pytest.mark.parametrize("lags", [1, 7, 8, 32, 33, 60])
def test_short_and_long_windows(lags):
    rng = np.random.default_rng(lags)
    g, s = rng.normal(size=(403, 5)), rng.random(403) < 0.9
    s[100:180] = False
    g[~s] = np.nan
    regularize = rb.Regularizer(np.eye(5))
    ours = rb.solve_etel(g, s, lags=lags, regularize=regularize).log_ratio
    assert ours == pytest.approx(
        oracle.general_etel(g, s, lags=lags, regularize=regularize), abs=1e-7
    )
