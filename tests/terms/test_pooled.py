import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, special

import pymc_rbetel as rb
from pymc_rbetel.graphs.interpreter import Interpreted
from pymc_rbetel.terms.automatic import refresh
from pymc_rbetel.terms.structure import Structure
from tests.helpers import assert_mean, draws_of, sample


def simulate(levels=30, most=8, seed=0):
    rng = np.random.default_rng(seed)
    index = rng.permutation(np.repeat(np.arange(levels), rng.integers(1, most + 1, levels)))
    x, effects = rng.normal(size=len(index)), 0.7 * rng.normal(size=levels)
    return 1 + 0.5 * x + effects[index] + rng.normal(size=len(index)), x, index


def conditions(e, x, index):
    """Return g with the intercept's condition too, which the levels span."""
    return pm.math.concatenate([pm.math.stack([e, e * x], 1), rb.moments.by_level(e, index)], 1)


WAYS = {
    "centred": lambda sd, n, i: pm.Normal("z", 0, sd, shape=n)[i],
    "scaled first": lambda sd, n, i: (sd * pm.Normal("z", shape=n))[i],
    "scaled last": lambda sd, n, i: sd * pm.Normal("z", shape=n)[i],
}


def model_of(y, x, index, way="scaled last", mean=lambda eta: eta, log_odds=None, unit=1.0):
    with pm.Model() as model:
        a, b, sd = (
            pm.Normal("a", 0, 20 * unit),
            pm.Normal("b", 0, 20 * unit),
            pm.HalfNormal("sd", 20 * unit),
        )
        effects = WAYS[way](sd, int(index.max()) + 1, index)
        g = conditions(pm.Data("y", y) - mean(a + b * x + effects), x, index)
        if log_odds is None:
            rb.BETEL("etel", g, regularize="auto")
        else:
            rb.RBETEL(
                "s", g, rb.TruncatedBeta("v", 2, 1), pm.Data("odds", log_odds), regularize="auto"
            )
    return model


def log_likelihood(model, **values):
    variables = [model[name] for name in values]
    return sum(Interpreted(variables, model.potentials)(*map(np.asarray, values.values())))


EFFECTS = np.random.default_rng(1).normal(size=(2, 30))


def change(model, sd=1.0, unit=1.0):
    """Return the change in the log likelihood between two fixed points."""
    ends = [{"a": 0.9, "b": 0.4, "z": EFFECTS[0] / sd}, {"a": 1.2, "b": 0.6, "z": EFFECTS[1] / sd}]
    first, last = (
        log_likelihood(model, a=x["a"] * unit, b=x["b"] * unit, z=x["z"], sd=sd * unit)
        for x in ends
    )
    return last - first


def test_the_likelihood_does_not_depend_on_the_centring_the_units_or_the_order():
    y, x, index = simulate()
    expected, order = change(model_of(y, x, index, "centred")), np.argsort(x)
    assert abs(expected) > 1
    # The pilots stop within 1% of their variances, from wherever they start.
    assert change(model_of(y, x, index, "scaled first"), sd=3.0) == pytest.approx(
        expected, rel=0.01
    )
    moved = model_of(1e6 * y[order], x[order], index[order], unit=1e6)
    assert change(moved, sd=0.2, unit=1e6) == pytest.approx(expected, rel=0.01)


def test_small_binary_levels_keep_the_shape_of_their_likelihood():
    y, x, index = simulate(most=4)
    model = model_of(1.0 * (y > 1.5), x, index, mean=pm.math.sigmoid)
    b = float(
        optimize.minimize_scalar(
            lambda b: -log_likelihood(model, a=-1.0, b=b, sd=1.0, z=np.zeros(30))
        ).x
    )

    def both(z):
        eta = -1 + b * x + z[index]
        return log_likelihood(model, a=-1.0, b=b, sd=1.0, z=z), np.sum(
            (y > 1.5) * eta - np.logaddexp(0, eta)
        )

    ours, exact = np.transpose([both(t * EFFECTS[0] + t) for t in np.linspace(-2, 2, 7)])
    assert np.std(ours - exact) < 0.1 * np.std(exact)


def test_new_data_are_refused_until_the_pilot_has_seen_them():
    (y, x, index), other = simulate(), simulate()[0][::-1] * 3
    model = model_of(y, x, index).copy()
    pm.set_data({"y": other}, model=model)
    with pytest.raises(ValueError, match=r"The data have changed.*rb\.sample"):
        change(model)
    refresh(model)
    assert change(model) == pytest.approx(change(model_of(other, x, index)), rel=1e-9)


def test_a_row_that_the_log_odds_reject_has_no_say():
    y, x, index = simulate()
    row = np.flatnonzero(np.bincount(index)[index] > 2)[0]
    s, point = np.arange(len(y)) != row, {"a": 1.0, "b": 0.5, "sd": 1.0, "z": EFFECTS[0]}
    spoiled = model_of(np.where(s, y, 1e9), x, index, log_odds=np.where(s, 10.0, -30))
    expected = log_likelihood(model_of(y[s], x[s], index[s]), **point)
    assert log_likelihood(spoiled, s=s.astype(spoiled["s"].dtype), **point) == pytest.approx(
        expected, rel=1e-3
    )


