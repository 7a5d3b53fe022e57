"""Chains that cannot cross between modes are told so."""

import numpy as np
import pymc as pm
import pytest

import pymc_rbetel as rb
from tests.helpers import sample

pytestmark = pytest.mark.filterwarnings("error::pymc_rbetel.RBETELWarning")


@pytest.fixture
def model():
    with pm.Model() as model:
        rb.BETEL("e", np.random.default_rng(0).normal(1, 1, 200) - pm.Normal("b", 0.5, 1) ** 2)
        yield model


def test_chains_that_jump_are_left_in_peace(model):
    sample(model, 200, tune=100, theta_step="independence")


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_chains_that_each_keep_to_one_mode(model, sampler):
    pytest.importorskip(sampler)
    options = {"step": pm.NUTS()} if sampler == "pymc" else {"nuts_sampler": sampler}
    with pytest.warns(rb.SamplingWarning, match="second mode, of 2 in all.*wrong weights"):
        sample(model, 200, tune=200, **options)
