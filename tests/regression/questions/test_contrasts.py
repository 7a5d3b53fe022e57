"""Contrasts and ratios, from draws that have a peer's mean and covariance."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import pymc_rbetel as rb
from pymc_rbetel.regression.questions import expressions
from tests.regression.cases import workers
from tests.regression.questions.cases import like, made_up, with_draws

DATA = workers(200)
NAMES = [
    "a",
    "b",
    "a:b",
    "I(a ** 2)",
    "C(g, Treatment('k'))[T.b-1, c]",
    "my x",
    "`Intercept`",
    "Intercept",
]


def weights(text, names=NAMES):
    (found,) = expressions.read(text, names)
    return {names[j]: w for j, w in zip(found.places, found.weights, strict=True)}, found.constant


def test_contrasts_agree_with_statsmodels():
    formula = "y ~ x * C(region) + np.log(w) + I(z ** 2)"
    reg, peer = (
        rb.Regression(formula, DATA, robust=False),
        smf.ols(formula, DATA).fit(cov_type="HC3"),
    )
    texts = [
        "x - 2 * np.log(w)",
        "C(region)[T.south] = C(region)[T.west]",
        "I(z ** 2) + x:C(region)[T.west] = 1",
    ]
    table = reg.contrast(like(reg, peer), [", ".join(texts[:2]), texts[2]])
    theirs = peer.t_test(texts)
    assert list(table.index) == texts
    assert_allclose(table["mean"], theirs.effect - [0, 0, 1])
    assert_allclose(table["sd"], theirs.sd)


@pytest.mark.parametrize(
    ("text", "expected", "constant"),
    [
        ("a:b-a", {"a:b": 1, "a": -1}, 0),
        ("I(a**2) = -1.5", {"I(a ** 2)": 1}, 1.5),
        ("a / -2 - -b * 1e-3", {"a": -0.5, "b": 0.001}, 0),
        ("(`a` + my x) / 2", {"a": 0.5, "my x": 0.5}, 0),
        ('2*C(g,Treatment("k"))[T.b-1, c]', {NAMES[4]: 2}, 0),
        ("`Intercept` - 3 * Intercept", {"`Intercept`": 1, "Intercept": -3}, 0),
    ],
)
def test_names_are_read_as_they_are_printed(text, expected, constant):
    assert weights(text) == (expected, constant)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a + my y", "'my y'.*nearest is 'my x'"),
        ("a - g", r"'g'.*nearest is .C\(g"),
        ("ab", "'ab'.*nearest is 'a:b'"),
        ("a * b", "not linear"),
        ("1 / a", "not linear"),
        ("a ** 2", "not linear"),
        ("exp(a)", "exponentiate=True"),
        ("a = b = 0", "several ="),
        ("a - a", "no term"),
        *((x, "cannot be read") for x in ("", "a +", "a b", "(a", "a / 0", "(a, b)")),
        ([[1, 0]], "must be text"),
    ],
)
def test_bad_expressions_are_refused(text, message):
    with pytest.raises(ValueError, match=message):
        expressions.read(text, NAMES)


def test_a_name_that_looks_like_arithmetic_needs_backticks():
    names = ["a", "b", "a-b"]
    with pytest.raises(ValueError, match="two ways"):
        weights("a-b", names)
    assert weights("`a-b` + `a`-`b`", names)[0] == {"a-b": 1, "a": 1, "b": -1}


@pytest.mark.parametrize(
    ("response", "link", "base"),
    [
        ("hired", "logit", np.e),
        ("np.log10(w)", "identity", 10),
        ("log(w) - log(year)", "identity", np.e),
    ],
)
def test_ratios_are_those_of_a_lognormal(response, link, base):
    reg = rb.Regression(f"{response} ~ x", DATA, link=link, robust=False)
    normal = stats.norm.ppf((np.random.default_rng(0).permutation(4000) + 0.5) / 4000)
    idata = with_draws(reg, np.c_[800 + normal, 0.5 + 0.2 * normal])
    truth = stats.lognorm(0.2 * np.log(base), scale=base**0.5)
    table = reg.summary(idata, exponentiate=True)
    assert_allclose(table.loc["x"][:4], [truth.mean(), truth.std(), *truth.interval(0.95)], 0.005)
    assert np.isposinf(table.loc["Intercept"][:4]).all()
    assert_allclose(reg.contrast(idata, "x", exponentiate=True), table.loc[["x"]])


def test_spreads_are_not_exponentiated():
    reg, idata = made_up("visits ~ x + (1 | firm)", DATA, link="log")
    plain, ratios = reg.summary(idata), reg.summary(idata, exponentiate=True)
    assert_allclose(ratios.lower, [*np.exp(plain.lower[:2]), plain.lower["sd(1 | firm)"]])
    assert_allclose(reg.contrast(idata, "2 * sd(1|firm)").sd, 2 * plain.sd["sd(1 | firm)"])


@pytest.mark.parametrize(
    ("response", "link"), [("hired", "probit"), ("y", "identity"), ("100 * log(w)", "identity")]
)
def test_what_is_no_ratio_is_refused(response, link):
    reg, idata = made_up(f"{response} ~ x", DATA, link=link)
    with pytest.raises(ValueError, match="gives no ratio"):
        reg.summary(idata, exponentiate=True)
