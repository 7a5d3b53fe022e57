"""Each move on its own, at a fixed θ, against the sum over every subset."""

import functools

import numpy as np
import pytest
from scipy import special

import pymc_rbetel as rb
from pymc_rbetel.kernels.moves import sweep
from pymc_rbetel.kernels.moves.site import Site
from pymc_rbetel.kernels.moves.stream import new_stream
from pymc_rbetel.kernels.moves.target import try_flips
from pymc_rbetel.kernels.moves.tuning import Mobility, Tuning
from pymc_rbetel.kernels.solver.sums import Form, arrow_settings, count_index, level_index
from pymc_rbetel.kernels.solver.workspace import FACTORED
from pymc_rbetel.likelihood.form import read_form
from tests import oracle
from tests.helpers import assert_mean

N = 10
RNG = np.random.default_rng(0)
G = RNG.normal(size=(N, 2)) + np.array([0.3, 0])
PRIOR, EFFECTS = RNG.normal(0.6, 1, size=N), RNG.normal(size=N)


FORMS = {
    "plain": {},
    "regularised": {"regularize": rb.Regularizer([[0.5, 0.1], [0.1, 1]], 6, [0.2, 0])},
    "groups": {"groups": [3, 0, 5, 1, 0, 4, 2, 0, 1, 6]},
    "lags": {"lags": 2},
}


# Two levels for the second column of G: with a regulariser, without, and with counted rows.
LEVELS, COUNTS = np.arange(N) % 2, np.arange(N) % 3 + 1
ARROW = arrow_settings(6, True, [0.2, 0, -0.1], [[0.5]], [[[0.1]], [[-0.2]]], [[[1]], [[0.4]]])
BY_LEVEL = {
    "levels": Form(level_index(LEVELS, 1), ARROW),
    "bare_levels": Form(level_index(LEVELS, 1)),
    "counted_levels": Form(level_index(LEVELS, 1, COUNTS), ARROW),
}


def by_level(s, form):
    dense = np.column_stack([G[:, 0], G[:, 1:] * np.eye(2)[LEVELS]])
    counts = COUNTS if len(form.counts) else np.ones(N, int)
    cov = [[0.5, 0.1, -0.2], [0.1, 1, 0], [-0.2, 0, 0.4]]
    pseudo = rb.Regularizer(cov, 6, [0.2, 0, -0.1]) if form.tau else None
    trials = np.repeat(dense / counts[:, None], counts, axis=0)
    return oracle.general_etel(trials, np.repeat(s, counts), regularize=pseudo)


def form_of(g, regularize=None, groups=None, lags=None):
    return read_form(g.shape, None, regularize, groups, lags)


@functools.cache
def exact(form):
    subsets = oracle.majorities(N)
    log_ratio = [
        by_level(s, BY_LEVEL[form])
        if form in BY_LEVEL
        else oracle.general_etel(G, s, **FORMS[form])
        for s in subsets
    ]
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
@pytest.mark.parametrize("form", [*FORMS, *BY_LEVEL])
def test_a_move_leaves_the_conditional_exact(plan, form):
    s, count = np.ones(N, np.int8), N
    target = solved(G, s, BY_LEVEL.get(form) or form_of(G, **FORMS[form])).target()
    rows = (PRIOR, special.expit(PRIOR + EFFECTS), EFFECTS, np.arange(5), np.arange(5, N))
    stream, tally = new_stream(np.random.default_rng(1)), np.zeros((5, 3))
    draws = np.empty((1, 30_000, N))
    for draw in draws[0]:
        count = sweep.sweep(target, s, count, *rows, plan, tally, stream)
        draw[:] = s
    assert count == s.sum()
    assert_mean(summaries(draws), exact(form))


@pytest.mark.parametrize("form", [{}, {"groups": np.arange(303) * 7 % 151}, {"lags": 5}])
def test_warm_starts_change_the_value_by_rounding_only(form):
    rng = np.random.default_rng(2)
    e = np.r_[rng.normal(size=300), 8, 30, -50]
    g = np.column_stack([e, e**3, e**2 - 1.2])
    s = np.ones(len(e), np.int8)
    site = solved(g, s, form_of(g, **form))
    for _ in range(60):
        rows = np.r_[rng.choice(300, 5, replace=False), rng.integers(300, 303)]
        assert try_flips(site.target(), s, rows, -np.inf)
        assert site.log_ratio == pytest.approx(
            oracle.general_etel(g, s, **form), rel=1e-9, abs=1e-9
        )


@pytest.mark.parametrize(("flips", "kept"), [(0, False), (10, True)])
def test_k_then_s_is_retired_only_if_it_does_not_pay(flips, kept):
    tuning = Tuning(400, ("k_then_s", "blocks"), None, 0.99, cheap=True)
    tally = np.zeros((5, 3))
    tally[sweep.K_THEN_S], tally[sweep.NEAR_BLOCKS] = (1, flips > 0, flips), (4, 3, 80)
    for _ in range(100):
        tuning.learn_effects(np.zeros(400))
        tuning.learn_acceptance(tally, 40.0, 360)
    assert tuning.plan().k_then_s == kept
    for moves in (("k_then_s",), ("k_then_s", "blocks")):
        assert Tuning(500, moves, None, 0.99, cheap=True).plan().k_then_s == (len(moves) == 1)


@pytest.mark.parametrize(
    ("flips", "expected", "stuck"), [(1, 1500, True), (900, 1500, False), (0, 0.001, False)]
)
def test_mobility(flips, expected, stuck):
    mobility = Mobility()
    reports = sum(mobility.record(flips, expected) for _ in range(500))
    assert (mobility.stuck, reports) == (stuck, stuck)


