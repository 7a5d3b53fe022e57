"""Our terms under PyMC's model tools, and their checks on input."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.model.fgraph import clone_model
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_rbetel as rb
from pymc_rbetel.steps.conditional import fast_term
from pymc_rbetel.terms.structure import Structure
from tests.helpers import (
    KEYS,
    assert_mean,
    assert_moments,
    classic,
    contaminated,
    draws_of,
    linear_model,
    reference,
    sample,
    with_intercept,
)
from tests.oracle import plain_etel

Y = contaminated(40, 9)
FAST = {"mode": "FAST_COMPILE"}


def takes_fast_path(model, name="s"):
    structure, s = Structure(model), model.rvs_to_values[model[name]]
    return fast_term(structure.factors_of(s, but=s), structure.terms, s) is not None


def labelled():
    with pm.Model(coords={"row": [f"r{i}" for i in range(40)]}) as model, pm.Model("a"):
        mu, v = pm.Normal("mu", 0, 10), rb.TruncatedBeta("v", 2, 1)
        rb.RBETEL("s", rb.moments.location(Y, mu), v, log_odds=rb.screen(Y), dims="row")
    return model


@pytest.mark.parametrize(
    ("potentials", "fast"),
    [
        (lambda g, s: [rb.log_etel(g, s)], True),
        (lambda g, s: [pm.Deterministic("r", rb.log_etel(g, s)), pt.sum(g)], True),
        (lambda g, s: [2 * rb.log_etel(g, s)], False),
        (lambda g, s: [rb.log_etel(g, s), rb.log_etel(g, s)], False),
        (lambda g, s: [rb.log_etel(g, s) + s.sum()], False),
        (lambda g, s: [rb.log_etel(g, s[::-1])], False),
        (lambda g, s: [rb.log_etel(g - s, s)], False),
    ],
)
def test_the_fast_path_needs_proof(potentials, fast):
    with pm.Model() as model:
        g, s = Y - pm.Normal("mu"), rb.Inclusion("s", 0.9, shape=40)
        pm.Deterministic("kept", s.sum())
        for k, potential in enumerate(potentials(g, s)):
            pm.Potential(f"p{k}", potential)
    assert takes_fast_path(model) == fast


def test_nested_cloned_and_intervened_models():
    model = labelled()
    for variant in (model, clone_model(model), pm.do(model, {"a::v": 0.9})):
        assert takes_fast_path(variant, "a::s")
    idata = sample(pm.do(clone_model(model), {"a::v": 0.9}), 200)
    assert set(rb.outlier_table(idata).index[:2]) == {"r0", "r1"}
    assert "a::s_K" in idata.sample_stats


def test_frozen_data():
    model = freeze_dims_and_data(linear_model(Y, log_odds=rb.screen(Y)))
    assert set(rb.outlier_table(sample(model, 100, tune=100)).index[:2]) == {0, 1}


def test_fixing_the_indicators_gives_betel_on_those_rows():
    mask = np.r_[0, 0, np.ones(38)].astype("int8")
    model = pm.do(linear_model(Y), {"s": mask})
    value = model.compile_logp(model.potentials, **FAST)({"theta": 1.1, "v_interval__": 0.0})
    assert value == pytest.approx(plain_etel(Y[2:, None] - 1.1)[0])
    assert abs(rb.find_start(model, random_seed=0)[0]["theta"] - Y[2:].mean()) < 1


def test_the_model_graph():
    source = pm.model_to_graphviz(linear_model(Y)).source
    edges = {line.strip() for line in source.splitlines() if "->" in line}
    assert edges == {"prior_sd -> theta", "theta -> s_etel", "v -> s", "s -> s_etel"}


@pytest.mark.filterwarnings("error:.*object mode", "ignore:The effect of Potentials")
def test_prior_predictive_draws():
    prior = pm.sample_prior_predictive(500, model=labelled(), random_seed=0).prior
    s = prior["a::s"]
    assert (s.dims, s.dtype) == (("chain", "draw", "row"), np.int8)
    assert s.sum("row").min() > 20
    assert s.sel(row=["r0", "r1"]).max() == 0
    assert_mean(prior["a::v"], 7 / 9)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_find_map():
    with linear_model(Y, share=None, prior_sd=1e4):
        mode = pm.find_MAP(start=rb.find_start(random_seed=0)[0], progressbar=False)
    assert mode["theta"] == pytest.approx(Y.mean(), abs=1e-4)


def test_float32():
    expected = reference("posteriors")["animals2 RBETEL screened"]
    y, X = classic("animals2")
    with pytensor.config.change_flags(floatX="float32"):
        theta = draws_of(sample(linear_model(y, X, log_odds=rb.screen(y, X))), "theta")
    assert theta.dtype == np.float32
    assert_moments(theta, expected["theta_mean"], expected["theta_sd"], expected["theta_mcse"])


def regression_data(n):
    rng = np.random.default_rng(n)
    X = with_intercept(rng.normal(size=n))
    y = X @ [1, 2] + rng.normal(size=n) + 9 * (np.arange(n) == n // 2)
    settings = {"scale": 1 + 1 / n, "threshold": 20 / n, "log_odds": rb.screen(y, X)}
    return {"y": y, "X": X, **settings}


def data_model(data, wrap):
    with pm.Model() as model:
        y, X, scale, threshold, log_odds = (wrap(name, value) for name, value in data.items())
        beta = pm.Normal("beta", 0, 10, shape=2)
        g = rb.moments.regression(y, X, beta, KEYS, scale, threshold)
        rb.RBETEL("s", g, 0.9, log_odds)
    return model


def test_new_data_of_another_length():
    model = data_model(regression_data(50), pm.Data)
    sampler = rb.Sampler(model)
    options = {"tune": 100, "chains": 1, "progressbar": False, "random_seed": 0}
    sampler.sample(20, **options)
    new = regression_data(70)
    pm.set_data(new, model=model)
    point = {"beta": np.array([1.0, 2]), "s": (np.arange(70) != 35).astype("int8")}
    afresh = data_model(new, lambda name, value: value).compile_logp(**FAST)(point)
    assert np.isfinite(afresh)
    assert model.compile_logp(**FAST)(point) == pytest.approx(afresh, rel=1e-12)
    assert rb.outlier_table(sampler.sample(100, **options)).index[0] == 35


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({k: regression_data(70)[k] for k in ("y", "X")}, "log_odds"),
        ({"y": regression_data(70)["y"]}, "lengths"),
        ({"scale": 0.0}, "scale must be positive"),
        ({"y": np.r_[np.inf, regression_data(50)["y"][1:]]}, "not finite.* row 0"),
    ],
)
def test_bad_new_data(change, message):
    model = data_model(regression_data(50), pm.Data)
    pm.set_data(change, model=model)
    with pytest.raises(ValueError, match=message) as caught:
        sample(model)
    assert "Apply node" not in str(caught.value)


def test_log_odds_that_cannot_follow_the_data():
    with pm.Model(), pytest.warns(UserWarning, match="log_odds cannot"):
        rb.RBETEL("s", pm.Data("y", Y) - pm.Normal("mu"), 0.9, log_odds=rb.screen(Y))


@pytest.mark.filterwarnings("error:.*log_odds")
def test_no_warning_when_both_can_change_or_neither():
    assert takes_fast_path(data_model(regression_data(50), pm.Data))
    assert takes_fast_path(linear_model(Y, log_odds=rb.screen(Y)))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda e: rb.BETEL("e", e + np.r_[np.nan, np.zeros(39)]), "not finite.* row 0"),
        (lambda e: rb.RBETEL("s", e * np.r_[1, np.inf, np.ones(38)], 0.9), "not finite.* row 1"),
        (lambda e: rb.BETEL("e", pt.stack([e, e**3])), "2 rows and 40 conditions.*transposed"),
        (lambda e: rb.BETEL("e", [e, e**3]), "stack"),
        (lambda e: rb.BETEL("e", e.sum()), "0 dimensions"),
        (lambda e: rb.RBETEL("s", e, 1.0), r"\(0, 1\).*BETEL"),
        (lambda e: rb.RBETEL("s", e, np.full(39, 0.9)), "v has length 39"),
        (lambda e: rb.RBETEL("s", e, 0.9, np.zeros(39)), "log_odds has length 39"),
        (lambda e: rb.RBETEL("s", e, 0.9, np.zeros(1)), "log_odds has length 1"),
        (lambda e: rb.RBETEL("s", e, 0.9, np.r_[0, np.nan, np.zeros(38)]), "log_odds.* row 1"),
        (lambda e: rb.RBETEL("s", e, 0.9, dims="short"), "g has 40 rows"),
        (lambda e: rb.log_etel(e, rb.Inclusion("s", 0.9, shape=41)), "g has 40 rows"),
    ],
)
def test_bad_input(build, message):
    with pm.Model(coords={"short": range(30)}), pytest.raises(ValueError, match=message):
        build(Y - pm.Normal("mu"))


UNRELATED = """
import sys
import pymc as pm
def run():
    with pm.Model():
        pm.Normal("x", pm.Bernoulli("b", 0.3, shape=3).sum() + pm.Poisson("k", 2))
        result = pm.sample(30, tune=30, chains=1, random_seed=1, progressbar=False, quiet=True)
    return [result.posterior[name].values.tolist() for name in "xbk"], set(result.sample_stats)
before, had_jax = run(), "jax" in sys.modules
import pymc_rbetel
assert run() == before
assert ("jax" in sys.modules) == had_jax
"""


@pytest.mark.slow
def test_importing_changes_nothing_for_other_models():
    result = subprocess.run([sys.executable, "-c", UNRELATED], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
