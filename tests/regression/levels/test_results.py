"""Tables, plots and predictions of levels, from draws of their prior."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_rbetel as rb
from pymc_rbetel.sampling.recording import keep_attributes
from tests.helpers import MOST_ERRORS
from tests.regression.levels.cases import from_the_prior, pupils

DATA, DRAWS = pupils(), 400
FORMULA = "y ~ x + (center(year) | school) + (1 | town:track)"
TERMS = ["1 | school", "center(year) | school", "1 | town:track"]


@pytest.fixture(scope="module")
def fitted():
    narrow = pm.Uniform.dist(1, 2)
    priors = {f"sd({term})": narrow for term in TERMS}
    priors |= dict.fromkeys(["Intercept", "x"], pm.Normal.dist(1, 0.01))
    reg = rb.Regression(FORMULA, DATA, robust=False, priors=priors)
    keep_attributes(idata := from_the_prior(reg, DRAWS), reg.model)
    return reg, idata


def test_the_summary_has_the_spreads(fitted):
    reg, idata = fitted
    table, correlation = reg.summary(idata), "cor(1, center(year) | school)"
    sds = [f"sd({term})" for term in TERMS]
    assert list(table.index) == ["Intercept", "x", *sds[:2], correlation, sds[2]]
    assert table.loc[sds, ["lower", "upper"]].stack().between(1, 2).all()
    assert correlation in reg.report(idata)


def test_the_table_of_levels(fitted):
    reg, idata = fitted
    table = reg.random_effects(idata, prob=0.5)
    assert list(table) == list(reg.summary(idata))
    assert list(table.index.unique("term")) == TERMS
    draws = idata.posterior["random_effects_1"].sel(level_1="3:law")
    assert_allclose(
        table.loc[TERMS[2]].loc["3:law", ["lower", "upper"]], draws.quantile([0.25, 0.75])
    )

    one = rb.Regression("y ~ (1 | town)", DATA, robust=False)
    index = one.random_effects(from_the_prior(one, 10)).index
    pd.testing.assert_index_equal(index, pd.Index([0, 1, 2, 3, 4], name="town"))


def test_the_caterpillars(fitted):
    reg, idata = fitted
    assert [ax.get_title() for ax in reg.plot_random_effects(idata).axes] == TERMS
    (ax,) = reg.plot_random_effects(idata, TERMS[1]).axes
    means = reg.random_effects(idata).loc[TERMS[1], "mean"].sort_values()
    assert [x.get_text() for x in ax.get_yticklabels()] == list(means.index)
    assert_allclose(ax.lines[1].get_xdata(), means)
    with pytest.raises(ValueError, match="no term 'school'"):
        reg.plot_random_effects(idata, "school")


def test_known_levels_have_their_effects(fitted):
    reg, idata = fitted
    beta, effects = reg.summary(idata)["mean"], reg.random_effects(idata)["mean"]
    level, slope = (effects[term][DATA.school].to_numpy() for term in TERMS[:2])
    cell = effects[TERMS[2]][DATA.town.astype(str) + ":" + DATA.track].to_numpy()
    expected = beta["Intercept"] + beta["x"] * DATA.x + level + cell
    own = reg.predict(idata)
    assert_allclose(own["mean"], expected + slope * (DATA.year - DATA.year.mean()))
    new = DATA.iloc[[9, 4]].astype({"town": float, "school": "category"})
    pd.testing.assert_frame_equal(reg.predict(idata, new), own.iloc[[9, 4]])


def test_new_levels_add_their_spread(fitted):
    reg, idata = fitted
    new = pd.DataFrame({"x": 0, "year": [2000, 2006], "school": "new", "town": 9, "track": "law"})
    table = reg.predict(idata, new)
    a, b, correlation, c = idata.posterior["spread"].to_numpy()[0].T
    t = (new.year - DATA.year.mean()).to_numpy()[:, None]
    variance = (a**2 + 2 * correlation * a * b * t + (b * t) ** 2 + c**2).mean(axis=1)
    assert_allclose(table.sd**2, variance, rtol=MOST_ERRORS / np.sqrt(DRAWS))
    assert np.all(np.abs(table["mean"] - 1) < MOST_ERRORS * np.sqrt(variance / DRAWS) / 4)
    pd.testing.assert_frame_equal(reg.predict(idata, new[1:]), table[1:])
    with pytest.raises(ValueError, match=r"lacks the column 'school'.*new level"):
        reg.predict(idata, new.drop(columns="school"))
    with pytest.raises(ValueError, match="'school' is missing"):
        reg.predict(idata, new.assign(school=None))


def test_a_saved_result_suits_the_same_data_in_any_order(fitted, tmp_path):
    reg, idata = fitted
    idata.to_netcdf(tmp_path / "fit.nc")
    opened, backwards = az.from_netcdf(tmp_path / "fit.nc"), sorted(set(DATA.school))[::-1]
    data = DATA[::-1].astype({"school": pd.CategoricalDtype(backwards)})
    other = rb.Regression(FORMULA, data, robust=False)
    pd.testing.assert_frame_equal(other.summary(opened), reg.summary(idata))
    pd.testing.assert_frame_equal(other.predict(opened)[::-1], reg.predict(idata))


@pytest.mark.parametrize(
    ("formula", "data"),
    [
        (FORMULA, DATA.replace({"school": {"s01": "s02", "s02": "s01"}})),
        (FORMULA, DATA.assign(year=DATA.year[::-1].to_numpy())),
        (FORMULA.replace("| school", "|| school"), DATA),
        ("y ~ x", DATA),
    ],
    ids=["labels", "column", "correlation", "no levels"],
)
def test_other_levels_are_refused(fitted, formula, data):
    with pytest.raises(ValueError, match="other data or another model"):
        rb.Regression(formula, data, robust=False).predict(fitted[1])
