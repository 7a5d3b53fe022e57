"""Logits, probits and quantiles with gross errors in a regressor, from the formula on."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_rbetel as rb
from pymc_rbetel import compat
from tests.helpers import QUIET
from tests.regression.cases import assert_agrees, fit, workers

BAD = [f"r{k}" for k in range(12)]


def frames():
    """Return sound data, and the same with codes and slips in x."""
    data = workers(400).rename(lambda k: f"r{k}")
    data["n"], data["k"] = 5, np.random.default_rng(1).binomial(5, 1 / (1 + np.exp(-data.x)))
    spoiled = data.copy()
    spoiled.loc[BAD, "x"] = np.r_[np.full(6, -99), 100 * (3 + data.x[6:12])]
    return data, spoiled


def flagged(idata):
    return set(rb.outlier_table(idata).query("outlier_probability > 0.5").index)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("hired ~ x", {"link": "probit", "weights": "w", "offset": "log_w", "groups": "firm"}),
        ("I(k / n) ~ x", {"link": "logit", "lags": 2}),
        ("k ~ x", {"link": "logit", "trials": "n"}),
        ("hired ~ x", {"link": "log"}),
        ("I(1 + 4 * hired) ~ x", {"absorb": "year"}),
        ("hired ~ x + [educ ~ z + z2]", {}),
        ("y ~ x", {"quantile": 0.3, "weights": "w", "offset": "log_w", "groups": "firm"}),
    ],
)
def test_only_a_model_with_doubted_rows_has_indicators(formula, options):
    data, spoiled = frames()
    sound, reg = (rb.Regression(formula, x, **options) for x in (data, spoiled))
    assert sound.log_odds is None and [rv.name for rv in sound.model.free_RVs] == ["beta"]
    assert "regressors only; no row is flagged" in repr(sound)
    assert_array_equal(data.index[reg.log_odds < 0], BAD)
    assert "s" in reg.model.named_vars and "regressors only; 12 rows flagged" in repr(reg)
    assert "Dispersion" not in repr(reg)


@pytest.mark.parametrize("options", [{"link": "logit"}, {"absorb": "year"}])
def test_results_that_were_fitted_without_the_screen_open_as_they_are(options):
    spoiled, formula = frames()[1], "hired ~ x"
    old, reg = (rb.Regression(formula, spoiled, robust=x, **options) for x in (False, True))
    terms = list(old.model.coords["term"])
    draws = np.random.default_rng(0).normal(0, 0.01, (2, 50, len(terms)))
    beta = ("chain", "draw", "term"), draws, old.model["beta"].tag.attributes
    idata = compat.from_groups(posterior=xr.Dataset({"beta": beta}, {"term": terms}))
    assert_allclose(reg.summary(idata)["mean"], draws.mean(axis=(0, 1)))
    pd.testing.assert_frame_equal(reg.predict(idata), old.predict(idata))
    extra = "Outliers these results keep 12 rows that the screen doubts; fit again "
    now, then = (" ".join(x.report(idata).split()) for x in (reg, old))
    assert extra in now and now.replace(extra, "") == then
    assert "none, so no row is flagged" in repr(old) and reg.log_odds is not None


def test_all_rows_stay_with_a_warning_if_the_others_are_separated():
    data = frames()[0].assign(hired=lambda d: d.x > 0)
    data.loc[BAD[:2], ["x", "hired"]] = 999, False
    with pytest.warns(rb.ScreenWarning, match="'r0', 'r1'.*all rows are kept"):
        assert rb.Regression("hired ~ x", data, link="logit").log_odds is None


def test_a_fit_without_indicators_lists_no_outliers():
    data = frames()[0]
    reg = rb.Regression("y ~ x", data, quantile=0.5)
    idata = fit(reg)
    table = rb.outlier_table(idata)
    assert list(table.index) == list(data.index) and not table.to_numpy().any()
    assert list(idata.posterior.data_vars) == ["beta"] and "no row is flagged" in reg.report(idata)


@pytest.mark.slow
def test_a_quantile_agrees_with_statsmodels_on_the_good_rows():
    spoiled = frames()[1]
    reg = rb.Regression("y ~ x", spoiled, quantile=0.5)
    idata, peer = fit(reg, 1000), smf.quantreg("y ~ x", spoiled.drop(BAD)).fit()
    assert flagged(idata) == set(BAD)
    # A quantile's posterior is rough, and the peer's errors rest on a noisy density.
    assert_agrees(reg, idata, peer.params, peer.bse, shift=1, widest=1.5)


@pytest.mark.slow
def test_trials_agree_with_statsmodels_on_the_good_rows():
    spoiled = frames()[1]
    reg = rb.Regression("k ~ x", spoiled, link="logit", trials="n")
    peer = smf.glm("k + I(n - k) ~ x", spoiled.drop(BAD), family=sm.families.Binomial()).fit()
    idata = fit(reg)
    assert flagged(idata) == set(BAD) and "12 rows flagged, with" in reg.report(idata)
    assert_agrees(reg, idata, peer.params, peer.bse)


def test_a_quantile_with_too_few_groups_runs_and_says_what_that_means():
    with pytest.warns(rb.ModelWarning, match="'region' has 3 for 3.*priors decide"):
        reg = rb.Regression("y ~ x + z", workers(120), quantile=0.5, groups="region")
    with pytest.warns(rb.ModelWarning, match="too few groups"):
        idata = reg.fit(100, tune=100, random_seed=1, **QUIET)
    assert (reg.summary(idata).sd > 0).all()


@pytest.mark.slow
def test_a_sampler_without_indicators_still_runs_and_names_the_rows():
    pytest.importorskip("nutpie")
    reg = rb.Regression("hired ~ x", frames()[1], link="logit")
    with pytest.warns(rb.RBETELWarning) as caught:
        idata = reg.fit(100, tune=100, nuts_sampler="nutpie", **QUIET)
    assert "doubts rows 'r0', 'r1'" in str(caught[0].message)
    assert "these results keep 12 rows" in reg.report(idata)
