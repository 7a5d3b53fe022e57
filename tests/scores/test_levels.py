"""Hierarchical likelihoods, against their own marginal likelihood by quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, special, stats

import pymc_rbetel as rb
from pymc_rbetel.graphs.parameters import Parameters
from pymc_rbetel.scores.density import Density
from pymc_rbetel.scores.factors import find_factors
from pymc_rbetel.scores.levels import level_conditions
from pymc_rbetel.terms import pooled
from pymc_rbetel.terms.automatic import refresh
from tests.helpers import sample

pytestmark = pytest.mark.filterwarnings("error::pymc_rbetel.RBETELWarning")


def design(levels):
    rng = np.random.default_rng(0)
    index = np.repeat(np.arange(levels), rng.integers(2, 6, levels))
    x = rng.normal(size=len(index))
    return rng, index, x, 1 + 0.5 * x + 0.7 * rng.normal(size=levels)[index]


L = 20
RNG, INDEX, X, MEAN = design(L)
Y, OTHER = MEAN + RNG.normal(size=len(X)), RNG.integers(0, 4, len(X))


def normal(name, shape=()):
    return pm.Normal(name, 0, 5, shape=shape)


def size(name):
    return pm.HalfNormal(name, 5)


def factor():
    return pm.LKJCholeskyCov("c", n=2, eta=2, sd_dist=pm.HalfNormal.dist(5, shape=2))[0]


def line(rows):
    return rows[:, 0] + rows[:, 1] * X


# The mean, and the effects in a level of each factor.
FORMS = {
    "centred": (lambda: pm.Normal("a", normal("m"), size("sd"), shape=L)[INDEX], [1]),
    "scaled last": (
        lambda: normal("m") + normal("b") * X + size("sd") * normal("z", L)[INDEX],
        [1],
    ),
    "zero sum": (lambda: normal("m") + pm.ZeroSumNormal("a", size("sd"), shape=L)[INDEX], [1]),
    "covariate": (
        lambda: (normal("m") * np.arange(L))[INDEX] + X + (size("sd") * normal("z", L))[INDEX],
        [1],
    ),
    "slope": (lambda: normal("a", L)[INDEX] + size("sd") * X * normal("z", L)[INDEX], [2]),
    "correlated": (lambda: line(normal("z", (L, 2))[INDEX] @ factor().T), [2]),
    "crossed": (
        lambda: size("sd") * normal("z", L)[INDEX] + (size("t") * normal("w", 4))[OTHER],
        [1, 1],
    ),
    "categories": (lambda: size("sd") * normal("z", L)[INDEX] + normal("w", 4)[OTHER], [1]),
}


@pytest.mark.parametrize(
    "form", [pytest.param(k, marks=[pytest.mark.slow] * (k == "correlated")) for k in FORMS]
)
def test_columns_by_level_are_the_scores_and_no_spread_is_left(form):
    mean, widths = FORMS[form]
    with pm.Model() as model:
        pm.Normal("y", mu := mean(), sigma := size("sigma"), observed=Y)
    density = Density(model, model["y"])
    g = level_conditions(density, *find_factors(density), robust=False)
    cut = pooled.leveled(g, g.tag.hints, model)
    assert [factor.width for factor in cut.layout.factors] == widths
    assert not {"sd", "z", "a", "c"} & {x.name for x in cut.theta.variables}
    theta = Parameters(g, model)
    x = theta.initial + np.random.default_rng(1).uniform(0.1, 1, len(theta.initial))
    found, score = theta.function(g)(x), theta.function((Y - mu) / sigma**2)(x)
    expected = np.eye(L)[INDEX] * score[:, None]
    np.testing.assert_allclose(found @ np.linalg.lstsq(found, expected)[0], expected, atol=1e-8)


def test_a_few_fixed_categories_and_a_curve_through_many_stay_dense():
    _, index, x, y = design(40)
    with pm.Model() as model:
        curve = normal("b", 2) @ np.vander(np.linspace(0, 1, 40), 2).T
        pm.Normal("y", normal("a", 4)[index % 4] * x + curve[index], observed=y)
    assert find_factors(Density(model, model["y"]))[1] == []


@pytest.mark.parametrize(
    ("mean", "options", "reason"),
    [
        (lambda a: a[INDEX], {"lags": 1}, "groups or lags"),
        (lambda a: a[INDEX] + X * a.mean(), {}, "without an index"),
        (lambda a: pt.cumsum(a[INDEX]) / 10, {}, "effects of other rows"),
    ],
)
@pytest.mark.slow
def test_small_levels_that_cannot_be_pooled_go_dense_with_a_warning(mean, options, reason):
    with pm.Model() as model:
        pm.Normal("y", mean(pm.Normal("a", 0, size("sd"), shape=L)), observed=Y)
    with pytest.warns(rb.ModelWarning) as seen:
        assert "y_etel_pooled" not in rb.robustify(model, robust=False, **options).named_vars
    assert reason in str(seen[0].message)


def test_a_rate_for_each_row_is_pooled_on_its_log():
    with pm.Model() as model:
        rates = pm.Gamma("rates", size("k"), 1, shape=len(X))
        pm.Poisson("y", rates, observed=np.random.default_rng(1).poisson(np.exp(MEAN)))
    assert "y_etel_pooled" in rb.robustify(model, robust=False).named_vars


# The rows' draws, PyMC's variable, SciPy's density and the true scale or shape.
FAMILIES = {
    "normal": (
        lambda rng, m: rng.normal(m),
        lambda m, k, y: pm.Normal("y", m, k, observed=y),
        lambda m, k, y: stats.norm.logpdf(y, m, k),
        1,
    ),
    "student": (
        lambda rng, m: m + rng.standard_t(4, len(m)),
        lambda m, k, y: pm.StudentT("y", nu=4, mu=m, sigma=k, observed=y),
        lambda m, k, y: stats.t.logpdf(y, 4, m, k),
        1,
    ),
    "gamma": (
        lambda rng, m: rng.gamma(3, np.exp(m) / 3),
        lambda m, k, y: pm.Gamma("y", k, k / pt.exp(m), observed=y),
        lambda m, k, y: stats.gamma.logpdf(y, k, 0, np.exp(m) / k),
        3,
    ),
}


def marginal_fit(density, index, x, y, k):
    """Return the estimate of the mean, the slope, the sd and k, and its standard errors."""
    nodes = np.linspace(-5, 5, 31)
    starts = np.unique(index, return_index=True)[1]

    def loss(t):
        rows = density((t[0] + t[1] * x)[:, None] + t[2] * nodes, t[3], y[:, None])
        return -special.logsumexp(np.add.reduceat(rows, starts) - nodes**2 / 2, axis=1).sum()

    best = optimize.minimize(loss, [1, 0.5, 0.7, k], method="L-BFGS-B", bounds=[(0.1, 9)] * 4).x
    steps = 1e-3 * np.eye(4)
    bends = [[loss(best + a + b) - loss(best + a) - loss(best + b) for a in steps] for b in steps]
    return best, 1e-3 * np.sqrt(np.diag(np.linalg.inv(np.array(bends) + loss(best))))


def intercepts(observe, index, x, y):
    with pm.Model() as model:
        effects = normal("m") + size("sd") * pm.Normal("z", shape=int(index.max()) + 1)
        observe(effects[pm.Data("index", index)] + normal("b") * pm.Data("x", x), size("k"), y())
    return model


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_many_small_levels_do_not_bias_the_scale(family):
    """Average k's conditional posterior over the exact one of the effects."""
    draw, observe, density, k = FAMILIES[family]
    rng, index, x, mean = design(1000)
    y = draw(rng, mean)
    best, errors = marginal_fit(density, index, x, y, k)
    new = rb.robustify(intercepts(observe, index, x, lambda: y), robust=False)
    nodes, starts = np.linspace(-5, 5, 201), np.unique(index, return_index=True)[1]
    rows = density((best[0] + best[1] * x)[:, None] + best[2] * nodes, best[3], y[:, None])
    logits = np.add.reduceat(rows, starts) - nodes**2 / 2
    theta = Parameters(total := new["y_etel"] + new["y_etel_pooled"], new)
    at, grid, means = theta.function(total), np.linspace(-5, 5, 15), []
    for _ in range(16):
        z = nodes[np.argmax(logits + rng.gumbel(size=logits.shape), axis=1)]
        known = dict(zip(["m", "b", "sd", "z"], [*best[:3], z], strict=True))
        points = (known | {"k": best[3] + t * errors[3]} for t in grid)
        heights = [at(np.hstack([point[rv.name] for rv in theta.variables])) for point in points]
        means.append(special.softmax(heights) @ grid)
    assert abs(np.mean(means)) < 0.6  # they vary by at most 0.7, so this is 3.5 of their errors


