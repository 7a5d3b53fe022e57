"""The indicators in users' own expressions, and under PyMC's tools."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.model.fgraph import clone_model

import pymc_rbetel as rb
from tests.helpers import QUIET, contaminated, draws_of, linear_model, sample, screened_model
from tests.oracle import plain_etel

Y = contaminated(40, 8)
DUMMIES = np.eye(2, dtype=bool)[(np.arange(200) < 50).astype(int)]
EXPRESSIONS = [
    lambda s, xp: s @ s,
    lambda s, xp: s @ DUMMIES,
    lambda s, xp: xp.dot(DUMMIES.T, s),
    lambda s, xp: xp.exp(s),
    lambda s, xp: xp.cumsum(s),
    lambda s, xp: 100 * s + 100 * s[::-1],
    lambda s, xp: (s + 1) / 3,
]


@pytest.mark.parametrize("sampler", [pm.sample, rb.sample])
@pytest.mark.slow
def test_arithmetic_is_right_and_draws_take_one_byte(sampler):
    with clone_model(linear_model(contaminated(200, 1), share=(200, 2))) as model:
        for k, expression in enumerate(EXPRESSIONS):
            pm.Deterministic(f"d{k}", expression(model["s"], pt))
        idata = sampler(5, tune=5, random_seed=0, **QUIET)
    assert draws_of(idata, "s").dtype == np.int8
    s = draws_of(idata, "s")[0, -1].astype(np.int64)
    for k, expression in enumerate(EXPRESSIONS):
        assert_allclose(draws_of(idata, f"d{k}")[0, -1], expression(s, np), rtol=1e-14)


@pytest.mark.parametrize("transform", [pm.do, pm.observe])
@pytest.mark.parametrize("kind", ["int64", "bool", "float64"])
def test_do_and_observe_take_any_mask(transform, kind):
    model = transform(linear_model(Y), {"s": (np.arange(40) >= 2).astype(kind)})
    log_density = model.compile_logp(model.potentials, mode="FAST_COMPILE")
    value = log_density({"theta": 1.1, "v_interval__": 0.0})
    assert value == pytest.approx(plain_etel(Y[2:, None] - 1.1)[0])


@pytest.mark.slow
@pytest.mark.parametrize("transform", [pm.do, pm.observe])
def test_weights_for_fixed_indicators(transform):
    model = transform(linear_model(Y), {"s": (np.arange(40) >= 2).astype("int8")})
    idata = sample(model, 5, tune=20)
    expected = plain_etel(Y[2:, None] - draws_of(idata, "theta")[0, 0])[2]
    assert_allclose(rb.implied_weights(idata, model=model).weights[0, 0], np.r_[0, 0, expected])


def test_a_parameter_in_log_odds():
    with pm.Model(), pytest.warns(UserWarning, match="log_odds depends on .*'a'.*renormalised"):
        rb.RBETEL("s", Y - pm.Normal("mu"), 0.9, log_odds=pm.Normal("a") + rb.screen(Y))


@pytest.mark.filterwarnings("error")
def test_log_odds_from_data_draw_no_warning():
    with pm.Model():
        rb.Inclusion("s", 0.9, 2 * pm.Data("log_odds", rb.screen(Y)))
        rb.Inclusion("t", 0.9, -(pm.Normal("z", observed=Y) ** 2))


@pytest.mark.slow
def test_posterior_predictive_draws_keep_the_sampled_indicators():
    with pm.Model() as model:
        g = rb.moments.location(Y, pm.Normal("mu", 0, 10))
        s = rb.RBETEL("s", g, 0.7, log_odds=np.linspace(-1, 1, 40))
        u = pm.Normal("u", g.mean())
        idata = sample(model, 20, tune=20)
        pm.Normal("new", 100 * s + u, 1e-9)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.filterwarnings("ignore", "The effect of Potentials")
            new = pm.sample_posterior_predictive(idata, var_names=["new"], progressbar=False)
    expected = 100 * draws_of(idata, "s") + draws_of(idata, "u")[..., None]
    assert_allclose(new.posterior_predictive["new"], expected, atol=1e-6)


UNFIT = {
    "Metropolis": lambda model: pm.Metropolis([model["s"]]),
    "BinaryMetropolis": lambda model: pm.BinaryMetropolis([model["s"]]),
    "Slice": lambda model: pm.Slice(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", UNFIT)
def test_steps_that_cannot_move_the_indicators(name):
    with screened_model(Y) as model:
        step = UNFIT[name](model)
        with pytest.warns(UserWarning, match=f"{name} cannot move .*'s'"):
            idata = sample(model, 100, tune=100, step=step)
        with pytest.raises(NotImplementedError, match=r"cannot move.*leave"):
            pm.sample(step=step, **QUIET)
    assert idata.sample_stats["s_flips"].sum() > 0
    assert_array_equal(draws_of(idata, "s")[..., :2], 0)


def test_a_blocked_step_that_holds_the_indicators_is_refused():
    with screened_model(Y) as model, pytest.raises(ValueError, match=r"cannot move.*Leave"):
        sample(model, step=pm.Metropolis(blocked=True))


def test_a_frozen_bernoulli_is_blamed_on_its_step():
    with pm.Model() as model:
        s = pm.Bernoulli("s", 0.97, shape=40)
        pm.Potential("etel", rb.log_etel(Y - pm.Normal("mu"), s))
        with pytest.warns(UserWarning, match="hardly moved"):
            sample(model, 100, tune=50, step=pm.BinaryMetropolis([s]))
