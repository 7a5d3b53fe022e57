"""The linear pilot among remote regressors and small categories."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymc_rbetel.screening.pilots import linear
from pymc_rbetel.screening.pilots.remote import misplaced_rows
from tests.helpers import with_intercept
from tests.screening.cases import line


def regress(y, X):
    return linear.regress(y, y, linear.standardise(X), np.ones(len(y), bool))


def test_remote_rows_with_a_coefficient_of_their_own_are_sound():
    _, y, X = line("normal")
    X[:10, 1] += 100
    assert not regress(y, np.c_[X, np.arange(400) < 10]).misplaced.any()


def test_rows_that_y_follows_are_sound_however_remote():
    _, y, X = line("normal")
    y[:5], X[:5, 1] = y[:5] + 1000, X[:5, 1] + 1000
    assert not regress(y, X).misplaced.any()


@pytest.mark.parametrize(("count", "wrong"), [(1, False), (20, True)])
def test_remote_rows_that_pass_one_by_one_go_if_together_they_shift_the_fit(count, wrong):
    residuals = np.full(count, 2.0)
    assert np.all(misplaced_rows(residuals, 0 * residuals, np.full((count, 1), 0.5)) == wrong)


def test_if_most_rows_have_a_remote_entry_all_are_fitted():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(24, 8)) + 100 * (np.arange(24)[:, None] // 2 == np.arange(8))
    y = X.sum(axis=1) / 50 + rng.normal(size=24)
    pilot = regress(y, with_intercept(X))
    assert not pilot.misplaced.any() and pilot.informative[:16].any()


@pytest.mark.parametrize("row", [0, 1])
@pytest.mark.parametrize("error", [-9999, 9999])
def test_a_category_of_two_follows_its_ordinary_row(row, error):
    _, y, X = line("normal", 60)
    y[row] = error
    assert abs(regress(y, np.c_[X, np.arange(60) < 2]).fitted[0]) < 10


def test_a_category_of_one_says_nothing_of_the_errors():
    _, y, X = line("normal", 60)
    assert_array_equal(regress(y, np.c_[X, np.eye(60, 12)]).informative, np.arange(60) >= 12)


@pytest.mark.parametrize(("ratio", "expected"), [(1.2, 1), (3, 3)])
def test_only_a_category_that_is_much_wider_is_scaled(ratio, expected):
    wide = np.arange(6000) < 2000
    y = np.random.default_rng(0).normal(size=6000) * np.where(wide, ratio, 1)
    # The log of the ratio of two spreads has a standard error of 0.03.
    assert_allclose(regress(y, with_intercept(wide)).stretch[wide], expected, rtol=0.1)
