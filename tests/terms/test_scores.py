"""Jeffreys' factor on scores, which fade and have false roots, against least squares."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import pymc_rbetel as rb
from pymc_rbetel.graphs.forward import forward_jacobian
from pymc_rbetel.graphs.parameters import Parameters
from pymc_rbetel.start.space import Space
from pymc_rbetel.terms.hints import Hints
from pymc_rbetel.terms.structure import structure_of
from tests import oracle
from tests.diagnostics.cases import hc3

Z = np.random.default_rng(0).normal(size=40)
DOSES = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2)
SPEEDS = np.linspace(4, 25, 40)
# Each is y = a f(x, b): the data, f, its derivative by b, a start, and a grid for b.
CURVES = {
    "saturation": (
        (DOSES, 200 * DOSES / (0.06 + DOSES) + 10 * Z[:12]),
        (lambda x, b: x / (b + x), lambda x, b: -x / (b + x) ** 2),
        ([200, 0.06], np.geomspace(0.01, 10, 70)),
    ),
    "power": (
        (SPEEDS, 0.6 * SPEEDS**1.5 + SPEEDS * Z),
        (lambda x, b: x**b, lambda x, b: x**b * np.log(x)),
        ([0.6, 1.5], np.geomspace(0.4, 5, 70)),
    ),
}


def curve(name):
    (x, y), (f, slope), (start, _) = CURVES[name]
    with pm.Model() as model:
        a, b = (
            pm.HalfNormal(k, 1000 if k == "a" else 10, initval=start["ab".index(k)]) for k in "ab"
        )
        scores = (y - a * f(x, b))[:, None] * pt.stack([f(x, b), a * slope(x, b)], axis=1)
        rb.BETEL("e", scores, regularize="auto")
    return model


@pytest.mark.parametrize("name", CURVES)
def test_the_interval_is_near_the_jackknife_of_least_squares(name):
    (x, y), (f, slope), (start, grid) = CURVES[name]
    (a, b), _ = optimize.curve_fit(lambda x, a, b: a * f(x, b), x, y, start)
    error = hc3(y - a * f(x, b), np.column_stack([f(x, b), a * slope(x, b)]))[1][1]
    space, values = Space(structure_of(curve(name))), []
    for at in grid:
        middle = np.log(y @ f(x, at) / np.square(f(x, at)).sum())
        across = middle + np.linspace(-0.4, 0.4, 33)
        values.append([space.log_density({"a_log__": u, "b_log__": np.log(at)}) for u in across])
    mass = oracle.normalise(np.logaddexp.reduce(values, axis=1))
    low, median, high = np.interp([0.01, 0.5, 0.99], mass.cumsum() - mass / 2, grid)
    assert abs(median - b) < error / 2
    assert 0.85 < (high - low) / (2 * 2.326 * error) < 1.8


def test_a_category_of_two_rows_keeps_the_width_of_the_jackknife():
    X = np.column_stack([np.arange(40) > 1, np.arange(40) < 2]) * 1.0
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 100), pm.Normal("b", 0, 100)
        e = Z - pt.sinh(a) * X[:, 0] - b * X[:, 1]
        rb.BETEL("e", pt.stack([e * X[:, 0] * pt.cosh(a), e * X[:, 1]], axis=1), regularize="auto")
    (a, b), (_, error) = hc3(Z, X)
    at, grid = Space(structure_of(model)).log_density, np.linspace(-20, 20, 400)
    mass = oracle.normalise(np.array([at({"a": np.arcsinh(a), "b": b + z * error}) for z in grid]))
    assert 0.85 < np.interp(0.975, mass.cumsum() - mass / 2, grid) / 1.96 < 1.8


def test_the_trough_between_two_optima_is_excluded():
    y = np.r_[Z[:20], 9 + Z[20:]]
    with pm.Model() as model:
        e = y - pm.Normal("b", 0, 100)
        g = (e * pt.exp(-(e**2) / 2))[:, None]
        g.tag.hints = Hints(log_densities=pt.exp(-(e**2) / 2))
        rb.BETEL("e", g, regularize="auto")
    trough = optimize.brentq(lambda b: (y - b) @ np.exp(-((y - b) ** 2) / 2), 3, 6)
    at = Space(structure_of(model)).log_density
    assert at({"b": trough}) == -np.inf
    assert np.isfinite([at({"b": 0}), at({"b": 9})]).all()


def test_twin_roots_keep_their_mass():
    with pm.Model() as model:
        mean, sd = pm.Normal("mean", 0, 10), pm.Normal("sd", 0, 10, initval=1)
        rb.BETEL("e", pt.stack([Z - mean, (Z - mean) ** 2 - sd**2], axis=1), regularize="auto")
    space = Space(structure_of(model))
    grid = [(m, sd) for m in np.linspace(-0.6, 0.6, 13) for sd in np.linspace(0.4, 1.4, 15)]
    masses = [
        np.logaddexp.reduce([space.log_density({"mean": m, "sd": sign * sd}) for m, sd in grid])
        for sign in (1, -1)
    ]
    # Not quite half each: the pseudo-rows follow J, whose sign turns their correlation.
    assert 0.45 < oracle.normalise(np.array(masses))[0] < 0.55


def test_the_forward_jacobian_is_that_of_finite_differences():
    with pm.Model() as model:
        b, c = pm.Normal("b", shape=(2, 1)), pm.Gamma("c", 2, pm.HalfNormal("rate"))
        e = Z - b[0, 0] / (1 + pt.exp(b[1, 0] * pm.Data("x", SPEEDS) / 20))
        sums = pt.stack([e.sum(), (e * Z).sum() * c, pt.psi(c), (e**2).sum()])
    theta, x = Parameters(sums, model), np.array([0.7, -0.4, 1.3])
    at = theta.function(sums)
    expected = np.column_stack([(at(x + h) - at(x - h)) / 2e-4 for h in 1e-4 * np.eye(3)])
    assert_allclose(theta.function(forward_jacobian(sums, theta))(x), expected, atol=1e-5)


@pytest.mark.slow
def test_the_gradient_for_nuts_is_finite_and_right():
    model = curve("saturation")
    point, names = model.initial_point(), ["a_log__", "b_log__"]
    point["b_log__"] = point["b_log__"] + 0.2
    at = Space(structure_of(model)).log_density
    expected = [
        (at(point | {k: point[k] + 1e-5}) - at(point | {k: point[k] - 1e-5})) / 2e-5 for k in names
    ]
    assert_allclose(model.compile_dlogp(mode="FAST_COMPILE")(point), expected, rtol=1e-4)
