"""Fits with levels, against statsmodels and quadrature."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats

import pymc_rbetel as rb
from pymc_rbetel.regression.levels import stored
from tests.regression.cases import assert_agrees, fit
from tests.regression.levels.cases import pupils

pytestmark = pytest.mark.slow


def test_slopes_in_calendar_years_beside_gross_errors(monkeypatch):
    monkeypatch.setattr(stored, "_MOST_BYTES", 1000)  # as if the model were very large
    data = pupils(600, 40)
    wrong = data.pupil % 33 == 0
    spoiled = data.assign(y=data.y * np.where(wrong, 100, 1))
    reg = rb.Regression("y ~ x + year + (year | school)", spoiled)
    idata = fit(reg, compute_convergence_checks=True)
    assert not idata.sample_stats["diverging"].any()
    assert not {"s", "raw_0_z_0"} & set(idata.posterior.data_vars)
    assert set(rb.outlier_table(idata).index[: wrong.sum()]) == set(data.index[wrong])

    clean = data[~wrong].assign(t=data.year - 2005)
    theirs = smf.mixedlm("y ~ x + t", clean, groups="school", re_formula="t").fit()
    shift, table = np.array([[1, 0, -2005], [0, 1, 0], [0, 0, 1]]), reg.summary(idata)
    se = np.sqrt(np.diag(shift @ theirs.cov_params().to_numpy()[:3, :3] @ shift.T))
    assert np.all(np.abs(table["mean"][:3] - shift @ theirs.fe_params) < 0.5 * se)
    assert np.all(np.abs(np.log(table.sd[:3] / se)) < np.log(1.25))
    cells = shift[::2, ::2] @ theirs.cov_re.to_numpy() @ shift[::2, ::2].T
    sds = np.sqrt(np.diag(cells))
    spreads = np.r_[sds, cells[0, 1] / sds.prod()]
    assert np.all((table.lower[3:] < spreads) & (spreads < table.upper[3:]))
    assert table.ess_bulk.min() > 300

    slopes = reg.random_effects(idata).loc["year | school"]
    modes = np.array([theirs.random_effects[school]["t"] for school in slopes.index])
    assert np.sqrt(np.mean(((slopes["mean"] - modes) / slopes.sd) ** 2)) < 0.35


def test_trials_against_quadrature():
    data, prior_sd = pupils(150, 50), 2.0
    priors = {"Intercept": pm.Normal.dist(0, 2), "sd(1 | school)": pm.HalfNormal.dist(prior_sd)}
    reg = rb.Regression("wins ~ (1 | school)", data, link="logit", trials="tries", priors=priors)
    table = reg.summary(idata := fit(reg))
    assert "raw_0_z_0" in idata.posterior

    wins, tries = data.groupby("school")[["wins", "tries"]].sum().to_numpy().T
    mean, sd = np.meshgrid(np.linspace(-1.5, 1.5, 61), np.linspace(0.02, 2.5, 63))
    nodes, shares = special.roots_hermitenorm(40)
    chances = special.expit(mean[..., None] + sd[..., None] * nodes)[..., None, :]
    likelihood = stats.binom.pmf(wins[:, None], tries[:, None], chances) @ shares
    mass = likelihood.prod(axis=-1) * stats.norm.pdf(mean, 0, 2) * stats.norm.pdf(sd, 0, prior_sd)
    for (_, ours), grid in zip(table.iterrows(), (mean, sd), strict=True):
        centre = np.average(grid, weights=mass)
        width = np.sqrt(np.average((grid - centre) ** 2, weights=mass))
        assert abs(ours["mean"] - centre) < 0.4 * width
        assert 0.85 < ours.sd / width < 1.2


def test_many_dummies_agree_with_least_squares():
    data = pupils(1000, 50)
    level = data.groupby("school").y.transform("mean")
    data["x"] += level  # random effects would be biased here
    data["y"] = level + data.x + np.random.default_rng(1).normal(size=1000)
    wrong = data.pupil % 50 == 0
    reg = rb.Regression("y ~ x + school", data.assign(y=data.y * np.where(wrong, 100, 1)))
    theirs = smf.ols("y ~ x + school", data[~wrong]).fit()
    assert_agrees(reg, fit(reg), theirs.params, theirs.bse)
