"""R's spellings work, or the error gives ours. What it gives makes R's columns."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import pymc_rbetel as rb
from pymc_rbetel.regression.formula import habits
from pymc_rbetel.regression.new_rows import new_rows
from tests.helpers import DATA
from tests.regression.formula.cases import design

ROWS = pd.read_csv(DATA / "r_columns.csv", header=None, index_col=0, dtype=str)
IS_DATA = ROWS.index.str.startswith("data:")
R = ROWS[~IS_DATA].astype(float)
df = pd.read_csv(io.StringIO(ROWS[IS_DATA].T.to_csv(index=False).replace("data:", "")))
df = df.assign(y=np.sin(np.arange(24)), n=df.k + 2)

# These have another basis for R's span.
SPAN_ONLY = ("interaction", "ns(")

pytestmark = pytest.mark.filterwarnings("error::pymc_rbetel.UsageWarning")


def error_of(formula, data=df, **options):
    with pytest.raises(ValueError) as caught:
        design(formula, data, **options)
    return str(caught.value)


def followed(term, steps=2):
    """Evaluate a term, and do as the error says if there is one."""
    try:
        return design(f"y ~ {term}", df)
    except ValueError as error:
        text = str(error)
    assert steps, text
    if found := re.search(r"We have no (.+?)\. Write (.+)\.$", text):
        theirs, ours = found.groups()
    else:
        ours, theirs = re.search(r"Write (.+?) for (.+?)\.(?: [A-Z]|$)", text).groups()
    if term == "ns(k, 3)":
        ours = ours.replace("df=3", re.search(r"need (knots=.+) in place of df", text)[1])
    return followed(term.replace(theirs, ours), steps - 1)


def assert_same_span(ours, theirs):
    theirs = np.column_stack([np.ones(len(ours)), theirs])
    assert ours.shape[1] == np.linalg.matrix_rank(theirs, 1e-6)
    assert_allclose(ours @ np.linalg.lstsq(ours, theirs)[0], theirs, atol=1e-7)


@pytest.mark.parametrize("term", R.index.unique())
def test_a_term_or_its_hint_gives_the_columns_of_r(term):
    fitted, theirs = followed(term), R.loc[[term]].to_numpy().T
    assert_same_span(fitted.rows.X, theirs)
    if not any(x in term for x in SPAN_ONLY):
        assert_allclose(fitted.rows.X[:, 1:], theirs, atol=1e-7)
    if term != "cut(x, 3)":  # its limits come from the sample
        assert_allclose(new_rows(fitted, df[:3]).X, fitted.rows.X[:3], atol=1e-12)


ADVICE = {
    "y ~ x + offset(w)": "pass offset='w'",
    "y ~ x + offset(log(Sepal.Length))": "add log(`Sepal.Length`) to data, and pass its name",
    "y ~ x + cluster(g)": "pass groups='g'",
    "y ~ x + Error(g)": "write (1 | g)",
    "y ~ i(g)": "Write C(g) for",
    "cbind(k, n - k) ~ x": "Write k as the response, and pass link='logit' and trials='n'",
    "cbind(k, n) ~ x": "Add the totals k + n to data",
    "Surv(w, b) ~ x": "such as w need pm.Censored",
    "y ~ s(x, k=5)": "write cr(x, df=4, constraints='center'). That leaves out the other",
    "factor(b) ~ x": "Write b for factor(b)",
    "sqrt(w) ~ x": "Write np.sqrt(w) for",
    "I(k^2) ~ x": "Write I(k ** 2) for",
    "df$y ~ df$x": "Write y for df$y",
    "y ~ df.x": "Write x for df.x",
    "y ~ x + (1 | factor(k))": "Write C(k) for",
    "y ~ factor(g) * sqrt(w)": "Write C(g) for factor(g). Write np.sqrt(w) for sqrt(w).",
    "y ~ I(typo^2)": "names the column 'typo'",
    "y ~ nonsense(x)": "calls 'nonsense', which is not defined",
}


@pytest.mark.parametrize("formula", ADVICE)
def test_advice_has_the_users_own_names(formula):
    assert ADVICE[formula] in error_of(formula)


def test_every_function_in_the_table_is_tried():
    tried = " ".join([*R.index, *ADVICE])
    for habit in habits.CALLS:
        assert re.search(rf"(?<![\w.]){habit.theirs.partition('(')[0]}\(", tried), habit


def test_a_reference_level_is_found_in_polars():
    data = pl.DataFrame({"y": df.y.tolist(), "g": df.g.tolist()})
    assert "C(g, Treatment('c'))" in error_of("y ~ relevel(g, ref=3)", data)


@pytest.mark.parametrize(
    ("theirs", "ours", "absorb"),
    [
        ("y ~ x | g", "y ~ x", "'g'"),
        ("y ~ x + I(z + 1) | g + h", "y ~ x + I(z + 1)", "['g', 'h']"),
        ("y ~ x | g | z ~ w + k", "y ~ x + [z ~ w + k]", "'g'"),
        ("y ~ 1 | z ~ w", "y ~ 1 + [z ~ w]", None),
        ("y ~ z + x | x + w", "y ~ x + [z ~ w]", None),
        ("y ~ z + x - 1 | x + w - 1", "y ~ x - 1 + [z ~ w]", None),
        ("y ~ z + x | . - z + w", "y ~ x + [z ~ w]", None),
        ("y ~ x | z | w", "y ~ x + [z ~ w]", None),
    ],
)
def test_the_bars_of_fixest_and_ivreg(theirs, ours, absorb):
    text = error_of(theirs)
    assert f"Write {ours!r}" in text
    assert f"absorb={absorb}." in text if absorb else "absorb" not in text
    for formula in re.findall("'(y ~ .+?)'", text):
        design(formula, df)


def test_the_users_own_names_win():
    def factor(values):
        return 2 * values

    def ns(values, power):
        raise RuntimeError("mine")

    pi = 3
    fitted = design(
        "y ~ factor(x) + I(T * pi) + s + offset", df.assign(T=df.z, s=df.w, offset=df.k)
    )
    assert_allclose(fitted.rows.X[:, 1:], np.column_stack([2 * df.x, pi * df.z, df.w, df.k]))
    with pytest.raises(ValueError, match=r"mine$"):
        design("y ~ ns(x, 3)", df)


def test_a_variable_that_is_no_function_leaves_the_hint():
    c = 3  # noqa: F841
    with pytest.raises(ValueError, match=r"Write bs\(x, knots=\[0\], degree=c\)"):
        design("y ~ bs(x, knots=c(0), degree=c)", df)


@pytest.mark.parametrize(
    "right",
    ["C(k):x + I(k^2)", "I(k.astype(int)^2)", "I((x > 0)^2)", "k.map(lambda v: int(v)^2)", "{2^b}"],
)
def test_numbers_never_get_an_exclusive_or(right):
    assert "power is **" in error_of(f"y ~ {right}")


def test_booleans_keep_their_exclusive_or():
    data = df.assign(b=df.b.astype("boolean").mask(df.index == 0))
    with pytest.warns(rb.DataWarning):
        fitted = design("y ~ I(b ^ (x > 0))", data, dropna=True)
    assert_allclose(fitted.rows.X[:, 1], (df.b != (df.x > 0))[1:])


def test_a_dotted_column_is_not_taken_for_an_attribute():
    data = df.assign(**{"x.size": df.w, "x.mean": df.w})
    assert "Write I(z / `x.size`)" in error_of("y ~ I(z / x.size)", data)
    assert_allclose(design("y ~ I(z - x.mean())", data).rows.X[:, 1], df.z - df.x.mean())


@pytest.mark.parametrize(
    ("right", "words"),
    [
        ("x + x^2", "is only x, as a power in a formula makes interactions"),
        ("log(w)**3", "write I(log(w)**3)"),
        ("(Sepal.Length - 1)^2", "write I((`Sepal.Length`-1)**2)"),
        ("x^2 + [z ~ w]", "write I(x**2)"),
        ("x %in% g", "also adds g."),
        ("I(x > 0 & b)", "Write I((x > 0) & b)"),
    ],
)
def test_terms_that_run_but_mislead_warn_once(right, words):
    with warnings.catch_warnings(record=True, action="always") as caught:
        design(f"y ~ {right}", df)
    assert [(x.category, words in str(x.message)) for x in caught] == [(rb.UsageWarning, True)]


@pytest.mark.parametrize("right", [".^2", "(x + z)^2", "g/x", "I((b & (x > 0)) == (z > 0))"])
def test_sound_terms_do_not(right):
    design(f"y ~ {right}", df[["y", "x", "z", "g", "b"]].drop(columns=["g"] * ("." in right)))


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"family": "binomial"}, TypeError, "link='logit'"),
        ({"family": sm.families.Poisson()}, TypeError, "Pass link='log'"),
        ({"family": sm.families.Gaussian}, TypeError, "Pass link='identity'."),
        ({"family": "tobit"}, TypeError, "link='identity', 'log'"),
        ({"link": "binomial"}, ValueError, "takes link='logit'"),
        ({"link": "quasipoisson"}, ValueError, "takes link='log'"),
        ({"link": "cloglog"}, ValueError, "rb.robustify"),
        ({"tau": 0.9}, TypeError, "quantile=0.9"),
        ({"subset": df.b}, TypeError, "data[keep]"),
        ({"cluster": "~g"}, TypeError, "groups='g'"),
        ({"cluster": df.h}, TypeError, "groups='h'"),
        ({"cov_type": "HC3"}, TypeError, "lags="),
        ({"nonsense": 1}, TypeError, "unexpected keyword"),
    ],
)
def test_arguments(options, kind, words):
    with pytest.raises(kind, match=re.escape(words)):
        rb.Regression("y ~ x", df, **options)
