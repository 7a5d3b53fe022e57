"""Each move on its own, at a fixed θ, against the sum over every subset."""

import numpy as np
import pytest
from scipy import special

from pymc_rbetel.kernels.moves import sweep
from pymc_rbetel.kernels.moves.site import Site
from pymc_rbetel.kernels.moves.stream import new_stream
from pymc_rbetel.kernels.moves.target import try_flips
from pymc_rbetel.kernels.moves.tuning import Mobility, Tuning
from pymc_rbetel.kernels.solver.sums import Form
from tests import oracle
from tests.helpers import assert_mean

N = 10
RNG = np.random.default_rng(0)
G = RNG.normal(size=(N, 2)) + np.array([0.3, 0])
PRIOR, EFFECTS = RNG.normal(0.6, 1, size=N), RNG.normal(size=N)


@pytest.fixture(scope="module")
def exact():
    subsets = oracle.majorities(N)
    rows = [G[s == 1] for s in subsets]
    log_ratio = [oracle.plain_etel(g)[0] if oracle.depth(g) > 0 else -np.inf for g in rows]
    return oracle.normalise(subsets @ PRIOR + log_ratio) @ summaries(subsets)


def solved(g, s, form=None, **options):
    site = Site(g.shape, form or Form(), **options)
    site.propose(g, s)
    site.accept()
    return site


def summaries(s):
    return np.concatenate([s, s.sum(axis=-1, keepdims=True) == np.arange(6, N + 1)], axis=-1)


@pytest.mark.parametrize(
    "plan",
    [
        sweep.Plan(8, 1, 0.7, 0.99, 0, 0, 0),
        sweep.Plan(8, 1, 0.3, 0.6, 0, 0, 0),
        sweep.Plan(4, 0, 0.7, 0.99, 2, 1, 0),
        sweep.Plan(4, 0, 0.7, 0.99, 40, 20, 0),
        sweep.Plan(4, 0, 0.7, 0.99, 3, 0, 4),
    ],
    ids=["k_then_s", "k_then_s_wide", "blocks", "some_blocks", "one_row"],
)
def test_a_move_leaves_the_conditional_exact(plan, exact):
    s, count = np.ones(N, np.int8), N
    target = solved(G, s).target()
    rows = (PRIOR, special.expit(PRIOR + EFFECTS), EFFECTS, np.arange(5), np.arange(5, N))
    stream, tally = new_stream(np.random.default_rng(1)), np.zeros((5, 3))
    draws = np.empty((1, 30_000, N))
    for draw in draws[0]:
        count = sweep.sweep(target, s, count, *rows, plan, tally, stream)
        draw[:] = s
    assert count == s.sum()
    assert_mean(summaries(draws), exact)


def test_warm_starts_change_the_value_by_rounding_only():
    rng = np.random.default_rng(2)
    e = np.r_[rng.normal(size=300), 8, 30, -50]
    g = np.column_stack([e, e**3, e**2 - 1.2])
    s = np.ones(len(e), np.int8)
    site = solved(g, s)
    for _ in range(60):
        rows = np.r_[rng.choice(300, 5, replace=False), rng.integers(300, 303)]
        assert try_flips(site.target(), s, rows, -np.inf)
        assert site.log_ratio == pytest.approx(oracle.plain_etel(g[s == 1])[0], rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(("flips", "kept"), [(0, False), (10, True)])
def test_k_then_s_is_retired_only_if_it_does_not_pay(flips, kept):
    tuning = Tuning(1000, ("k_then_s", "blocks"), None, 0.99, cheap=True)
    tally = np.zeros((5, 3))
    tally[sweep.K_THEN_S], tally[sweep.NEAR_BLOCKS] = (1, flips > 0, flips), (4, 3, 80)
    for _ in range(100):
        tuning.learn_effects(np.zeros(1000))
        tuning.learn_acceptance(tally, 100.0, 900)
    assert tuning.plan().k_then_s == kept


@pytest.mark.parametrize(
    ("flips", "expected", "stuck"), [(1, 1500, True), (900, 1500, False), (0, 0.001, False)]
)
def test_mobility(flips, expected, stuck):
    mobility = Mobility()
    reports = sum(mobility.record(flips, expected) for _ in range(500))
    assert (mobility.stuck, reports) == (stuck, stuck)
