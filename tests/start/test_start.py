import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.initial_point import make_initial_point_fn

import pymc_rbetel as rb
from tests.helpers import (
    KEYS,
    QUIET,
    classic,
    contaminated,
    linear_model,
    screened_model,
    with_intercept,
)

RNG = np.random.default_rng(0)
Y, X = RNG.normal(size=(2, 200))


def feasible_starts(model, chains=4):
    starts = rb.find_start(model, chains=chains, random_seed=0)
    log_density = model.compile_logp(mode="FAST_COMPILE")
    for start in starts:
        assert np.isfinite(log_density(make_initial_point_fn(model=model, overrides=start)(0)))
    return {name: np.array([start[name] for start in starts]) for name in starts[0]}


@pytest.mark.parametrize("at", [6, 20, 100, -9999, 1e12])
@pytest.mark.parametrize("keys", [(), ("huber",), KEYS])
def test_chains_start_apart_and_without_gross_outliers(at, keys):
    starts = feasible_starts(linear_model(contaminated(400, at), share=(200, 20), keys=keys))
    assert len(np.unique(starts["theta"])) == len(np.unique(starts["s"], axis=0)) == 4
    assert np.abs(starts["theta"] - 1).max() < 0.6
    assert at == 6 or not starts["s"][:, :20].any()


@pytest.mark.parametrize(("mean", "sd"), [(5000, 1), (-1e9, 1e3), (3e-8, 1e-9)])
@pytest.mark.parametrize("share", [None, (30, 5)])
def test_data_far_from_zero(mean, sd, share):
    model = linear_model(mean + sd * Y, share=share, prior_sd=10 * abs(mean), keys=KEYS)
    assert np.abs(feasible_starts(model)["theta"] - mean).max() < sd


def test_a_regression_on_years():
    design = with_intercept(2000 + 5 * X)
    y = design @ [-9000, 7] + Y
    theta = feasible_starts(linear_model(y, design, prior_sd=1e5, keys=KEYS))["theta"]
    assert np.abs(theta[:, 1] - 7).max() < 0.1


@pytest.mark.parametrize("robust", [False, True])
def test_transformed_parameters_and_a_hand_written_g(robust):
    with pm.Model() as model:
        mu, sigma = pm.LogNormal("mu", 0, 5), pm.HalfNormal("sigma", 100)
        e = 5000 + 3 * Y - mu
        g = pt.stack([e, e**2 - sigma**2], axis=1)
        rb.RBETEL("s", g, 0.9) if robust else rb.BETEL("etel", g)
    starts = feasible_starts(model)
    assert np.abs(starts["mu"] - 5000).max() < 2
    assert np.abs(starts["sigma"] - 3).max() < 1.5


def test_a_nonlinear_g_whose_initial_point_is_degenerate():
    x = np.linspace(0, 3, 200)
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 10), pm.Normal("b", 0, 1)
        e = 5 * np.exp(-0.8 * x) + 0.2 * Y - a * pt.exp(b * x)
        rb.RBETEL("s", e[:, None] * with_intercept(x, x**2), 0.9)
    starts = feasible_starts(model)
    assert np.abs(starts["b"] + 0.8).max() < 0.2


def test_a_condition_with_jumps():
    with pm.Model() as model:
        rb.BETEL("etel", (pm.Normal("q", 0, 1e4) > 5000 + Y) - 0.25)
    assert np.abs(feasible_starts(model)["q"] - 5000 + 0.67).max() < 0.6


def test_chains_start_in_both_modes():
    with pm.Model() as model:
        rb.BETEL("etel", 9 + Y - pm.Normal("root", 0, 5) ** 2)
    roots = [start["root"] for k in range(3) for start in rb.find_start(model, 4, random_seed=k)]
    assert set(np.round(roots)) == {-3, 3}


def test_betel_with_a_far_outlier():
    theta = feasible_starts(linear_model(contaminated(200, 100), share=None, keys=KEYS))["theta"]
    assert np.abs(theta - 1).max() < 1


def test_the_screen_is_used():
    starts = feasible_starts(screened_model(*classic("hbk")))
    assert not starts["s"][:, :10].any()


def test_a_seed_repeats_the_starts():
    model = linear_model(Y)
    np.testing.assert_equal(*(rb.find_start(model, random_seed=3) for _ in range(2)))


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (lambda e: [e, e**2 + 1], "no feasible start.* column 1 of g does not take both signs"),
        (lambda e: [e, e**3, e + 0.5 * e**3 + 50], "no feasible start"),
        (lambda e: [e, e**3, 2 * e - e**3], "column 2 of g.* redundant"),
        (lambda e: [e, 0 * e], "column 1 of g.* redundant"),
    ],
)
def test_impossible_conditions(columns, message, robust):
    with pm.Model():
        g = pt.stack(columns(Y[:40] - pm.Normal("mu", 0, 10)), axis=1)
        rb.RBETEL("s", g, 0.9) if robust else rb.BETEL("etel", g)
        with pytest.raises(ValueError, match=message):
            rb.sample(random_seed=0, **QUIET)


def test_a_category_too_small_for_the_huber_condition():
    design = with_intercept(np.arange(200) < 4)
    y = np.where(design[:, 1], 0.1 * Y, Y)
    with pytest.raises(ValueError, match=r"huber times data column 1.*merge"):
        rb.find_start(linear_model(y, design, keys=["huber"]), random_seed=0)


def test_nan_in_a_hand_written_potential():
    with pm.Model():
        pm.Potential("etel", rb.log_etel(np.r_[Y, np.nan] - pm.Normal("mu")))
        with pytest.raises(ValueError, match=r"not finite.* row 200"):
            rb.find_start()


@pytest.mark.parametrize("sample", [pm.sample, rb.sample])
def test_an_infeasible_start(sample):
    with linear_model(Y), pytest.raises(ValueError, match=r"infeasible.*convex hull.*rb\.sample"):
        sample(initvals={"theta": 50.0}, **QUIET)


@pytest.mark.parametrize("sample", [pm.sample, rb.sample])
def test_a_start_with_too_few_rows(sample):
    with linear_model(Y), pytest.raises(ValueError, match="keeps 100 of 200 rows"):
        sample(initvals={"s": np.arange(200) % 2}, **QUIET)


def test_an_infeasible_start_for_a_step_built_by_hand():
    with linear_model(Y + 50) as model, pytest.raises(ValueError, match="infeasible"):
        pm.sample(step=rb.InclusionStep([model["s"]]), **QUIET)
