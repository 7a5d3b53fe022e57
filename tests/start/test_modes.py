"""Posteriors with several modes, against quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_rbetel as rb
from pymc_rbetel.start.find import Starter
from pymc_rbetel.terms.structure import structure_of
from tests import oracle
from tests.helpers import assert_mean, draws_of, sample, with_intercept

Y = np.random.default_rng(0).normal(1, 1, 60)
M = Y.mean()


def curved(f, mean, sd, y=Y):
    with pm.Model() as model:
        rb.BETEL("e", y - f(pm.Normal("b", mean, sd)))
    return model


def modes_of(model, chains=1, seed=0, initvals=None):
    starter = Starter(structure_of(model), {}, repeated=False)
    starts = starter.find(chains, np.random.default_rng(seed), initvals)
    return np.array([starter.space.initvals(centre.point)["b"] for centre in starts.centres])


@pytest.mark.parametrize(
    ("f", "mean", "sd", "roots"),
    [
        (np.square, 0.5, 1, [-(M**0.5), M**0.5]),
        (lambda b: (b - 50) ** 2, 0, 100, [50 - M**0.5, 50 + M**0.5]),
        (lambda b: b**3 - 9 * b, 0, 10, np.roots([1, 0, -9, -M])),
        (lambda b: abs(b - 1), 1.5, 2, [1 - M, 1 + M]),
    ],
    ids=["a square", "far from the prior's centre", "a root between two", "a kink"],
)
@pytest.mark.parametrize(("chains", "seed"), [(1, 0), (2, 2), (5, 3)])
def test_any_number_of_chains_finds_every_root(f, mean, sd, roots, chains, seed):
    assert_allclose(np.sort(modes_of(curved(f, mean, sd), chains, seed)), np.sort(roots), atol=0.05)


def test_a_period_is_followed_for_as_long_as_the_prior_has_mass():
    first = np.arcsin(M / 4)
    roots = np.add.outer([first, np.pi - first], 2 * np.pi * np.arange(-3, 3)).ravel()
    found = modes_of(curved(lambda b: 4 * np.sin(b), 0, 5))
    assert np.abs(roots[:, None] - found).min(axis=1).max() < 0.05


def test_too_many_modes_warn():
    with pytest.warns(UserWarning, match="64 or more separate values.*half-normal"):
        modes_of(curved(lambda b: 4 * np.sin(b), 0, 1000))


def test_a_large_problem_and_a_start_of_ones_own_hide_no_mode():
    y = np.random.default_rng(1).normal(1, 1, 60_000)
    assert_allclose(np.sort(modes_of(curved(np.square, 0.5, 1, y))), [-1, 1], atol=0.02)
    found = modes_of(curved(np.square, 0.5, 1), initvals={"b": -1.0})
    assert_allclose(found, [-(M**0.5), M**0.5], atol=0.05)


def test_every_combination_of_signs():
    y = np.random.default_rng(1).normal([1, 4, 9], 1, (100, 3))
    with pm.Model() as model:
        rb.BETEL("e", y - pm.Normal("b", 0.5, 5, shape=3) ** 2)
    assert len(np.unique(np.sign(modes_of(model)), axis=0)) == 8


def test_a_link_has_one_root_unless_its_coefficients_are_bent():
    counts, X = np.random.default_rng(1).poisson(np.e, 60), np.ones((60, 1))
    with pm.Model() as model:
        rb.BETEL("e", rb.moments.glm(counts, X, pm.Normal("b", 0.5, 1) ** 2, "log"))
    assert len(modes_of(model)) == 2
    with pm.Model() as model:
        b = pm.Normal("b", 0, 10, shape=2)
        rb.BETEL("e", (counts - pt.exp(b[0] + b[1] * Y))[:, None] * with_intercept(Y))
    assert len(modes_of(model, chains=4)) == 1


@pytest.mark.parametrize(
    "options",
    [
        {"theta_step": "independence", "chains": 1},
        pytest.param({"random_seed": 2}, marks=pytest.mark.slow),
        pytest.param({"initvals": {"b": 1.0}, "cores": 2}, marks=pytest.mark.slow),
    ],
)
def test_each_mode_gets_its_mass(options):
    grid = np.linspace(-2, 2, 2001)
    p = oracle.normalise(stats.norm.logpdf(grid, 0.5) + oracle.log_ratio_1d(Y - grid[:, None] ** 2))
    b = draws_of(sample(curved(np.square, 0.5, 1), 2000, **options), "b")
    assert_mean(b > 0, p[grid > 0].sum())
    assert_mean(b**2, p @ grid**2)


@pytest.mark.slow
def test_a_step_that_cannot_jump_is_told_what_it_missed():
    with curved(np.square, 0.5, 1) as model, pytest.warns(UserWarning, match="second mode"):
        sample(model, chains=1, step=pm.NUTS())


@pytest.mark.filterwarnings("error")
def test_a_ridge_and_a_long_tail_are_not_taken_for_many_modes():
    with pm.Model() as model:
        rb.BETEL("e", Y + 2 - pm.LogNormal("a") ** 2 - pm.Normal("b", 0, 3) ** 3)
    assert len(modes_of(model)) <= 9
    with pm.Model() as model:
        rb.BETEL("e", pt.lt(Y - np.median(Y) - 0.1, pm.HalfNormal("b")) - 0.5)
    assert len(modes_of(model)) == 1


def test_a_saddle_at_the_priors_centre_gives_way_to_both_branches():
    with pm.Model() as model:
        rb.BETEL("e", Y + 1 - pm.Normal("a", 0, 3) * pm.Normal("b", 0, 3))
    assert set(np.sign(modes_of(model))) == {-1, 1}


@pytest.mark.parametrize("seed", range(3))
def test_two_components_with_variables_of_their_own_swap(seed):
    t = np.linspace(0.05, 8, 60)
    y = 3 * np.exp(-2.5 * t) + 0.6 * np.exp(-0.3 * t) + 0.01 * (Y - 1)
    with pm.Model() as model:
        a, b, c, d = map(pm.HalfNormal, "abcd", (5, 3, 1, 1))
        e = y - a * pt.exp(-b * t) - c * pt.exp(-d * t)
        rb.BETEL("e", e[:, None] * np.exp(-np.outer(t, [0, 0.5, 2, 5])))
    assert_allclose(np.sort(modes_of(model, seed=seed)), [0.3, 2.5], rtol=0.1)
