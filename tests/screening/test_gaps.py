"""A gap cuts off slips, and never a part of a sound tail."""

import numpy as np
import pytest

from pymc_rbetel.screening.gaps import beyond_gap

SOUND = {
    "too few to judge": lambda rng: np.array([1.0, 2, 3, 4, 5, 6, 1000]),
    "coarse rounding": lambda rng: np.round(rng.lognormal(size=50_000) / 2),
    "a group nearby": lambda rng: np.r_[rng.uniform(0, 1, 475), rng.uniform(1.4, 1.5, 25)],
    "chance among many rows": lambda rng: rng.pareto(1, 300_000),
    "a very long tail": lambda rng: rng.pareto(0.7, 1000),
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_values_stay(name):
    assert not beyond_gap(SOUND[name](np.random.default_rng(0))).any()
