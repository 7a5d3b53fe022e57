"""The verdict on sizes, on samples whose errors are known."""

import numpy as np
import pytest

from pymc_rbetel.screening.gaps import plainly_apart
from pymc_rbetel.screening.sizes import kinds_of, standardised
from pymc_rbetel.screening.valleys import odds_of

TAILS = {
    "normal": lambda rng, n: np.abs(rng.normal(size=n)),
    "t3": lambda rng, n: np.abs(rng.standard_t(3, n)),
    "lognormal": lambda rng, n: rng.lognormal(size=n),
    "skewed": lambda rng, n: np.abs(rng.exponential(size=n) - 1),
    "counts": lambda rng, n: np.abs(rng.poisson(2, n) - 2.1),
}


def doubted(sizes, kinds=()):
    return odds_of(standardised(sizes, np.ones(len(sizes), bool), kinds)) < 0


@pytest.mark.parametrize("tail", TAILS)
@pytest.mark.parametrize("n", [100, 3000])
def test_sound_samples_seldom_lose_a_row(tail, n):
    rng = np.random.default_rng(0)
    # Under a power's tail the chances of all cuts add up to about 5%, and 13 is 3.5 errors more.
    assert sum(doubted(TAILS[tail](rng, n)).any() for _ in range(100)) <= 13


@pytest.mark.parametrize("tail", TAILS)
def test_a_code_is_found_and_nothing_else(tail):
    sizes = TAILS[tail](np.random.default_rng(0), 500)
    sizes[:15] = 9999
    assert np.flatnonzero(doubted(sizes)).tolist() == list(range(15))


def test_slips_that_overlap_a_long_tail_leave_no_gap_and_are_still_found():
    sizes = np.random.default_rng(0).lognormal(size=20_000)
    sizes[:600] *= 100
    found = doubted(sizes)
    assert found[:600].mean() > 0.8 and found[600:].mean() < 0.01
    assert not np.any(~found & (sizes > 60))


def test_rare_events_are_a_kind_of_their_own():
    y = 1.0 * (np.arange(400) < 12)
    sizes = np.abs(y - y.mean()) * np.random.default_rng(0).uniform(0.8, 1.2, 400)
    assert doubted(sizes).sum() == 12
    assert not doubted(sizes, kinds_of(y[:, None], np.empty((400, 0)), [0])).any()


def test_a_fan_does_not_hide_errors_at_its_narrow_end():
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 1000)
    sizes = np.abs(rng.normal(size=1000)) * np.where(x > 0.8, 10, 1)
    sizes[:5] = np.linspace(15, 25, 5)
    assert np.flatnonzero(doubted(sizes, kinds_of(x[:, None], x[:, None][:, :0], []))).size == 5


@pytest.mark.parametrize(
    ("falling", "count"),
    [([900, 800, 700, 600, 9, 7, 5], 4), ([900, 300, 90, 30, 9, 3], 5), ([900, 9, 8, 7, 4], 4)],
)
def test_only_most_values_beyond_a_far_wider_gap_lie_plainly_apart(falling, count):
    assert plainly_apart(np.array(falling, float)) == count
