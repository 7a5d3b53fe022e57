"""Data as users hold it give the clean result, and bad input names its cause."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import statsmodels.api as sm

import pymc_rbetel as rb
from tests.regression.cases import assert_agrees, fit, log_density_near, workers

DATA = workers(200)
FORMULA, BETA = "y ~ x + region + union + I(year - 2005)", [1, 1, 0.1, 0, 0.5, 0.02]


def changed(**columns):
    return DATA.assign(**columns)


def with_entry(column, value, row=3):
    return changed(
        **{column: DATA[column].astype(object).mask(DATA.index == row, value).infer_objects()}
    )


FORMS = {
    "object text": changed(region=DATA.region.astype(object)),
    "string text": changed(region=DATA.region.astype("string")),
    "unused levels": changed(
        region=pd.Categorical(DATA.region, ["east", "north", "south", "west", "x"])
    ),
    "nullable": DATA.convert_dtypes(),
    "objects": DATA.astype(object),
    "small integers": changed(year=DATA.year.astype(np.int16), union=DATA.union.astype(np.int8)),
    "decimals": changed(x=DATA.x.map(decimal.Decimal)),
    "shuffled index": DATA.set_axis(np.random.default_rng(0).permutation(200)),
    "repeated index": DATA.set_index("firm", drop=False),
    "date index": DATA.set_axis(pd.date_range("2020", periods=200)),
    "gaps elsewhere": changed(z=np.nan, note=None),
    "dict": DATA.to_dict("list"),
    "polars": pl.DataFrame(DATA.to_dict("list")),
    "polars categories": pl.DataFrame(
        DATA.to_dict("list"), schema_overrides={"region": pl.Categorical}
    ),
    "polars enum, lazy": pl.LazyFrame(
        DATA.to_dict("list"), schema_overrides={"region": pl.Enum(["north", "south", "west", "x"])}
    ),
}


@pytest.fixture(scope="module")
def clean():
    return log_density_near(rb.Regression(FORMULA, DATA, groups="firm"), BETA)[0]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_model(form, clean):
    reg = rb.Regression(FORMULA, FORMS[form], groups="firm")
    terms = ("Intercept", "x", "region[T.south]", "region[T.west]", "union", "I(year - 2005)")
    assert reg.model.coords["term"] == terms
    assert log_density_near(reg, BETA)[0] == pytest.approx(clean, abs=1e-6)


@pytest.mark.parametrize(
    "formula",
    [
        "`log wage` ~ `my x` + C(`home region`) + union + I(year - 2005)",
        "Q('log wage') ~ I(`my x`) + `home region` + union + since(year)",
        "`log wage` ~ `my x` + `home region` + union + I(year - base)",
    ],
)
def test_names_with_spaces_and_the_callers_own_functions(formula, clean):
    base = 2005

    def since(year):
        return year - base

    data = DATA.rename(columns={"y": "log wage", "x": "my x", "region": "home region"})
    reg = rb.Regression(formula, data, groups="firm")
    assert log_density_near(reg, BETA)[0] == pytest.approx(clean, abs=1e-6)


def test_a_dot_is_every_other_column():
    reg = rb.Regression(
        "y ~ . - z", DATA[["x", "y", "z", "w", "firm"]], groups="firm", robust=False
    )
    assert reg.model.coords["term"] == ("Intercept", "x", "w")


@pytest.mark.parametrize(("y_unit", "x_unit"), [(1e-8, 1e8), (1e8, 1e-8)])
def test_a_year_and_its_square_in_extreme_units(y_unit, x_unit):
    data = workers().assign(rare=lambda d: d.index < 20)
    data["y"] += 0.05 * (data.year - 2005) ** 2
    t = data.year - 2005.0
    theirs = sm.OLS(data.y, np.column_stack([t**0, t, t**2, data.x, data.rare])).fit(cov_type="HC0")
    back = np.diag([1, 1, 1, 1 / x_unit, 1.0])
    back[0, 1:3], back[1, 2] = (-2005, 2005**2), -2 * 2005
    coef, se = (
        back @ theirs.params,
        np.sqrt(np.diag(back @ np.asarray(theirs.cov_params()) @ back.T)),
    )
    data = data.assign(y=data.y * y_unit, x=data.x * x_unit)
    reg = rb.Regression("y ~ year + I(year**2) + x + rare", data)
    assert_agrees(reg, fit(reg), y_unit * coef, y_unit * se)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"link": "log"}, {"link": "logit"}, {"quantile": 0.75}])
def test_a_year_and_its_square_beside_a_link_or_a_quantile(options):
    response, data = {"logit": "hired", "log": "visits", None: "y"}[options.get("link")], workers()
    squares = []
    for year in ("year", "(year - 2005)"):
        reg = rb.Regression(f"{response} ~ I({year}**2) + I({year}) + I(x * 1e8)", data, **options)
        squares.append(reg.summary(fit(reg)).iloc[1])
    raw, centred = squares
    error = np.hypot(*(row.sd / np.sqrt(row.ess_bulk) for row in squares))
    assert abs(raw["mean"] - centred["mean"]) < 4.5 * error and raw.ess_bulk > 200


def test_a_boolean_response_is_not_screened():
    for link in ("identity", "logit"):
        reg = rb.Regression("hired ~ x", DATA.convert_dtypes(), link=link)
        same = rb.Regression("hired ~ x", changed(hired=1.0 * DATA.hired), link=link, robust=False)
        assert (
            log_density_near(reg, [0.2, 0.3])[0] == log_density_near(same, [0.2, 0.3])[0] > -np.inf
        )


@pytest.mark.parametrize("robust", [False, True])
def test_groups_of_one_row_under_absorb_change_nothing(robust):
    data = workers()
    lone = data[:100].assign(
        firm=np.arange(1000, 1100), y=np.random.default_rng(0).normal(size=100) * 3
    )
    tables = []
    for rows in (data, pd.concat([lone, data])):
        reg = rb.Regression("y ~ x", rows, absorb="firm", robust=robust)
        tables.append(reg.summary(fit(reg)).loc["x"])
    error = np.hypot(*(row.sd / np.sqrt(row.ess_bulk) for row in tables))
    assert abs(tables[0]["mean"] - tables[1]["mean"]) < 4.5 * error
    assert tables[0].sd == pytest.approx(tables[1].sd, rel=0.2)


def test_dropna_reports_and_gives_the_model_of_the_other_rows():
    data = changed(x=DATA.x.mask(DATA.index < 3), w=DATA.w.mask(DATA.index == 7, 0))
    data = data.assign(
        region=data.region.mask(data.index == 7, "east"), firm=data.firm.mask(data.index == 9)
    )
    formula = "y ~ center(x) + np.log(w) + region"
    with pytest.warns(UserWarning, match=r"drops 5 of 200 rows.*'x', 'firm', 'np.log\(w\)'"):
        reg = rb.Regression(formula, data, groups="firm", dropna=True)
    same = rb.Regression(formula, data.drop([0, 1, 2, 7, 9]), groups="firm", dropna=True)
    assert log_density_near(reg, [1, 1, 0, 0, 0])[0] == log_density_near(same, [1, 1, 0, 0, 0])[0]
    assert "195 used, 5 dropped" in repr(reg)


def test_a_lag_does_not_reach_across_a_dropped_row():
    data = with_entry("x", np.nan, 50)
    with pytest.warns(UserWarning, match="drops 3 of 200"):
        reg = rb.Regression("y ~ lag(x)", data, dropna=True)
    same = rb.Regression("y ~ before", data.assign(before=data.x.shift()).drop([0, 50, 51]))
    assert log_density_near(reg, [1, 0])[0] == log_density_near(same, [1, 0])[0]


BAD = [
    ("y ~ regoin", DATA, {}, "'regoin'.*nearest name is 'region'"),
    ("np.log(wgae) ~ x", DATA, {}, "'wgae'.*nearest name is 'wage'"),
    ("y ~ my_x", DATA.rename(columns={"x": "my x"}), {}, "'my x'.*backticks"),
    ("y ~ x", DATA, {"groups": "frim"}, "groups names the column 'frim'.*'firm'"),
    ("y ~ x", DATA.set_index("firm"), {"absorb": "firm"}, "reset_index"),
    ("y ~ x", DATA, {"weights": DATA.w}, "weights takes the name of a column"),
    ("y ~ x", DATA, {"groups": ["firm", "year"]}, "two ways"),
    ("y ~ x", DATA.rename(columns={"z": "x"}), {}, "several columns named 'x'"),
    ("y ~ x", DATA.to_numpy(), {}, "Pass a pandas or polars DataFrame"),
    ("y ~ x", DATA[:0], {}, "no rows"),
    ("y ~ sqroot(w)", DATA, {}, "calls 'sqroot'"),
    ("y + x", DATA, {}, "lacks a part"),
    ("y ~ x + [educ]", DATA, {}, "lacks a part"),
    ("y ~ x + (z", DATA, {}, "cannot be read"),
    ("y ~ x | firm", DATA, {}, "absorb="),
    ("poly(y, 2) ~ x", DATA, {}, "makes 2 columns"),
    ("y ~ x", changed(x=DATA.x.astype(str)), {}, "'x' holds numbers stored as text.*to_numeric"),
    ("y ~ x", changed(x=with_entry("x", "n/a").x.astype(str)), {}, "stored as text.*'n/a'"),
    ("y ~ np.log(w)", changed(w=DATA.w.astype(str)), {}, "'w' holds numbers stored as text"),
    ("y ~ x", changed(y=DATA.y.astype(str)), {}, "'y' holds numbers stored as text"),
    ("y ~ x", changed(w=DATA.w.astype(str)), {"weights": "w"}, "'w' holds numbers stored as text"),
    ("region ~ x", DATA, {"link": "logit"}, "response 'region' is of the kind text"),
    ("y ~ day", changed(day=pd.date_range("2020", periods=200)), {}, "'day' holds dates"),
    ("y ~ x", with_entry("x", np.nan), {}, "'x' is missing or infinite in row 3.*dropna=True"),
    ("y ~ x", with_entry("y", np.inf), {}, "'y' is missing or infinite in row 3"),
    ("y ~ region", with_entry("region", None), {}, "'region' is missing"),
    ("y ~ x", with_entry("firm", None), {"groups": "firm"}, "'firm' is missing"),
    ("y ~ x", pl.DataFrame({"y": [1.0, 2, 3], "x": [1, None, 2]}), {}, "'x' is missing"),
    ("np.log(w) ~ x", with_entry("w", 0), {}, r"'np.log\(w\)' is missing or infinite in row 3"),
    ("y ~ np.sqrt(x)", DATA, {}, r"'np.sqrt\(x\)' is missing.*dropna=True"),
    ("y ~ x", changed(x=np.nan), {"dropna": True}, "'x' is missing or infinite in every row"),
    ("y ~ x + z + both", changed(both=DATA.x - DATA.z), {}, "collinear: 'both'.*'x', 'z'.*Drop"),
    ("y ~ x + I(firm**2)", DATA, {"absorb": "firm"}, r"absorb removes the term 'I\(firm \*\* 2\)'"),
    ("y ~ x + I(x + firm)", DATA, {"absorb": "firm"}, "absorb leaves are collinear"),
    ("y ~ 1", DATA, {"absorb": "firm"}, "no coefficient"),
    ("y ~ x + region", with_entry("region", "x"), {}, r"'region\[T.x\]'.*category of 1 row"),
    ("y ~ x", changed(y=1.0), {}, "one value in every row"),
    ("y ~ x", changed(firm=1), {"groups": "firm"}, "one group"),
    ("y ~ x", DATA[:6], {}, "too few.*robust=False"),
    ("y ~ [educ + x ~ z]", DATA, {}, "too few instruments: 1 for.*'educ', 'x'"),
    ("y ~ z + [educ ~ z]", DATA, {}, "too few instruments: 0"),
    ("y ~ educ + [educ ~ z]", DATA, {}, "'educ' is both endogenous and exogenous"),
    ("y ~ [educ ~ z + I(2 * z)]", DATA, {}, "instruments are collinear"),
    ("visits ~ x", DATA, {"link": "logit"}, r"'visits' lies outside \[0, 1\]"),
    ("hired ~ x + z", changed(hired=DATA.x > 0), {"link": "logit"}, "perfect separation.*'x'"),
    (
        "hired ~ x + union",
        changed(hired=DATA.hired | DATA.union),
        {"link": "logit"},
        "term 'union'",
    ),
    (
        "visits ~ x + union",
        changed(visits=DATA.visits * ~DATA.union),
        {"link": "log"},
        "term 'union'",
    ),
    ("visits ~ x", with_entry("visits", -9), {"link": "log"}, "'visits' is negative in row 3"),
    ("y ~ x", with_entry("w", -1), {"weights": "w"}, "'w' are negative in row 3"),
    ("y ~ x", DATA, {"priors": {"X": pm.Normal.dist()}}, "term 'X'.*'x'"),
    ("y ~ x", DATA, {"priors": {"x": (0, 1)}}, r"'x' must be one continuous distribution"),
    ("y ~ x", DATA, {"priors": {"x": pm.Poisson.dist(1)}}, "continuous"),
    ("y ~ x", DATA, {"link": "cloglog"}, "Unknown link"),
    ("y ~ x", DATA, {"quantile": 50}, "quantile must be one number between 0 and 1"),
    ("y ~ x", DATA, {"lags": 1.5}, "whole number"),
    ("y ~ x", DATA, {"lags": 2, "groups": "firm"}, "groups and lags do not combine"),
    ("y ~ x", DATA, {"lags": 2, "absorb": "firm"}, "absorb and lags do not combine"),
    ("visits ~ x", DATA, {"link": "log", "quantile": 0.5}, "do not combine"),
    ("visits ~ x", DATA, {"link": "log", "absorb": "firm"}, r"do not combine.*C\(firm\)"),
    ("y ~ x", DATA, {"quantile": 0.5, "absorb": "firm"}, "do not combine"),
    ("visits ~ [educ ~ z]", DATA, {"link": "log"}, "do not combine"),
]


@pytest.mark.parametrize(("formula", "data", "options", "message"), BAD, ids=[x[-1] for x in BAD])
def test_bad_input(formula, data, options, message):
    with pytest.raises(ValueError, match=message):
        rb.Regression(formula, data, **options)
