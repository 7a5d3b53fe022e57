"""What the new model keeps, and what is refused."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_rbetel as rb
from pymc_rbetel.terms.automatic import refresh

N = 40
RNG = np.random.default_rng(1)
X = RNG.uniform(1, 2, N)
Y = 3 * X + RNG.normal(0, 0.3, N)
OTHER = RNG.normal(1, 1, N)


def doubted(model, name="s"):
    return np.flatnonzero(model[f"{name}_log_odds"].get_value() < -5).tolist()


@pytest.fixture(scope="module")
def pair():
    with pm.Model(coords={"plot": [f"p{k}" for k in range(N)]}, check_bounds=False) as model:
        x, y = (
            pm.Data("x", X, dims="plot"),
            pm.Data("y_data", Y + 50 * (np.arange(N) == 3), dims="plot"),
        )
        with pm.Model("inner"):
            slope = pm.HalfNormal("slope", 10, initval=2.5)
            pm.Normal(
                "y", pm.Deterministic("mean", slope * x, dims="plot"), 0.3, observed=y, dims="plot"
            )
        pm.Deterministic("doubled", 2 * model["inner::y"])
        pm.Potential("tilt", -slope)
        pm.Normal("other", pm.Normal("level", 0, 10), 1, observed=OTHER)
    before = {name: x for name, x in model.named_vars.items()}
    return model, before, rb.robustify(model, "inner::y")


def test_all_else_is_copied_and_the_original_is_untouched(pair):
    model, before, new = pair
    assert dict(model.named_vars) == before and len(model.observed_RVs) == 2
    assert not set(new.named_vars.values()) & set(before.values())
    assert set(before) - set(new.named_vars) == {"inner::y"}
    assert [rv.name for rv in new.observed_RVs] == ["other"] and not new.check_bounds
    assert new.named_vars_to_dims["s"] == new.named_vars_to_dims["inner::mean"] == ("plot",)
    assert new.coords["plot"] == model.coords["plot"] and doubted(new) == [3]
    assert new.rvs_to_initial_values[new["inner::slope"]] == 2.5
    np.testing.assert_array_equal(
        new["doubled"].eval(mode="FAST_COMPILE"), 2 * model["y_data"].get_value()
    )
    point = {"inner::slope_log__": 1.0, "level": 0.5}
    parts = [
        m.compile_fn(m.logp([m[k] for k in ("inner::slope", "tilt", "other")]), mode="FAST_COMPILE")
        for m in (model, new)
    ]
    assert parts[0](point) == parts[1](point)


@pytest.mark.slow
def test_a_second_likelihood_and_new_data(pair):
    model, _, first = pair
    new = rb.robustify(first)
    assert {"s", "v", "other_s", "other_v"} <= {rv.name for rv in new.free_RVs}
    y = Y[:30] + 50 * (np.arange(30) == 7)
    pm.set_data({"x": X[:30], "y_data": y}, model=new, coords={"plot": range(30)})
    refresh(new)
    assert doubted(new) == [7] and doubted(first) == [3]
    for earlier in (model, first):
        assert len(earlier["x"].get_value()) == earlier.dim_lengths["plot"].get_value() == N


def test_values_that_the_family_cannot_give_are_outliers():
    with pm.Model("named") as model:
        pm.Exponential("y", pm.HalfNormal("rate", 10), observed=np.where(np.arange(N) == 5, -9, Y))
    assert doubted(rb.robustify(model, "y")) == [5]
    with pytest.raises(ValueError, match="cannot give the values in row 5"):
        rb.robustify(model, robust=False)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [np.asarray, lambda x: pm.Data("limit", x)], ids=["array", "data"])
def test_an_infinite_limit_of_censoring_is_no_outlier(wrap):
    ended = np.arange(N) % 4 == 0
    with pm.Model() as model:
        lifetime = pm.Weibull.dist(pm.HalfNormal("shape", 100), pm.math.exp(pm.Normal("b", 0, 100)))
        pm.Censored("y", lifetime, None, wrap(np.where(ended, np.inf, 1e3 * Y)), observed=1e3 * Y)
    new = rb.robustify(model)
    assert doubted(new) == []
    (start,) = rb.find_start(new, 1, random_seed=1)
    assert start["b"] == pytest.approx(np.log(1e3 * Y.max()), abs=0.5)


def size():
    return pm.HalfNormal("size", 10)


def mean():
    return pm.Normal("mean", 0, 10)


def shifted(shift, size):
    return shift + pm.Exponential.dist(1, size=size)


REFUSED = {
    "no observed variable": mean,
    r"several observed variables, \['y', 'z'\]": lambda: [
        pm.Normal(name, m, observed=Y) for m in [mean()] for name in "yz"
    ],
    "no independent rows": [
        lambda: pm.Normal("y", mean(), observed=1.0),
        lambda: pm.AR("y", [mean()], init_dist=pm.Normal.dist(), observed=Y),
        lambda: pm.GaussianRandomWalk("y", mean(), init_dist=pm.Normal.dist(), observed=Y),
        lambda: pm.MvNormal("y", np.zeros(N), size() * np.eye(N), observed=Y),
    ],
    "bounded by the parameter '?size'?,": [
        lambda: pm.Uniform("y", 0, size(), observed=Y),
        lambda: pm.Pareto("y", pm.Exponential("tail", 1), size(), observed=Y),
        lambda: pm.TruncatedNormal("y", mean(), upper=size(), observed=Y),
        lambda: pm.CustomDist("y", size(), dist=shifted, observed=Y),
    ],
    "discrete parameter '?k": lambda: pm.Normal("y", pm.Poisson("k", 3), observed=Y),
    "'y' has missing values": lambda: pm.Normal("y", mean(), observed=np.r_[np.nan, Y]),
    "Minibatch or a total_size": [
        lambda: pm.Normal("y", mean(), observed=Y, total_size=400),
        lambda: pm.Normal("y", mean(), observed=pm.Minibatch(Y, batch_size=9), total_size=N),
    ],
    "is a Simulator": lambda: pm.Simulator(
        "y", lambda rng, m, size: rng.normal(m, size=size), mean(), observed=Y
    ),
    "has no parameters": lambda: pm.Normal("y", observed=Y),
    "no slope in the parameter '?size": lambda: pm.Normal(
        "y", pt.switch(size() > X, mean(), 0), observed=Y
    ),
    "40 rows, too few": lambda: pm.Normal("y", pm.Normal("latent", shape=N), observed=Y),
    "Most rows of 'y' have no finite density": lambda: pm.Gamma("y", size(), 1, observed=-Y),
}


@pytest.mark.parametrize(
    ("message", "build"), [(k, x) for k, each in REFUSED.items() for x in np.atleast_1d(each)]
)
def test_refusals(message, build):
    with pm.Model() as model:
        build()
    with pytest.raises(ValueError, match=message):
        rb.robustify(model)


def test_wrong_arguments(pair):
    with pytest.raises(ValueError, match="'level' names no observed variable"):
        rb.robustify(pair[0], "level")
    with pytest.raises(TypeError, match="From Bambi"):
        rb.robustify("y ~ x")
    with pm.Model(), pm.Model("inner") as inner, pytest.raises(ValueError, match="is nested"):
        rb.robustify(inner)


def test_a_scale_bounds_nothing():
    def scaled(scale, size):
        return scale * pm.Exponential.dist(1, size=size)

    with pm.Model() as model:
        pm.CustomDist("y", size(), dist=scaled, observed=Y)
    assert "y_etel" in rb.robustify(model, robust=False).named_vars
