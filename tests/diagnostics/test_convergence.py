"""Chains that have not converged are told so, once, and by name."""

import warnings

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_rbetel as rb
from pymc_rbetel import compat
from pymc_rbetel.diagnostics import convergence
from tests.helpers import linear_model, sample

pytestmark = pytest.mark.filterwarnings("error::pymc_rbetel.RBETELWarning")
Y = np.random.default_rng(0).normal(size=200)


def check(draws):
    with pm.Model(coords={"dose": ["low", "high"]}) as model:
        pm.Normal("b", dims="dose")
    posterior = xr.Dataset({"b": (("chain", "draw", "dose"), draws)})
    convergence.check(compat.from_groups(posterior=posterior), model)


def noise(chains=2, draws=1000):
    return np.random.default_rng(0).normal(size=(chains, draws, 2))


@pytest.mark.parametrize("unit", [1, 1e-20])
@pytest.mark.parametrize("chains", [1, 2])
def test_a_drift_is_named_by_its_coordinate(chains, unit):
    draws = unit * noise(chains)
    check(draws)
    draws[-1, 500:, 1] += 2 * unit
    with pytest.warns(rb.SamplingWarning, match=r"parameter 'b\[high\]': R-hat reaches.*Raise"):
        check(draws)


def test_few_effective_draws_suffice():
    draws = np.repeat(np.tile(noise(1, 8), (2, 2, 1)), 50, axis=1)
    with pytest.warns(rb.SamplingWarning, match=r"': there are as few as \d\d effective draws"):
        check(draws)


def test_a_constant_is_a_fault_only_if_nothing_moves():
    check(noise() * [1, 0])
    with pytest.warns(rb.SamplingWarning, match="as few as 1 effective"):
        check(noise() * 0)


def test_a_trial_run_is_left_in_peace():
    check(noise(draws=99).cumsum(axis=1))


def test_sample_checks_unless_told_not_to():
    with linear_model(Y, share=None) as model:
        step = pm.Metropolis(scaling=1e-4, tune_interval=10**6, mode="FAST_COMPILE")
    sample(model, 100, tune=0, step=step)
    with pytest.warns(rb.SamplingWarning, match="not converged for the parameter 'theta'"):
        sample(model, 100, tune=0, step=step, compute_convergence_checks=True)
    sample(model, 300, tune=100, chains=1, compute_convergence_checks=True)


def test_a_warning_that_explains_it_is_not_repeated():
    with pm.Model() as model:
        rb.BETEL("e", 1 + Y - pm.Normal("b", 0.5, 1) ** 2)
        step = pm.Metropolis(scaling=0.01, tune_interval=10**6, mode="FAST_COMPILE")
    with warnings.catch_warnings(record=True, action="always") as caught:
        sample(model, 100, tune=0, step=step, compute_convergence_checks=True)
    (message,) = (str(x.message) for x in caught if x.category is rb.SamplingWarning)
    assert "second mode" in message


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nutpie", "numpyro"])
def test_other_samplers_are_checked_too(sampler, monkeypatch):
    pytest.importorskip(sampler)
    monkeypatch.setattr(convergence, "_LEAST_EFFECTIVE", 10**6)
    with pytest.warns(rb.SamplingWarning, match="not converged"):
        options = {"nuts_sampler": sampler, "compute_convergence_checks": True}
        sample(linear_model(Y, share=None), 100, tune=100, **options)
