import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_rbetel as rb
from pymc_rbetel.steps.conditional import Conditional
from pymc_rbetel.terms.structure import structure_of
from tests.helpers import draws_of, sample, with_intercept


def many_controls(seed=0, n=2000):
    """Like Card's data: one modest instrument, and 15 controls."""
    rng = np.random.default_rng(seed)
    W, (z, u, e) = with_intercept(rng.normal(size=(n, 14))), rng.normal(size=(3, n))
    z = z - W @ np.linalg.lstsq(W, z)[0]
    x = 0.09 * z + u - z * (z @ u) / (z @ z)  # a first-stage F of 16
    return x + 0.4 * u + e, np.column_stack([W, x]), np.column_stack([W, z])


@pytest.mark.parametrize("endogenous", [1, 2])
@pytest.mark.parametrize("as_data", [False, True])
def test_its_value(endogenous, as_data):
    def draw(seed):
        rng = np.random.default_rng(seed)
        W, inside, outside = with_intercept(rng.normal(size=50)), *rng.normal(size=(2, 50, 3))
        X, Z = np.hstack([inside[:, :endogenous], W]), np.hstack([W @ [[1, 1], [1, -1]], outside])
        return {"y": rng.normal(size=50), "X": X, "Z": Z, "log_odds": rng.normal(size=50)}, W

    (data, W), beta = draw(0), np.arange(2.0 + endogenous)
    with pm.Model():
        given = {name: pm.Data(name, x) for name, x in data.items()} if as_data else data
        prior = rb.instrument_prior("jeffreys", beta=beta, **given)
        if as_data:
            data, W = draw(1)
            pm.set_data(data)
    root = np.sqrt(special.expit(data["log_odds"]))
    squares = np.linalg.lstsq(W * root[:, None], (data["y"] - data["X"] @ beta) * root)[1][0]
    assert prior.eval(mode="FAST_COMPILE") == pytest.approx(-len(beta) / 2 * np.log(squares))


def model_of(y, X, Z, prior):
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 10, shape=X.shape[1])
        rb.BETEL("etel", rb.moments.instrumental(y, X, Z, beta))
        if prior:
            rb.instrument_prior("jeffreys", y, X, Z, beta)
    return model


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_it_keeps_the_posterior_at_2sls():
    y, X, Z = many_controls()
    solver = np.linalg.solve(Z.T @ X, Z.T)
    coef, se = solver[-1] @ y, np.linalg.norm(solver[-1] * (y - X @ (solver @ y)))
    slope = draws_of(sample(model_of(y, X, Z, True), 500), "beta")[..., -1]
    assert abs(np.median(slope) - coef) < 0.5 * se


def test_without_it_the_fit_warns():
    with pytest.warns(UserWarning, match="far from where the conditions hold.*instrument_prior"):
        sample(model_of(*many_controls(), False), 150, tune=150, theta_step="independence")


def test_the_step_on_s_keeps_its_fast_path():
    y, X, Z = many_controls(n=200)
    with pm.Model() as model:
        beta, log_odds = pm.Normal("beta", 0, 10, shape=16), np.full(200, 3.0)
        rb.RBETEL("s", rb.moments.instrumental(y, X, Z, beta), 0.9, log_odds)
        rb.instrument_prior("jeffreys", y, X, Z, beta, log_odds)
    assert Conditional(structure_of(model), model.rvs_to_values[model["s"]], {}).tracker is not None


def test_bad_input():
    y, X, Z = many_controls(n=200)
    with pm.Model(), pytest.raises(ValueError, match="fewer instruments"):
        rb.instrument_prior("jeffreys", y, X, Z[:, :-1], np.zeros(16))
    with pm.Model(), pytest.raises(ValueError, match="beta has shape"):
        rb.instrument_prior("jeffreys", y, X, Z, np.zeros(3))


@pytest.mark.parametrize("both", [False, True])
def test_it_warns_beside_the_automatic_factor(both, recwarn):
    z, u, e = np.random.default_rng(0).normal(size=(3, 60))
    data = z + 2 * u + e, with_intercept(z + u), with_intercept(z)
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 10, shape=2)
        rb.BETEL("etel", rb.moments.instrumental(*data, beta), regularize="auto")
        if both:
            rb.instrument_prior("ours", *data, beta)
    sample(model, 5, tune=5, theta_step="independence")
    assert any("'ours' does what regularize='auto'" in str(x.message) for x in recwarn) == both
