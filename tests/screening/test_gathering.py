"""The chance that doubted rows gather, against enumeration and against errors at random."""

import itertools
import math

import numpy as np
import pytest

from pymc_rbetel.screening import gathering


def test_the_chance_of_a_category_is_that_of_enumeration_times_the_categories():
    codes, doubted = np.repeat([0, 1, 2], [5, 6, 5]), np.arange(16) < 4
    inside = sum(max(rows) < 5 for rows in itertools.combinations(range(16), 4))
    found = gathering.in_category(codes, doubted)
    assert np.exp(found.log_chance) == pytest.approx(3 * inside / math.comb(16, 4))
    assert np.array_equal(found.inside, codes == 0)


@pytest.mark.parametrize("rows", [range(6), range(94, 100), [0, 1, 2, 97, 98, 99]], ids=str)
def test_either_end_and_both(rows):
    order = np.random.default_rng(0).permutation(100)
    doubted = np.isin(order, rows)
    found = gathering.at_ends(np.exp(order / 10), doubted)
    assert found.log_chance < np.log(gathering.CHANCE)
    assert np.array_equal(found.inside, doubted)


def test_a_stray_error_does_not_hide_a_run():
    x = np.arange(100.0)
    assert np.array_equal(gathering.at_ends(x, (x > 93) | (x == 40)).inside, x > 93)


@pytest.mark.parametrize(("n", "count"), [(15, 4), (40, 6), (300, 9), (300, 60)])
def test_errors_at_random_seldom_gather(n, count):
    rng, tries = np.random.default_rng(n), 400
    x = rng.normal(size=n).round(1)
    chances = [gathering.at_ends(x, rng.permutation(n) < count).log_chance for _ in range(tries)]
    level = 0.02
    assert np.sum(np.exp(chances) < level) <= tries * level + 3 * np.sqrt(tries * level)
