import copy
import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_rbetel as rb
from tests.helpers import KEYS, QUIET, contaminated, draws_of, linear_model, sample


def design(n, at):
    y = contaminated(n, at)
    return linear_model(y, share=(n / 2, n / 20), keys=KEYS, huber_threshold=1.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moves": ["gibbs"]}, "Unknown moves"),
        ({"moves": []}, "Unknown moves"),
        ({"tau": 1.0}, "tau must"),
        ({"c": 1.0}, "c must"),
    ],
)
def test_bad_settings(options, message):
    with design(100, 6) as model, pytest.raises(ValueError, match=message):
        rb.InclusionStep([model["s"]], **options)


def test_it_refuses_other_variables():
    with pm.Model(), pytest.raises(ValueError, match=r"rb\.Inclusion"):
        rb.InclusionStep([pm.Bernoulli("b", 0.5, shape=3)])


@pytest.mark.parametrize("tau", [None, 0.8])
def test_adaptation_ends_with_warm_up(tau):
    with design(100, 6) as model:
        step = rb.InclusionStep([model["s"]], tau=tau, rng=0)
    point = {**model.initial_point(), "theta": np.array(1.0)}
    plans = set()
    for _ in range(50):
        point, _ = step.step(point)
        plans.add(step.tuning.plan().tau)
    assert len(plans) > 10 if tau is None else plans == {tau}
    step.stop_tuning()
    frozen = copy.deepcopy(vars(step.tuning))
    for _ in range(50):
        point, _ = step.step(point)
    np.testing.assert_equal(vars(step.tuning), frozen)


SIZES = [1000, pytest.param(10_000, marks=pytest.mark.slow)]


@pytest.mark.filterwarnings("error:.*stuck")
@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("at", [6, 20, 100, -9999])
@pytest.mark.slow
def test_four_chains_agree(n, at):
    idata = sample(design(n, at), 400, chains=4)
    assert az.rhat(draws_of(idata, "theta")) < 1.05
    assert az.rhat(idata.sample_stats["s_K"].to_numpy()) < 1.05


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("at", [6, 20, 100, -9999])
@pytest.mark.slow
def test_a_chain_that_starts_with_the_outliers_joins_or_warns(n, at):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        idata = sample(design(n, at), 400, initvals=[{"s": np.ones(n, "int8")}, None])
    warned = any("stuck" in str(warning.message) for warning in caught)
    assert warned or az.rhat(idata.sample_stats["s_K"].to_numpy()) < 1.05
    assert warned or az.rhat(draws_of(idata, "theta")) < 1.05


@pytest.mark.slow
def test_the_papers_move_is_reported_as_stuck_on_many_rows():
    with design(10_000, 6) as model:
        options = {**QUIET, "tune": 50, "chains": 1, "inclusion": {"moves": "k_then_s"}}
        with pytest.warns(UserWarning, match="hardly moved"):
            rb.sample(120, random_seed=0, **options)
        with pytest.warns(UserWarning, match="hardly moved"):
            starts = rb.find_start(model, 1, random_seed=0)
            idata = pm.sample(120, random_seed=0, initvals=starts, **options)
    assert idata.sample_stats["s_stuck"][0, -1]


def test_a_weak_prior_does_not_let_v_and_k_hold_each_other_back():
    idata = sample(linear_model(contaminated(2000, 1)), 500)
    assert az.ess(draws_of(idata, "v")) > 100


def test_the_general_path_mixes_on_many_rows():
    y = contaminated(1000, 6)
    with pm.Model() as model:
        s = rb.Inclusion("s", 0.9, shape=1000)
        pm.Potential("loss", 0.5 * rb.log_etel(rb.moments.location(y, pm.Normal("mu"), KEYS), s))
        pm.Potential("bad", pt.sum((1 - s) * pm.logp(pm.Normal.dist(6, 2), y)))
    assert az.ess(sample(model, 300, tune=200).sample_stats["s_K"].to_numpy()) > 100


def test_overflow_is_rejected_and_never_stops_the_run():
    y = contaminated(60, 1)
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 10)
        rb.RBETEL("s", (y - mu) * pt.exp(pt.switch(mu > 1.1, 1e4, 0.0)), 0.9)
    mu = draws_of(sample(model, 500), "mu")
    assert 1.05 < mu.max() <= 1.1


def test_a_huge_outlier_under_the_papers_conditions():
    y = np.r_[1e12, contaminated(99, 1)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        idata = sample(linear_model(y, share=(50, 5), keys=KEYS), 300)
    assert not [warning for warning in caught if "iteration limit" in str(warning.message)]
    assert not draws_of(idata, "s")[..., 0].any()