@pytest.mark.parametrize("seed", range(3))
def test_counts_start_with_their_level_in_the_intercept(seed):
    y, x, index = simulate(seed=seed)
    counts = 1.0 * np.random.default_rng(seed).poisson(np.exp(y))
    (recipe,) = Structure(model_of(counts, x, index, mean=pm.math.exp)).pooled
    assert abs(recipe.root["a"] - np.log(counts + 0.5).mean()) < 1


def test_levels_of_one_row_each_are_refused():
    y, x, _ = simulate()
    with pytest.raises(ValueError, match="no more rows than effects"):
        model_of(y, x, np.arange(len(y)))


def test_a_parameter_that_bends_the_effects_is_refused():
    y, _, index = simulate()
    with pm.Model():
        e = y - pm.math.exp(pm.Normal("log_mean")) - pm.Normal("u", shape=30)[index]
        with pytest.raises(
            ValueError, match="'log_mean' of 'etel' changes what the levels' effects do"
        ):
            rb.BETEL("etel", rb.moments.by_level(e, index), regularize="auto")


def test_what_cannot_be_pooled_warns_and_sound_models_do_not():
    y, x, index = simulate(levels=5, most=20)
    with warnings.catch_warnings(action="error", category=rb.RBETELWarning):
        model_of(y, x, index, log_odds=np.full(len(y), 5.0))
    with pm.Model():
        e = y - pm.Normal("effects", shape=5)[index]
        with pytest.warns(rb.ModelWarning, match="cannot pool.*one condition for each"):
            rb.BETEL("spare", rb.moments.by_level([e, e * x], index), regularize="auto")
        with pytest.warns(rb.ModelWarning, match="cannot keep outliers out.*log_odds='auto'"):
            rb.RBETEL("s", rb.moments.by_level(e, index), 0.9, regularize="auto")


@pytest.mark.slow
def test_a_linear_model_agrees_with_statsmodels(cores):
    y, x, index = simulate(levels=200, most=6)
    peer = smf.mixedlm("y ~ x", pd.DataFrame({"y": y, "x": x}), groups=index).fit()
    wrong = np.arange(len(y)) < 10
    model = model_of(
        np.r_[y[wrong] * 100, y],
        np.r_[x[wrong], x],
        np.r_[index[wrong], index],
        "centred",
        log_odds=np.r_[np.full(10, -30.0), np.full(len(y), 10.0)],
    )
    idata = sample(model)
    found = np.stack([draws_of(idata, name) for name in ("a", "b", "sd")], axis=-1)
    sd = np.sqrt(peer.cov_re.to_numpy().item())
    errors = np.r_[peer.bse_fe, peer.bse_re.item() * np.sqrt(peer.scale) / sd / 2]
    # The two methods weigh the rows a little differently, which a twentieth of an error allows for.
    assert_mean(found, [*peer.fe_params, sd], errors / 20)
    np.testing.assert_allclose(found.std(axis=(0, 1)), errors, rtol=0.15)
    assert not idata.sample_stats["diverging"].any()
    assert draws_of(idata, "s")[..., :10].mean() < 0.01
    with pytest.raises(ValueError, match="does not take pooled levels"):
        rb.overid_test(idata, model)
    assert rb.implied_weights(idata, model=model, thin=500)["strain"].shape[-1] == 201


@pytest.mark.slow
def test_four_binary_rows_in_a_level_agree_with_quadrature():
    rng, index = np.random.default_rng(0), np.arange(1200) // 4
    x = rng.normal(size=1200)
    y = 1.0 * (rng.random(1200) < special.expit(-2 + 0.7 * x + 1.8 * rng.normal(size=300)[index]))
    nodes, shares = np.polynomial.hermite_e.hermegauss(40)

    def marginal(a, b, sd):
        eta = (a + b * x)[:, None] + sd * nodes
        levels = (y[:, None] * eta - np.logaddexp(0, eta)).reshape(300, 4, -1).sum(axis=1)
        return special.logsumexp(levels, b=shares, axis=1).sum()

    axes = np.linspace(-3.4, -1.2, 12), np.linspace(0.2, 1.3, 10), np.linspace(0.8, 3.2, 12)
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    mass = special.softmax([marginal(*point) for point in grid])
    sd = np.sqrt(mass @ (grid - mass @ grid) ** 2)
    idata = sample(model_of(y, x, index, mean=pm.math.sigmoid), 600)
    found = np.stack([draws_of(idata, name) for name in ("a", "b", "sd")], axis=-1)
    assert_mean(found, mass @ grid, sd / 20)
    np.testing.assert_allclose(found.std(axis=(0, 1)), sd, rtol=0.2)
