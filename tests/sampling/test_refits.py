"""New data, and other changes to a model between fits."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_rbetel as rb
from tests.helpers import QUIET, contaminated, draws_of

Y = contaminated(40, 8)
SHORT = {"draws": 20, "tune": 120, "random_seed": 0, **QUIET}


@pytest.fixture
def model():
    with pm.Model() as model:
        g = rb.moments.location(pm.Data("y", Y), pm.Normal("mu", 0, 10))
        rb.RBETEL("s", g, 0.9, pm.Data("log_odds", rb.screen(Y)))
        yield model


def load(y):
    pm.set_data({"y": y, "log_odds": rb.screen(y)})


@pytest.mark.filterwarnings("error:.*stale")
def test_stale_log_odds(model):
    sampler = rb.Sampler(**SHORT)
    sampler.sample()
    pm.set_data({"y": Y[::-1]})
    for fit in (sampler.sample, lambda: pm.sample(**SHORT), sampler.sample):
        with pytest.warns(UserWarning, match="stale.*'y' changed"):
            fit()
    for y in (Y[::-1], -Y[::-1]):  # the second has the same log odds
        load(y)
        assert set(rb.outlier_table(sampler.sample()).index[:2]) == {38, 39}


def test_a_deterministic_whose_length_depends_on_the_data(model):
    pm.Deterministic("far", model["y"][model["y"] > 6] - model["mu"])
    sampler = rb.Sampler(**SHORT)
    for y in (Y, np.r_[Y[1:], 1.0], np.r_[Y[:-1], 9.0]):
        load(y)
        idata = sampler.sample()
        assert_allclose(draws_of(idata, "far"), y[y > 6] - draws_of(idata, "mu")[..., None])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [pm.Metropolis, pm.Slice, pm.NUTS])
def test_the_users_steps_forget_their_tuning_and_follow_the_shapes(model, kind):
    sampler = rb.Sampler(step=[kind([model["mu"]]), rb.InclusionStep([model["s"]])], **SHORT)
    fits = []
    for y in (Y, 30 * Y[::-1] / 20, Y, contaminated(60, 8), Y):
        load(y)
        fits.append(sampler.sample())
    assert set(rb.outlier_table(fits[3]).index[:3]) == {0, 1, 2}
    for again in (fits[2], fits[4]):
        assert_array_equal(draws_of(again, "mu"), draws_of(fits[0], "mu"))


@pytest.mark.parametrize("own_step", [False, True])
def test_a_term_added_after_the_first_fit(model, own_step):
    sampler = rb.Sampler(step=pm.Slice([model["mu"]]) if own_step else None, **SHORT)
    sampler.sample()
    pm.Potential("pin", -1e6 * (model["mu"] - 1.1) ** 2)
    assert_allclose(draws_of(sampler.sample(), "mu"), 1.1, atol=0.01)


@pytest.mark.parametrize("name", ["y", "log_odds"])
def test_a_missing_value_from_set_data(model, name):
    sampler = rb.Sampler(**SHORT)
    pm.set_data({name: np.where(np.arange(40) == 7, np.nan, model[name].get_value())})
    for fit in (sampler.sample, lambda: pm.sample(**SHORT)):
        with pytest.raises(ValueError, match=rf"{name}'? is not finite.* row 7"):
            fit()


@pytest.mark.parametrize("form", ["groups", "lags"])
def test_dependent_rows_with_everything_else(form):
    def draw(n):
        rng = np.random.default_rng(n)
        y, groups = rng.normal(size=n // 5).repeat(5) + rng.normal(size=n), np.arange(n) // 5
        y[3] = 1e6
        return {"y": y, "log_odds": np.where(y > 100, -30.0, 10.0), "groups": groups}

    with pm.Model():
        data = {name: pm.Data(name, x) for name, x in draw(300).items()}
        g = rb.moments.location(data["y"], pm.Normal("mu", 0, 10))
        options = {"groups": data["groups"]} if form == "groups" else {"lags": 10}
        rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), data["log_odds"], **options)
        sampler = rb.Sampler(tune=100, random_seed=1, **QUIET)
        sampler.sample(10)
        pm.set_data(new := draw(1000))
        idata = sampler.sample(1000, cores=2)
        weights = rb.implied_weights(idata, thin=500).weights.to_numpy()
    e = np.where(new["y"] < 100, new["y"] - np.delete(new["y"], 3).mean(), 0)
    sums = (
        np.bincount(new["groups"], e) if form == "groups" else np.convolve(e, np.ones(11)) / 11**0.5
    )
    mu = idata.posterior["mu"].to_numpy()
    assert mu.std() == pytest.approx(np.linalg.norm(sums) / 999, rel=0.1)
    balance = (weights * (new["y"] - mu[:, ::500, None])).sum(axis=-1)
    np.testing.assert_allclose(balance, 0, atol=1e-8)
