"""Every sampler for BETEL, and the marginal likelihood, against quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import pymc_rbetel as rb
from tests import oracle
from tests.helpers import MOST_ERRORS, assert_moments, classic, draws_of, linear_model, sample

Y = classic("location100")[0]
GRID = np.linspace(0, 3, 1501)
DENSITY = np.exp(oracle.log_ratio_1d(Y - GRID[:, None])) * stats.norm.pdf(GRID, 0, 10)
EVIDENCE = integrate.simpson(DENSITY, x=GRID)
MEAN = integrate.simpson(DENSITY * GRID, x=GRID) / EVIDENCE
SD = np.sqrt(integrate.simpson(DENSITY * (GRID - MEAN) ** 2, x=GRID) / EVIDENCE)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie", "numpyro"])
def test_nuts(sampler):
    pytest.importorskip(sampler)
    # In these units the hull is far narrower than the jitter that samplers add by default.
    model = linear_model(Y * 1e-4, share=None, prior_sd=1e-3)
    idata = sample(model, 1500, tune=1000, nuts_sampler=sampler)
    assert_moments(draws_of(idata, "theta") * 1e4, MEAN, SD)


def smc(model, draws, chains):
    idata = pm.sample_smc(
        draws, model=model, chains=chains, cores=1, random_seed=0, progressbar=False,
        compute_convergence_checks=False,
    )  # fmt: skip
    by_stage = idata.sample_stats["log_marginal_likelihood"].to_numpy().reshape(-1)
    values = np.concatenate([np.ravel(entry) for entry in by_stage]).astype(float)
    return idata, values[np.isfinite(values)]


@pytest.mark.slow
def test_smc_and_the_marginal_likelihood():
    """Two thirds of this prior lie outside the hull, and count in the marginal likelihood."""
    idata, log_evidence = smc(linear_model(Y, share=None), 500, 20)
    theta = draws_of(idata, "theta")
    # Particles are not a chain, so take the errors from the independent runs.
    for runs, expected in [
        (theta.mean(axis=1), MEAN),
        (((theta - MEAN) ** 2).mean(axis=1), SD**2),
        (np.exp(log_evidence), EVIDENCE),
    ]:
        assert len(runs) == 20
        assert abs(runs.mean() - expected) < MOST_ERRORS * stats.sem(runs) < 0.25 * expected


@pytest.mark.slow
def test_the_comparison_keeps_a_true_condition_and_rejects_a_false_one():
    rng = np.random.default_rng(0)
    symmetric, skewed = rng.normal(size=500), rng.gamma(3, size=500) / 3**0.5

    def model(free):
        with pm.Model() as built:
            e = pm.Data("y", symmetric) - pm.Normal("mu", 0, 2)
            offset = pm.Normal("offset", 0, 3) if free else 0
            rb.BETEL("etel", pt.stack([e, e**3 - offset], axis=1))
        return built

    def log_bayes_factor(y):
        for built in models:
            pm.set_data({"y": y}, model=built)
        imposed, free = (smc(built, 1000, 2)[1].mean() for built in models)
        return imposed - free

    models = [model(False), model(True)]
    assert log_bayes_factor(symmetric) > 1
    assert log_bayes_factor(skewed) < -5


@pytest.mark.slow
def test_smc_refuses_the_indicators():
    with pytest.raises(NotImplementedError, match=r"SMC cannot.*rb\.sample"):
        smc(linear_model(Y[:12]), 50, 1)
