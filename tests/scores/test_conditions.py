"""Scores against finite differences of SciPy's densities."""

import numpy as np
import pymc as pm
import pytest

import pymc_rbetel as rb
from pymc_rbetel.compat import PYMC_5
from pymc_rbetel.graphs.interpreter import can_interpret
from pymc_rbetel.graphs.parameters import Parameters
from pymc_rbetel.graphs.questions import has_jumps
from pymc_rbetel.scores.conditions import score_conditions
from pymc_rbetel.scores.density import Density
from pymc_rbetel.start.space import Space
from pymc_rbetel.terms.structure import structure_of
from tests.scores.families import FAMILIES, N, positive


def differences(function, x):
    return np.transpose([(function(x + h) - function(x - h)) / 2e-5 for h in 1e-5 * np.eye(len(x))])


def conditions_of(model):
    g = score_conditions(Density(model, model["y"]), robust=True)
    return g, Parameters(g, model)


SLOW = {"multivariate_normal", "censored_student", "softmax", "tobit"}


@pytest.fixture(
    scope="module",
    params=[pytest.param(k, marks=[pytest.mark.slow] * (k in SLOW)) for k in FAMILIES],
)
def case(request):
    family = FAMILIES[request.param]
    g, theta = conditions_of(family.model())
    x = np.concatenate([np.ravel(family.values[rv.name]) for rv in theta.variables])
    return family, g, theta, x


def test_columns_are_a_basis_of_the_scores(case):
    family, g, theta, x = case
    expected = differences(lambda x: family.at(**theta.named(x)), x)
    found = theta.function(g)(x)
    assert found.shape == (N, np.linalg.matrix_rank(expected, rtol=1e-7))
    mix = np.linalg.lstsq(found, expected)[0]
    np.testing.assert_allclose(found @ mix, expected, atol=1e-6 * np.abs(expected).max())
    densities = theta.function(g.tag.hints.log_densities)(x)
    np.testing.assert_allclose(densities, family.at(**theta.named(x)), rtol=1e-7)


def test_scores_can_be_differentiated_again_and_need_no_compiling(case):
    family, g, theta, x = case
    total = (g @ np.linspace(1, 2, g.type.shape[1])).sum()
    slopes = theta.jacobian(total[None], 1)[0]
    expected = differences(theta.function(total), x)
    np.testing.assert_allclose(
        theta.function(slopes)(x), expected, atol=1e-4 * np.abs(expected).max()
    )
    # PyTensor 2 differentiates a covariance's diagonal by an Op that has to be compiled.
    compiled = PYMC_5 and "chol" in family.values
    assert can_interpret(theta.variables, [g] if compiled else [g, slopes])
    assert not has_jumps(theta.variables, g)


@pytest.mark.parametrize(
    ("observe", "jumps"),
    [
        (lambda m, k: pm.StudentT("y", nu=4, mu=m, sigma=k, observed=positive), False),
        (lambda m, k: pm.Normal("y", m, tau=k, observed=positive), False),
        (
            lambda m, k: pm.TruncatedNormal(
                "y", m + 0 * positive, k, lower=0, observed=positive + 2
            ),
            False,
        ),
        (lambda m, k: pm.Laplace("y", m, k, observed=positive), True),
    ],
    ids=["student", "precision", "truncated", "laplace"],
)
def test_only_a_kink_in_the_density_is_a_jump(observe, jumps):
    with pm.Model() as model:
        observe(pm.Normal("m", 0, 10), pm.HalfNormal("k", 10))
    assert Space(structure_of(rb.robustify(model))).jumps == jumps


@pytest.mark.slow
def test_a_simplex_gets_a_finite_factor():
    y = positive + 9 * (np.arange(N) % 3 == 0)
    with pm.Model() as model:
        mu = pm.Normal("mu", [0, 5], 10)
        pm.NormalMixture("y", pm.Dirichlet("w", np.ones(2)), mu, pm.HalfNormal("k", 5), observed=y)
    start = rb.find_start(rb.robustify(model, robust=False), chains=1, random_seed=0)[0]
    np.testing.assert_allclose(np.sort(start["w"]), [1 / 3, 2 / 3], atol=0.25)  # four errors
