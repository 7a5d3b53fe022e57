"""Conditions by level, against the same conditions with a column for each."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymc_rbetel.kernels.moves.site import Site
from pymc_rbetel.kernels.moves.target import try_flips
from pymc_rbetel.kernels.solver import entries, newton
from pymc_rbetel.kernels.solver.loading import ALL_ROWS
from pymc_rbetel.kernels.solver.sums import Form, arrow_settings, level_index, level_index_size
from pymc_rbetel.kernels.solver.workspace import PLAIN
from pymc_rbetel.likelihood.op import GeneralETEL
from pymc_rbetel.likelihood.solve import solve_form
from tests import oracle
from tests.likelihood.test_op import MODES


def problem(rng, sizes, d, k, regularised=True, counted=False, units=1.0):
    """Return g and its form. Σ is the scatter of a few more rows in each level."""
    levels, units = len(sizes), np.broadcast_to(units, d + k)
    codes = rng.permutation(np.repeat(np.arange(levels), sizes))
    g = (rng.normal(size=(len(codes), d + k)) + rng.normal(0, 0.1, d + k)) * units
    counts = rng.integers(1, 5, len(g)) if counted else None
    settings = PLAIN
    if regularised:
        size = d + levels * k
        rows = rng.normal(size=(levels, d + k + 1, d + k)) * units
        cov = np.einsum("lia,lib->lab", rows, rows) / (2 * size)
        mean = rng.normal(0, 0.3 / size, size) * np.r_[units[:d], np.tile(units[d:], levels)]
        parts = cov[:, :d, :d].sum(axis=0), cov[:, d:, :d], cov[:, d:, d:]
        settings = arrow_settings(2 * size, True, mean * rng.integers(2), *parts)
    form = Form(level_index(codes, k, counts), settings)
    assert_array_equal(form.levels, codes)
    assert_array_equal(form.counts, counts if counted else [])
    return g * counts[:, None] if counted else g, form


def compare(g, s, form, units=1.0):
    """Check everything against the dense solver, and return the status."""
    wide, dense = form.expanded(g), form.dense(g.shape[1])
    (code, result), (expected_code, expected) = solve_form(g, s, form), solve_form(wide, s, dense)
    assert code == expected_code
    assert result.log_ratio == pytest.approx(expected.log_ratio, rel=1e-8, abs=1e-9)
    assert entries.value(g, s, form.index, form.settings) == pytest.approx(result.log_ratio)
    scale = np.abs(form.expanded(np.ones_like(g) * units)).max(axis=0)
    assert_allclose(result.tilt * scale, expected.tilt * scale, rtol=1e-6, atol=1e-9)
    assert_allclose(result.weights, expected.weights, rtol=1e-6, atol=1e-12)
    gradient = entries.value_and_gradient(g, s, form.index, form.settings)[1]
    slopes = entries.value_and_gradient(wide, s, dense.index, dense.settings)[1]
    slopes = slopes[form.expanded(np.ones_like(g)) == 1].reshape(g.shape) * units
    assert_allclose(gradient * units, slopes, rtol=0, atol=2e-6 * np.abs(slopes).max())
    return code


@pytest.mark.parametrize("regularised", [False, True])
def test_random_problems_match_the_dense_solver(regularised):
    rng, codes = np.random.default_rng(0), []
    for _ in range(150):
        d, k = rng.choice([0, 1, 2, 3, 5, 9]), rng.integers(1, 5)
        least = 1 if regularised else rng.choice([2, 6]) * k
        sizes = least + rng.geometric(rng.choice([0.7, 0.1]), rng.integers(1, 20)) - 1
        sizes[0] += rng.choice([0, 0, 150])
        units = rng.choice([1, 1, 1e8, 1e-8, 1e100, 1e-100], d + k)
        g, form = problem(rng, sizes, d, k, regularised, rng.random() < 0.3, units)
        s = (rng.random(len(g)) < 0.9).astype(np.int8) if rng.random() < 0.5 else ALL_ROWS
        g[np.flatnonzero(s == 0)] = np.nan
        codes.append(compare(np.asfortranarray(g) if rng.random() < 0.5 else g, s, form, units))
    assert codes.count(newton.CONVERGED) >= (150 if regularised else 40)
    assert regularised or codes.count(newton.INFEASIBLE) >= 40


@pytest.mark.parametrize(("d", "k", "size"), [(2, 1, 2000), (12, 2, 300), (45, 1, 150)])
@pytest.mark.parametrize("regularised", [False, True])
def test_the_shortcuts_on_many_rows(d, k, size, regularised):
    g, form = problem(np.random.default_rng(d), size + np.arange(13), d, k, regularised)
    assert compare(g - g.mean(axis=0), ALL_ROWS, form) == newton.CONVERGED


def test_value_and_gradient_match_the_oracle():
    g, form = problem(np.random.default_rng(1), [9, 14, 12], 1, 2, regularised=False)
    value, gradient = entries.value_and_gradient(g, index=form.index)

    def exact(g):
        own = [g[:, 1:] * (form.levels == level)[:, None] for level in range(3)]
        return oracle.plain_etel(np.hstack([g[:, :1], *own]))[0]

    assert value == pytest.approx(exact(g), abs=1e-10)
    assert_allclose(gradient, oracle.finite_differences(exact, g), rtol=0, atol=1e-5)


@pytest.mark.parametrize("regularised", [False, True])
@pytest.mark.parametrize("fault", ["one side", "a plane", "emptied", "spanned", "twice", "far"])
def test_infeasible_levels(fault, regularised):
    g, form = problem(np.random.default_rng(2), [30] * 11, 2, 2, regularised)
    level, s = form.levels == 4, np.ones(len(g), np.int8)
    assert compare(g, s, form) == newton.CONVERGED
    if fault == "one side":
        g[level, 3] = np.abs(g[level, 3])
    elif fault == "a plane":
        g[level, 2:] *= np.sign(g[level, 2] + g[level, 3])[:, None]
    elif fault == "emptied":
        s[level] = 0
    elif fault == "spanned":
        g[:, 1] = g[:, 2] * (form.levels - 3.3)
    elif fault == "twice":
        g[level, 3] = 0.7 * g[level, 2]
    else:
        g[:, 2] += 30
    assert compare(g, s, form) == (newton.CONVERGED if regularised else newton.INFEASIBLE)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_non_finite_values_are_found_anywhere(bad):
    g, form = problem(np.random.default_rng(3), [1, 2, 3] * 4, 1, 2)
    for place in np.ndindex(g.shape):
        spoiled = g.copy()
        spoiled[place] = bad
        assert solve_form(spoiled, ALL_ROWS, form)[0] == newton.NOT_FINITE


@pytest.mark.parametrize(
    ("d", "k", "regularised", "counted"),
    [(0, 1, True, False), (2, 2, True, True), (3, 1, False, False), (10, 2, True, False)],
)
def test_a_chain_of_proposals_and_flips(d, k, regularised, counted):
    rng = np.random.default_rng(4)
    g, form = problem(
        rng, rng.integers(1 if regularised else 25, 60, 19), d, k, regularised, counted
    )
    s, dense = np.ones(len(g), np.int8), form.dense(d + k)
    site = Site(g.shape, form, steady_rank=True)
    for _ in range(15):
        g = g + rng.normal(0, 0.02, d + k)
        site.propose(g, s)
        site.accept()
        for hurdle in (None, -np.inf, 5.0, -np.inf):
            if hurdle is not None:
                try_flips(site.target(), s, rng.choice(len(g), 4, replace=False), hurdle)
            expected = entries.value(form.expanded(g), s, dense.index, dense.settings)
            assert site.log_ratio == pytest.approx(expected, abs=1e-8)
    g[:5] *= 8
    sites = site, Site((len(g), form.conditions(d + k)), dense)
    for each, rows in zip(sites, (g, form.expanded(g)), strict=True):
        each._start = newton.THOROUGH  # the effects rest on the last Hessian
        each.propose(rows, s)
        each.accept()
    assert_allclose(sites[0].effects(s), sites[1].effects(s), atol=1e-5)


@pytest.mark.parametrize("mode", MODES)
def test_each_back_end(mode):
    rows, form = problem(np.random.default_rng(5), [1, 4, 9, 2], 2, 1)
    kept = (np.arange(len(rows)) != 3).astype(np.int8)
    inputs = [pt.dmatrix(), pt.bvector(), pt.lvector(), pt.dvector()]
    value = GeneralETEL()(*inputs)[0]
    function = pytensor.function(inputs, [value, pt.grad(value, inputs[0])], mode=mode)
    expected = entries.value_and_gradient(rows, kept, form.index, form.settings)
    for ours, theirs in zip(function(rows, kept, form.index, form.settings), expected, strict=True):
        assert_allclose(ours, theirs)
    for message, arguments in [
        ("differ in length", (rows[1:], kept[1:], form.index, form.settings)),
        ("differ in length", (rows, kept, form.index[: 2 * len(rows) + 2], PLAIN)),
        ("wrong size", (rows[:, 1:], kept, form.index, form.settings)),
        ("own columns", (rows, kept, level_index(form.levels, 4), PLAIN)),
        ("no lags", (rows, kept, form.index, np.ones(1))),
    ]:
        with pytest.raises((ValueError, RuntimeError), match=message):
            np.asarray(function(*arguments)[0])


def test_many_levels_meet_their_conditions():
    rng = np.random.default_rng(6)
    g, form = problem(rng, np.r_[3000, rng.integers(25, 35, 3000)], 2, 1, regularised=False)
    assert len(form.index) == level_index_size(len(g))
    weighted = solve_form(g, ALL_ROWS, form)[1].weights[:, None] * g
    assert_allclose(np.bincount(form.levels, weighted[:, 2]), 0, atol=1e-15)
    assert_allclose(weighted.sum(axis=0), 0, atol=1e-13)
