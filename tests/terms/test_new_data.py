"""Whatever is derived from data follows ``pm.set_data``, or says that it did not."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_rbetel as rb
from pymc_rbetel.start.space import Space
from pymc_rbetel.terms.structure import structure_of
from tests import oracle
from tests.helpers import QUIET, assert_moments, draws_of, with_intercept

SHORT = {"draws": 5, "tune": 5, "random_seed": 0, **QUIET}
BETA = {"beta": np.array([0.1, 0.1])}
pytestmark = pytest.mark.filterwarnings("error:.*stale", "ignore:There are too few")


def draw(n, unit=1.0, shift=0.0):
    rng = np.random.default_rng(n)
    z, w, e = rng.normal(size=(3, n))
    x = z + w + e
    return {
        "y": unit * (1 + x + e),
        "X": with_intercept(x),
        "Z": with_intercept(z + shift, w),
        "log_odds": np.where(np.arange(n) == n // 2, -9.0, 5.0),
        "groups": rng.integers(0, n // 2, n),
    }


def model_of(data, changing, options=(), lags=None, given=None):
    """Return a model in which the data named in ``changing`` are a ``pm.Data``."""
    with pm.Model() as model:
        live = {name: pm.Data(name, x) if name in changing else x for name, x in data.items()}
        beta, own = pm.Normal("beta", 0, 10, shape=2), live | (given or {})
        g = rb.moments.instrumental(
            live["y"], live["X"], live["Z" if "Z" in options else "X"], beta
        )
        extra = {name: own[name] for name in options}
        pseudo = rb.Regularizer.small_sample(own["y"], own["X"], lags=lags, **extra)
        groups = live["groups"] if "groups" in options else None
        rb.BETEL("etel", g, regularize=pseudo, groups=groups, lags=lags)
    return model, pseudo


@pytest.mark.parametrize(
    ("changing", "options", "lags"),
    [
        (["y"], [], None),
        (["y"], ["groups"], None),
        (["y", "X"], [], 2),
        (["y", "X", "Z", "log_odds", "groups"], ["Z", "log_odds", "groups"], None),
    ],
)
def test_the_small_sample_choice_equals_that_of_a_fresh_model(changing, options, lags):
    new = draw(30 if len(changing) == 1 else 50, 0.1)
    model, pseudo = model_of(draw(30), changing, options, lags)
    space = Space(structure_of(model))
    space.log_density(BETA)
    pm.set_data({name: new[name] for name in changing}, model=model)
    fresh, expected = model_of(new, [], options, lags)
    assert_allclose(pseudo.cov, expected.cov, rtol=1e-9)
    assert_allclose(space.log_density(BETA), Space(structure_of(fresh)).log_density(BETA))


def test_it_keeps_to_the_mix_that_nearly_collinear_columns_got():
    model, _ = model_of(draw(30, shift=1e7), ["y", "X", "Z"], ["Z"])
    new = draw(40, 0.1, shift=1e7)
    pm.set_data({name: new[name] for name in "yXZ"}, model=model)
    fresh, _ = model_of(draw(40, 0.1), [], ["Z"])
    values = [Space(structure_of(x)).log_density(BETA) for x in (model, fresh)]
    assert_allclose(*values, rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"theta_step": "nuts", "cores": 2}, marks=pytest.mark.slow),
        pytest.param({"nuts_sampler": "numpyro"}, marks=pytest.mark.slow),
    ],
)
def test_the_posterior_after_a_change_of_units(options):
    pytest.importorskip(options.get("nuts_sampler", "pymc"))
    y, grid = np.random.default_rng(0).normal(size=30), np.linspace(-0.3, 0.3, 1201)
    with pm.Model():
        data = pm.Data("y", y)
        pseudo = rb.Regularizer.small_sample(data)
        rb.BETEL("etel", data - pm.Normal("mu", 0, 10), regularize=pseudo)
        pm.set_data({"y": y / 10})
        idata = rb.sample(1000, tune=300, random_seed=1, **{**QUIET, **options})
    pseudo = rb.Regularizer.small_sample(y / 10)
    p = oracle.normalise(
        oracle.general_etel_1d(y / 10 - grid[:, None], np.ones(30), regularize=pseudo)
    )
    assert_moments(draws_of(idata, "mu"), p @ grid, np.sqrt(p @ (grid - p @ grid) ** 2))


def test_a_choice_made_from_arrays_warns_once_the_data_change():
    data = draw(30)
    model, _ = model_of(data, ["y"], given={"y": data["y"]})
    sampler = rb.Sampler(model, **SHORT)
    sampler.sample()
    pm.set_data({"y": data["y"] / 10}, model=model)
    with pytest.warns(UserWarning, match=r"small_sample is stale.*'y'.*same pm\.Data"):
        sampler.sample()


@pytest.mark.parametrize("follows", [False, True])
def test_the_prior_for_instruments(follows):
    data = draw(60)
    with pm.Model():
        live, beta = [pm.Data(x, data[x]) for x in "yXZ"], pm.Normal("beta", 0, 10, shape=2)
        rb.instrument_prior("prior", *(live if follows else map(data.get, "yXZ")), beta)
        rb.BETEL("etel", rb.moments.instrumental(*live, beta))
        rb.sample(**SHORT)
        pm.set_data({"y": data["y"] / 10})
        if follows:
            rb.sample(**SHORT)
            pm.set_data({"Z": np.column_stack([data["X"], data["Z"][:, 1]])})
        with (
            pytest.raises(ValueError, match="Z no longer holds the columns of X")
            if follows
            else pytest.warns(UserWarning, match="instrument_prior is stale.*'y'")
        ):
            rb.sample(**SHORT)


def test_a_quantiles_level_is_checked_again():
    with pm.Model():
        q = pm.Data("q", 0.5)
        rb.BETEL("etel", rb.moments.quantile(draw(30)["y"], np.ones(30), pm.Normal("mu"), q))
        pm.set_data({"q": 90.0})
        with pytest.raises(ValueError, match=r"q must lie in \(0, 1\)"):
            rb.find_start()


def test_data_that_were_changed_in_place():
    with pm.Model() as model:
        y = pm.Data("y", draw(30)["y"])
        rb.BETEL("etel", np.exp(y / 10) - pm.Normal("mu", 0, 10))
    sampler = rb.Sampler(model, **SHORT)
    sampler.sample()
    y.get_value(borrow=True)[:] += 20
    assert draws_of(sampler.sample(), "mu").min() > 5


def test_a_links_range_is_checked_again():
    with pm.Model():
        y = pm.Data("y", np.linspace(0, 1, 30))
        rb.BETEL("etel", rb.moments.glm(y, np.ones(30), pm.Normal("mu"), "logit"))
        rb.find_start()
        pm.set_data({"y": np.linspace(-0.2, 1, 30)})
        with pytest.raises(ValueError, match=r"y must lie in \[0, 1\]"):
            rb.find_start()
