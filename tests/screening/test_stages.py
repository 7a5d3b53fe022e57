"""How ties of every kind pass by the mixture."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import pymc_rbetel as rb
from tests.screening.cases import assert_finds, kept, line

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_a_symmetric_response_may_be_reversed():
    _, y, X = line("normal", 99)
    grades = np.argsort(np.argsort(y)) // 3
    assert_array_equal(rb.adaptive_screen(grades, X), rb.adaptive_screen(-grades, X))


def test_rounding_error_parts_no_ties():
    rng, y, _ = line("normal")
    other = rng.uniform(0, 1000, 400)
    report = rb.screen_report(np.maximum(y, 1.1) + other - other)
    assert f"Kept as ties: {np.sum(y < 1.1)} rows" in str(report)


def test_a_scale_of_four_points_has_no_shape_to_learn():
    with pytest.warns(UserWarning, match="too few values"):
        rb.adaptive_screen(np.arange(200) % 4)


@pytest.mark.parametrize("given", ["X", "fitted"])
def test_rows_that_are_fitted_exactly_stay_and_do_not_judge_the_others(given):
    rng = np.random.default_rng(0)
    listed = rng.uniform(100, 200, 400)
    paid = listed - (np.arange(400) < 150) * rng.normal(20, 1, 400)
    paid[:3] *= 100
    assert_finds(rb.adaptive_screen(paid, **{given: listed}), 3)


def test_an_imputed_mean_goes_where_the_fit_is_far_from_it():
    _, y, X = line("normal")
    y += 19 * X[:, 1]
    y[:80] = 2
    far = (np.arange(400) < 80) & (np.abs(X[:, 1]) > 0.5)
    assert kept(rb.adaptive_screen(y, X))[far].max() < 0.1


def test_a_code_goes_even_where_there_is_no_shape_to_judge_it_by():
    y = np.repeat([9, 1, 2, 3], [10, 100, 200, 100])
    with pytest.warns(UserWarning, match="too few values"):
        assert_finds(rb.adaptive_screen(y), 10, others=0)


def test_a_heap_is_no_cluster_where_y_has_large_ties():
    rng = np.random.default_rng(0)
    y = np.r_[rng.normal(9.5, 0.7, 40), rng.normal(5, 1, 560)]
    assert kept(rb.adaptive_screen(y))[:40].mean() < 0.5
    assert kept(rb.adaptive_screen(np.r_[y, np.zeros(200)]))[:40].mean() > 0.5