@pytest.mark.slow
def test_the_posterior_after_new_data_with_gross_errors():
    _, observe, density, k = FAMILIES["normal"]
    rng, index, x, mean = design(300)
    y = mean + 9 + rng.normal(size=len(x))
    new = rb.robustify(intercepts(observe, index, x, lambda: pm.Data("seen", y)))
    order, bad = rng.permutation(len(y)), rng.random(len(y)) < 0.03
    spoiled = np.where(bad, 100 * y, y)
    pm.set_data({"index": index[order], "x": x[order], "seen": spoiled[order]}, model=new)
    refresh(new)
    np.testing.assert_array_equal(new["s_log_odds"].get_value() < -5, bad[order])
    best, errors = marginal_fit(density, index[~bad], x[~bad], y[~bad] - 9, k)
    posterior = sample(new, 300, tune=150).posterior
    draws = np.array([posterior[name].to_numpy().ravel() for name in ("m", "b", "sd", "k")])
    # With 150 effective draws, a mean's error is 0.08 sds, and a width's 6%.
    np.testing.assert_allclose((draws.mean(axis=1) - [9, 0, 0, 0] - best) / errors, 0, atol=0.5)
    np.testing.assert_allclose(draws.std(axis=1) / errors, 1, atol=0.25)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_rbetel.UsageWarning")
def test_group_specific_terms_of_bambi():
    import bambi

    data = pd.DataFrame({"y": Y, "x": X, "g": INDEX, "h": OTHER})
    front = bambi.Model("y ~ x + (x | g) + (1 | h)", data)
    front.build()
    new = rb.robustify(front.backend.model, robust=False)
    assert "y_etel_pooled" in new.named_vars
