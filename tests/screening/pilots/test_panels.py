"""The pilot for fixed effects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymc_rbetel.screening.pilots import panels
from tests.screening.cases import problem

FIRM, YEAR = np.divmod(np.arange(400), 5)


def panel(slope=1.0):
    x, e, effects = np.random.default_rng(0).normal(size=(3, 400))
    return slope * x + 5 * effects[FIRM] + e, x


def first(y, x, *factors):
    return panels.passes(problem(y, x[:, None], factors or [FIRM])).first


def test_a_gross_error_does_not_spread_over_its_group():
    y, x = panel()
    y[0] += 1000
    assert np.abs(y - first(y, x).fitted)[1:].max() < 5


def test_each_row_is_predicted_by_the_others_of_its_group():
    y, x = panel()
    fit = first(y, x)
    within = [a - a.reshape(80, 5).mean(axis=1)[FIRM] for a in (y, x)]
    left = y - x * (within[0] @ within[1]) / (within[1] @ within[1])
    others = (left.reshape(80, 5).sum(axis=1)[FIRM] - left) / 4
    assert_allclose(y - fit.fitted, left - others, atol=1e-8)


def test_a_wrong_regressor_goes_however_small_its_slope():
    y, x = panel(slope=0.01)
    x[:40:5] += 1000
    assert_array_equal(np.flatnonzero(first(y, x).misplaced), np.arange(0, 40, 5))


def test_a_rare_change_within_a_regressors_usual_range_is_sound():
    y, x = panel(slope=0)
    x = FIRM + x / 100
    x[:40:5] += 20
    assert not first(y, x).misplaced.any()


def test_groups_that_never_change_do_not_set_the_first_fit():
    y, x = panel()
    y[120:] = x[120:] = 0
    x[0], y[0] = x[0] + 50, y[0] + 50
    x[5] += 50
    assert np.flatnonzero(first(y, x).misplaced).tolist() == [5]


def test_groups_of_one_row_are_not_judged_and_change_nothing():
    y, x = panel()
    x[0], y[0] = x[0] + 50, y[0] + 50
    x[5] += 50
    more = np.random.default_rng(1).normal(size=(2, 600))
    firm, year = np.r_[FIRM, 80 + np.arange(600)], np.r_[YEAR, np.arange(600) % 5]
    alone, both = first(y, x, FIRM, YEAR), first(np.r_[y, more[0]], np.r_[x, more[1]], firm, year)
    assert_array_equal(both.judged, np.r_[alone.judged, np.zeros(600, bool)])


@pytest.mark.filterwarnings("error")
def test_too_few_changes_for_a_robust_fit_leave_no_suspects():
    y, x = np.r_[1.0, 2, FIRM[2:]], np.r_[0.0, 1, 0 * FIRM[2:]]
    assert not first(y, x).misplaced.any()
