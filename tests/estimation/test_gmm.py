"""Gauss-Newton and its searches along a line: their answers, and what they cost."""

from unittest.mock import Mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_rbetel.estimation import gmm, lines
from pymc_rbetel.kernels.solver.sums import Form
from tests.helpers import with_intercept

Y, X = np.random.default_rng(0).normal(size=(2, 1000))
BAND = lines.Band(0.5, 1.0)
FORMS = [Form()]


def problem(g, size=1, jumps=False, **options):
    """Return a problem whose ``moments`` counts its calls."""
    moments = Mock(side_effect=lambda x: [g(x).reshape(len(Y), -1)])
    weights = [np.ones(len(Y))]
    return gmm.Problem(moments, lambda g: weights, np.full(size, 100.0), jumps, **options)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("power", [1, 2])
def test_a_length_is_found_quickly_in_any_units(unit, power):
    change = Mock(side_effect=lambda length: (length / unit) ** power)
    length = lines.find_length(change, 1.0, BAND)
    assert change.call_count <= 7
    assert BAND.low <= change(length) <= BAND.high


@pytest.mark.parametrize(("beyond", "side"), [(5.0, 1), (np.inf, -1), (np.nan, -1)])
def test_a_length_crosses_a_jump_but_not_a_wall(beyond, side):
    length = lines.find_length(lambda length: beyond if length > 7 else 0.0, 1.0, BAND)
    assert 0 < side * (length - 7) < 0.1


def test_a_flat_line_is_given_up_early():
    change = Mock(return_value=0.0)
    assert lines.find_length(change, 1.0, BAND) == 0
    assert change.call_count < 20


@pytest.mark.parametrize("best", [1e-4, 8])
def test_a_step_is_shortened_or_lengthened(best):
    descent = lines.descend(lambda x: abs(x[0] - best), np.zeros(1), np.ones(1), best)
    assert descent.length == pytest.approx(best, rel=0.9)
    assert descent.cost < 0.7 * best


def test_a_change_of_sign_is_approached_from_the_near_side():
    length = lines.crossing(lambda x: np.sign(5000.3 - x), np.zeros(1), np.ones(1))
    assert 5000.29 < length < 5000.3
    assert lines.crossing(lambda x: np.ones(1), np.zeros(1), np.ones(1)) == 0


def test_least_squares_and_its_sandwich():
    design = with_intercept(X + 5)
    y, solver = design @ [300, 7] + Y * np.exp(X / 2), np.linalg.pinv(design)
    linear = problem(lambda b: (y - design @ b)[:, None] * design, 2)
    rough = gmm.fit(linear, np.zeros(2), None)
    assert linear.moments.call_count < 100  # no search for a change of sign
    fit, influence = gmm.fit(linear, rough.x, FORMS), solver * (y - design @ solver @ y)
    assert_allclose(fit.x, solver @ y)
    assert_allclose(fit.spread @ fit.spread.T, influence @ influence.T, rtol=1e-3)


def test_conditions_that_disagree_are_not_taken_for_a_plateau():
    torn = problem(lambda b: np.column_stack([Y - b, X + 0.5 - b]))
    assert gmm.fit(torn, np.zeros(1), None).x == pytest.approx(0.25, abs=0.1)
    assert torn.moments.call_count < 40


def test_a_fit_stays_where_it_is_allowed():
    bounded = problem(lambda b: Y + 5 - b, allowed=lambda b: b[0] < 3)
    assert 2 < gmm.fit(bounded, np.zeros(1), None).x[0] < 3


def test_a_row_without_weight_may_be_nan():
    y = np.r_[np.nan, Y[1:]]
    holed = problem(lambda b: y + 5 - b)._replace(weigh=lambda g: [1.0 * np.isfinite(y)])
    assert gmm.fit(holed, np.zeros(1), None).x == pytest.approx(5 + Y[1:].mean())


def test_a_free_direction_is_left_to_the_prior():
    total = problem(lambda b: Y + 5 - b.sum(), 2)
    fit = gmm.fit(total, np.zeros(2), FORMS)
    assert fit.rank == 1
    assert np.linalg.norm(fit.spread, 2) == pytest.approx(100)
    assert gmm.refine(total, fit, FORMS) is fit


@pytest.mark.parametrize("slope", [False, True])
def test_a_medians_standard_error_is_measured_across_many_jumps(slope):
    errors = []
    for seed in range(30):
        y, x = np.random.default_rng(seed).normal(size=(2, len(Y)))
        design = with_intercept(x + 5) if slope else np.ones((len(Y), 1))
        size = design.shape[1]
        median = problem(lambda b, y=y, Z=design: ((y < Z @ b) - 0.5)[:, None] * Z, size, True)
        fit = gmm.fit(median, np.zeros(size), FORMS, np.full(size, 1e-3))
        spread = gmm.refine(median, fit, FORMS).spread
        errors.append(np.log(np.linalg.norm(spread[-1]) / np.sqrt(np.pi / 2 / len(Y))))
    # A step of one standard error either way crosses √n rows, which gives an error of 18%.
    assert np.sqrt(np.mean(np.square(errors))) < 0.22
