"""Every link against statsmodels, and against its own loss."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose

import pymc_rbetel as rb
from pymc_rbetel import compat
from pymc_rbetel.estimation.ordinary import fit_ordinary
from pymc_rbetel.estimation.rows import Rows
from pymc_rbetel.families import LINKS
from pymc_rbetel.graphs.tensors import INTERPRETED
from pymc_rbetel.start.space import Space
from pymc_rbetel.terms.structure import structure_of
from tests.helpers import assert_moments, draws_of, sample, with_intercept
from tests.oracle import log_ratio_1d, normalise

PEERS = {
    "log": sm.families.Poisson(),
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
}
RNG = np.random.default_rng(0)
X, OFFSET, WEIGHTS = with_intercept(RNG.normal(size=200)), *RNG.uniform(0.2, 1, (2, 200))
Y = RNG.binomial(2, 0.5 + 0.4 * np.tanh(X[:, 1])) / 2


@pytest.mark.parametrize("name", LINKS)
def test_the_conditions_and_the_estimate_are_those_of_statsmodels(name):
    peer, beta = sm.GLM(Y, X, PEERS[name], offset=OFFSET), np.array([-0.4, 1.3])
    g = rb.moments.glm(Y, X, beta, name, OFFSET).eval(mode=INTERPRETED)
    assert_allclose(g, peer.score_obs(beta, scale=1), rtol=1e-8)
    theirs = sm.GLM(Y, X, PEERS[name], offset=OFFSET, var_weights=WEIGHTS).fit(tol=1e-12)
    ours = fit_ordinary(LINKS[name], Rows(Y, X, X, WEIGHTS, OFFSET))
    assert_allclose(ours.coef, theirs.params, atol=1e-6)
    assert_allclose(ours.slopes * WEIGHTS, theirs.model.weights, rtol=1e-5)
    assert_allclose(LINKS[name].mean(X @ ours.coef + OFFSET), theirs.fittedvalues, rtol=1e-5)


@pytest.mark.parametrize("name", LINKS)
@pytest.mark.parametrize("y", [0.0, 0.3, 1.0])
def test_the_errors_and_their_slopes_hold_far_into_the_tails(name, y):
    link, eta, h = LINKS[name], pt.dvector(), 1e-4
    at = np.array([-200, -40, -25.01, -24.99, -3, 0.1, 3, 24.99, 25.01, 40, 200])
    e = link.symbolic_errors(pt.constant(y, dtype="float64"), eta)
    values, slopes = pytensor.function([eta], [e, pt.grad(e.sum(), eta)], mode=INTERPRETED)(at)
    assert_allclose(values, link.errors(y, at), rtol=1e-9, atol=1e-100)
    falls = (link.loss(y, at - h) - link.loss(y, at + h)) / (2 * h)
    assert_allclose(values, falls, rtol=1e-6, atol=1e-8)
    rises = (link.errors(y, at + h) - link.errors(y, at - h)) / (2 * h)
    assert_allclose(slopes, rises, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("name", LINKS)
def test_a_link_runs_as_numpy_code_and_needs_no_search_for_modes(name):
    with pm.Model() as model:
        rb.BETEL("etel", rb.moments.glm(Y, X, pm.Normal("beta", shape=2), name))
    space = Space(structure_of(model))
    assert space.is_quick and space.one_root and not space.jumps


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"theta_step": "nuts"}, marks=pytest.mark.slow),
        pytest.param({"nuts_sampler": "numpyro"}, marks=pytest.mark.slow),
    ],
)
def test_a_probits_posterior(options):
    pytest.importorskip(options.get("nuts_sampler", "pymc"))
    y, x, grid = Y.round(), X[:, 1:], np.linspace(0, 2, 501)
    with pm.Model() as model:
        rb.BETEL("etel", rb.moments.glm(y, x, pm.Normal("b", 0, 1), "probit"))
    scores = np.array([sm.Probit(y, x).score_obs([b])[:, 0] for b in grid])
    p = normalise(log_ratio_1d(scores) - grid**2 / 2)
    mean = p @ grid
    assert_moments(draws_of(sample(model, **options), "b"), mean, (p @ (grid - mean) ** 2) ** 0.5)


def test_a_probit_from_a_formula_predicts_reports_and_refuses():
    data = pd.DataFrame({"y": Y.round(), "x": X[:, 1]})
    reg, peer = rb.Regression("y ~ x", data, link="probit"), sm.Probit(data.y, X).fit(disp=0)
    draws = (("chain", "draw", "term"), np.tile(peer.params, (2, 10, 1)))
    idata = compat.from_groups(posterior=xr.Dataset({"beta": draws}, {"term": ["Intercept", "x"]}))
    assert_allclose(reg.predict(idata)["mean"], peer.predict())
    assert "probit link" in repr(reg) and reg.log_odds is None
    with pytest.raises(ValueError, match=r"outside \[0, 1\].*probit link"):
        rb.Regression("I(2 * y) ~ x", data, link="probit")
    with pytest.raises(ValueError, match="perfect separation"):
        rb.Regression("I(x > 0) ~ x", data, link="probit")
