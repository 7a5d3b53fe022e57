"""With several cores, PyMC's worker writes each point into the arrays of the last one."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.step_methods.compound import CompoundStep
from scipy import stats

import pymc_rbetel as rb
from tests import oracle
from tests.helpers import assert_moments, contaminated, draws_of, sample

pytestmark = pytest.mark.filterwarnings("ignore:log_odds depends on")
Y = contaminated(60, 5)


def a_prior_that_another_step_moves():
    mu = pm.Normal("mu", 0, 10)
    rb.BETEL("etel", (mu > Y) - 0.5)
    pm.Normal("z", mu + pm.Bernoulli("b", 0.5), 0.5, observed=1.5)


def a_g_that_another_step_moves():
    rb.BETEL("etel", Y - pm.Normal("mu", 0, 10) - 0.1 * pm.Bernoulli("b", 0.5))


def indicators_on_the_fast_path():
    rb.RBETEL("s", Y - pm.Normal("mu", 0, 10), rb.TruncatedBeta("v", 4, 2))


def indicators_on_the_general_path():
    s = rb.Inclusion("s", 0.8, shape=60)
    pm.Potential("loss", 0.5 * rb.log_etel(Y - pm.Normal("mu", 0, 10), s))


def log_odds_that_another_step_moves():
    rb.RBETEL("s", Y - pm.Normal("mu", 0, 10), 0.8, pm.Normal("odds", 0, 1, shape=60))


@pytest.mark.parametrize(
    "build",
    [
        a_prior_that_another_step_moves,
        a_g_that_another_step_moves,
        indicators_on_the_fast_path,
        indicators_on_the_general_path,
        pytest.param(log_odds_that_another_step_moves, marks=pytest.mark.slow),
    ],
)
def test_a_point_that_is_overwritten_in_place_changes_no_draw(build, monkeypatch):
    with pm.Model() as model:
        build()
    sampler = rb.Sampler(
        model, draws=100, tune=60, chains=1, random_seed=1, progressbar=False,
        theta_step="independence", compute_convergence_checks=False,
    )  # fmt: skip
    expected, step, shared = sampler.sample(), CompoundStep.step, {}

    def like_a_worker(self, point):
        for name, value in point.items():
            shared.setdefault(name, np.array(value))[...] = value
        return step(self, dict(shared))

    monkeypatch.setattr(CompoundStep, "step", like_a_worker)
    found = sampler.sample()
    assert shared
    for rv in model.free_RVs:
        assert_allclose(draws_of(found, rv.name), draws_of(expected, rv.name), atol=1e-9)


@pytest.mark.slow
def test_a_median_beside_a_hierarchy_on_two_cores():
    rng = np.random.default_rng(0)
    y, w = rng.normal(0.3, 1, 60), rng.normal(0.3, 2**0.5, 100)
    with pm.Model() as model:
        b = pm.Normal("b", 0, 10)
        rb.BETEL("e", (y < b) - 0.5)
        pm.Normal("w", pm.Normal("u", b, 1, shape=100), 1, observed=w)
    grid = np.linspace(-0.5, 1.2, 3401)
    log_density = stats.norm.logpdf(grid, 0, 10) + stats.norm.logpdf(w.mean(), grid, 0.02**0.5)
    p = oracle.normalise(log_density + oracle.log_ratio_1d((y < grid[:, None]) - 0.5))
    mean = p @ grid
    idata = sample(model, 20_000, cores=2, var_names=["b"])
    assert_moments(draws_of(idata, "b"), mean, np.sqrt(p @ (grid - mean) ** 2))
