"""Ties are spread over the interval that was rounded to them."""

import numpy as np
import pytest

from pymc_rbetel.estimation.scales import spread
from pymc_rbetel.screening.rounding import jitter


def test_a_heap_reaches_half_way_to_the_next_heap():
    y = np.r_[np.arange(0.0, 101, 10).repeat(100), np.arange(100)]
    assert np.ptp(jitter(y, np.inf)[y == 50]) == pytest.approx(10, rel=0.1)


def test_far_ties_stay_far():
    y = np.r_[np.arange(10.0).repeat(30), [100] * 4, [1000] * 4, [9000] * 4]
    assert np.all(np.abs(jitter(y, np.inf)[y >= 100]) <= y[y >= 100] / 4)


def test_ties_amid_unrounded_values_make_no_spike():
    y = np.r_[np.zeros(100), np.random.default_rng(0).normal(size=900)]
    assert np.ptp(jitter(y, np.inf)[:100]) > spread(y) / 10


def test_gross_errors_do_not_set_the_interval():
    y = np.r_[np.ones(40), 2, 1000, 2000, 3000]
    assert np.abs(jitter(y, widest=1.0)).max() <= 1