@pytest.mark.parametrize("form", [{"groups": np.arange(60) % 20}, {"lags": 3}])
def test_a_huge_row_leaves_no_trace_in_the_sums(form):
    g, s = np.random.default_rng(3).normal(size=(60, 1)), np.ones(60, np.int8)
    g[17], s[17] = 1e17, 0
    site = solved(g, s, form_of(g, **form))
    for row in (17, 17, 18):
        assert try_flips(site.target(), s, np.array([row]), -np.inf)
    assert site.log_ratio == pytest.approx(oracle.general_etel(g, s, **form), abs=1e-10)


@pytest.mark.parametrize("form", [{}, {"regularize": rb.Regularizer(np.eye(12), 24)}, {"lags": 2}])
def test_a_reused_hessian_changes_the_value_by_rounding_only(form):
    rng, reused = np.random.default_rng(4), 0
    X, y, s = rng.normal(size=(900, 12)), rng.normal(size=900), np.ones(900, np.int8)
    site = solved(X * y[:, None], s, form_of(X, **form), steady_rank=True)
    for _ in range(15):
        g = X * (y - X @ rng.normal(size=12) / 40)[:, None]
        assert site.propose(g, s) == pytest.approx(oracle.general_etel(g, s, **form), abs=1e-8)
        site.accept()
        reused += not site.target().buffer[FACTORED]
        assert try_flips(site.target(), s, rng.choice(900, 8, replace=False), -np.inf)
        assert site.log_ratio == pytest.approx(oracle.general_etel(g, s, **form), abs=1e-8)
    assert reused


@pytest.mark.parametrize("n, d", [(40, 8), (200, 9), (512, 16), (1500, 30)])
def test_a_reused_hessian_agrees_with_a_cold_solve_up_to_the_hull(n, d):
    rng, s, reused, values = np.random.default_rng(n), np.ones(n, np.int8), 0, []
    X, y = rng.standard_t(3, size=(n, d)), rng.lognormal(size=n)
    y -= X @ np.linalg.lstsq(X, y)[0]
    for distance in np.geomspace(0.01, 100, 60):
        site = solved(X * y[:, None] * 10 ** rng.normal(0, 0.03), s, steady_rank=True)
        g = X * (y - X @ rng.normal(size=d) * distance / np.sqrt(n))[:, None]
        values.append(solved(g, s).log_ratio)
        assert site.propose(g, s) == pytest.approx(values[-1], abs=2e-9, rel=1e-10)
        site.accept()
        reused += not site.target().buffer[FACTORED]
    assert reused >= 10
    assert min(values) < -n


def test_a_reused_hessian_never_hides_a_loss_of_rank():
    rng = np.random.default_rng(5)
    g, s = rng.normal(size=(300, 9)), np.ones(300, np.int8)
    g[:, 8] = g[:, 0] + g[:, 1] + np.r_[1, -1, 1, -1, np.zeros(296)]
    site = solved(g, s, steady_rank=True)
    assert np.isfinite(site.log_ratio)
    assert not try_flips(site.target(), s, np.arange(4), -np.inf)
    assert site.propose(g, (np.arange(300) >= 4).astype(np.int8), same_rows=False) == -np.inf


@pytest.mark.parametrize("size", [1e6, 1e30, 1e90])
@pytest.mark.parametrize("regularised", [False, True])
def test_a_reused_hessian_forgets_a_huge_row(size, regularised):
    rng, s = np.random.default_rng(6), np.ones(600, np.int8)
    g = rng.normal(size=(600, 9)) * 1e8
    g[7, 3] *= -size * np.sign(g[7, 3] * g[:, 3].sum())
    form = {"regularize": rb.Regularizer(1e16 * np.eye(9), 18)} if regularised else {}
    site = solved(g, s, form_of(g, **form), steady_rank=True)
    for row, hurdle in [(7, -np.inf), (8, -np.inf), (7, -1), (9, 0.5), (10, -np.inf), (8, -np.inf)]:
        try_flips(site.target(), s, np.array([row]), hurdle)
        assert site.log_ratio == pytest.approx(oracle.general_etel(g, s, **form), abs=1e-8)
        assert site.propose(g, s) == pytest.approx(site.log_ratio, abs=1e-8)


@pytest.mark.parametrize(
    "form", [Form(), Form(count_index(np.arange(401) % 3 + 1)), form_of(G, lags=2)]
)
@pytest.mark.parametrize("d", [3, 10])
def test_residuals_times_data_equal_their_product(form, d):
    rng, s = np.random.default_rng(7), np.ones(401, np.int8)
    X, y = rng.normal(size=(401, d)), rng.normal(size=401)
    y[[5, 400]], s[[5, 400]] = np.inf, 0
    site = Site(X.shape, form, steady_rank=True)
    for layout in [np.ascontiguousarray, np.asfortranarray] * 6:
        e = y - X @ rng.normal(size=d) / 40
        site.propose(layout(X), s, residuals=e)
        site.accept()
        for size in (1, 1, 3):
            assert try_flips(site.target(), s, rng.choice(390, size, replace=False) + 6, -np.inf)
            whole = solved(X * e[:, None], s, form)
            assert site.log_ratio == pytest.approx(whole.log_ratio, abs=1e-8)
    assert np.corrcoef(site.effects(s), whole.effects(s))[0, 1] > 0.99
