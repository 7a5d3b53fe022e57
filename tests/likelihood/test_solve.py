import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_rbetel as rb
from pymc_rbetel.kernels.solver import entries, newton
from pymc_rbetel.kernels.solver.loading import ALL_ROWS
from pymc_rbetel.kernels.solver.sums import Form
from pymc_rbetel.likelihood.solve import solve_form
from tests.helpers import reference
from tests.oracle import depth, plain_etel

CASES = reference("etel_cases")
BOUNDARY = np.array(CASES["boundary_cases"][0]["G"])


@pytest.mark.parametrize("case", CASES["cases"], ids=lambda case: case["name"])
@pytest.mark.parametrize("unit", [1, 1e8, 1e-8, 1e200, 1e-200])
@pytest.mark.parametrize("masked", [False, True])
def test_matches_gmm(case, unit, masked):
    g = np.array(case["G"])
    n, d = g.shape
    units = np.where(np.arange(d) % 2, 1 / unit, unit)
    g, s = g * units, None
    if masked:
        junk = np.tile([[1e300], [-1e15], [np.nan], [np.inf]], d)
        g, s = np.vstack([junk, g, junk]), np.r_[np.zeros(4), np.ones(n), np.zeros(4)]
    result = rb.solve_etel(g, s)
    assert result.status == "converged"
    assert result.log_ratio == pytest.approx(case["log_ratio"], abs=1e-8)
    assert_allclose(result.tilt * units, case["lambda"], rtol=1e-8)
    weights = np.exp(np.array(case["G"]) @ case["lambda"])
    assert_allclose(result.weights, np.pad(weights / weights.sum(), 4 * masked), rtol=1e-8)


@pytest.mark.parametrize(
    "g",
    [
        [1.0, 2, 3],
        [0.0, 0, 1, 2],
        [[1, 1], [2, -1], [3, 0.5], [1, -2]],
        [[1, 0], [-1, 0], [0.5, 1], [-2, 3]],
        [[1, 1], [-2, -2], [1, 2], [-1, 3]],
        [[1, 2], [-1, -2], [3, 6], [-2, -4]],
        [[1, 0], [-1, 0], [2, 0]],
        [[1, 2], [-1, -3]],
        BOUNDARY,
    ],
)
def test_outside_on_the_boundary_or_of_low_rank(g):
    result = rb.solve_etel(g)
    assert (result.status, result.log_ratio) == ("infeasible", -np.inf)
    assert np.isnan(result.weights).all()


def test_the_boundary_stays_infeasible_in_any_basis():
    rng = np.random.default_rng(0)
    statuses = {rb.solve_etel(BOUNDARY @ rng.normal(size=(6, 6))).status for _ in range(300)}
    assert statuses == {"infeasible"}


def test_rank_counts_only_active_rows():
    g = np.array([[1, 0], [-1, 0], [2, 0], [0, 1], [0, -1.0]])
    assert rb.solve_etel(g).status == "converged"
    assert rb.solve_etel(g, [1, 1, 1, 0, 0]).status == "infeasible"
    assert rb.solve_etel(g, np.zeros(5)).status == "infeasible"


def assert_agrees(g, tolerance=1e-9):
    result, (log_ratio, _, weights) = rb.solve_etel(g), plain_etel(g)
    assert result.log_ratio == pytest.approx(log_ratio, rel=tolerance, abs=tolerance)
    assert_allclose(result.weights, weights, rtol=1e3 * tolerance, atol=1e-250)


@pytest.mark.parametrize("d", range(1, 31))
def test_agrees_with_a_plain_solver_around_every_chunk_size(d):
    rng = np.random.default_rng(d)
    for n in (8 * d + 7, 8 * d + 8, 8 * d + 9, 511, 512, 513, 1023, 1025):
        g = (rng.standard_t(5, size=(n, d)) + 0.3 / d**0.5) @ (np.eye(d) + rng.random((d, d)))
        assert_agrees(g)
        s = rng.random(n) < 0.9
        assert rb.solve_etel(g, s).log_ratio == pytest.approx(plain_etel(g[s])[0], abs=1e-8)


@pytest.mark.parametrize("n, d", [(3000, 1), (20_000, 4), (5000, 10), (4000, 44)])
def test_the_shortcuts_on_many_rows_change_the_answer_by_rounding_only(n, d):
    """Far rows defeat the series of the first step, and far points the old Hessian."""
    rng = np.random.default_rng(d)
    for distance, far in itertools.product([0.01, 1, 8], [1, 30, 1000]):
        g = rng.standard_t(6, size=(n, d)) + 0.3 * (rng.exponential(size=(n, 1)) - 1)
        g += distance * rng.normal(size=d) / np.sqrt(n) - g.mean(axis=0)
        g[0] *= far
        assert_agrees(g)
        _, tilt, w = plain_etel(g)
        u = np.linalg.solve((g.T * w) @ g, g.sum(axis=0))
        slopes = np.outer(1 - n * w - w * (g @ u), tilt) - np.outer(w, u)
        gradient = entries.value_and_gradient(g)[1]
        assert_allclose(gradient, slopes, rtol=0, atol=1e-5 * np.abs(slopes).max())


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("d", [1, 2, 5, 12, 30])
def test_agrees_with_a_plain_solver_near_the_hull(d, gap):
    rng = np.random.default_rng(d)
    g = rng.normal(size=(20 * d, d))
    g[:, 0] = np.abs(g[:, 0])
    rotation = np.linalg.qr(rng.normal(size=(d, d)))[0]
    g[: 10 * d, 0] = -gap
    assert_agrees(g @ rotation, 1e-7)
    g[: 10 * d, 0] = gap
    assert rb.solve_etel(g @ rotation).status == "infeasible"


@pytest.mark.parametrize("outlier", [0, 6, 20, 100])
def test_feasibility_agrees_with_linear_programming(outlier):
    rng = np.random.default_rng(outlier)
    seen = set()
    for _ in range(150):
        x, e = rng.normal(size=(2, rng.integers(8, 60)))
        e[:2] += outlier
        h = e - e.clip(-1.2, 1.2)
        g = np.column_stack([e, e * x, e**3, h, h * x, e**2 - 1])
        inside = depth(g)
        if not 0 < inside < 1e-8:
            status = rb.solve_etel(g).status
            if status != ("converged" if inside > 0 else "infeasible"):
                # The documented limit: weights that underflow cannot carry a condition.
                # The plain solver is at its own limit there, so take its last iterate.
                log_ratio, _, weights = plain_etel(g, must_converge=False)
                assert (status, weights.min()) == ("infeasible", 0)
                assert log_ratio < -1e4
            seen.add(status)
    assert len(seen) == 2


def test_one_huge_row_gets_a_tiny_weight():
    result = rb.solve_etel([-1.0, -1.0, 1e30])
    assert result.log_ratio == pytest.approx(np.log(1.5 * 1.5 * 3e-30))


def test_a_row_that_rounding_hides_always_gets_a_verdict():
    rng = np.random.default_rng(0)
    for _ in range(5000):
        e = np.r_[1e12, rng.normal(size=99) + 5 * (np.arange(99) < 5)]
        g = np.column_stack([e, e**3, e - e.clip(-1.5, 1.5), e * e - 1])
        assert solve_form(g, ALL_ROWS, Form())[0] != newton.FAILED


def test_layout_and_type_do_not_matter():
    g = np.random.default_rng(0).integers(-9, 12, size=(50, 3))
    expected = plain_etel(g.astype(float))[0]
    wide = np.repeat(g.astype(float), 2, axis=1)
    wide.flags.writeable = False
    forms = [g.astype("int8"), np.asfortranarray(g, float), wide[::-1, ::2], pd.DataFrame(g)]
    assert_allclose([rb.solve_etel(form).log_ratio for form in forms], expected)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("row", [0, 7, 511, 512, 602])
def test_non_finite_values_are_found_anywhere(value, row):
    g = np.random.default_rng(0).normal(size=(603, 4))
    g[row, 2] = value
    with pytest.raises(ValueError, match=rf"row {row} .* column 2"):
        rb.solve_etel(g)


@pytest.mark.parametrize(
    ("g", "s", "message"),
    [
        (np.ones((2, 2, 2)), None, "shape"),
        ([], None, "shape"),
        ([1.0, -1, 2], [1, 1], "3 rows"),
        ([1.0, -1, 2], [1, 0.5, 1], "0 or 1.* row 1"),
    ],
)
def test_bad_input(g, s, message):
    with pytest.raises(ValueError, match=message):
        rb.solve_etel(g, s)


def test_the_iteration_limit_means_failed(monkeypatch):
    monkeypatch.setattr(newton, "MAX_PASSES", 1)
    with pytest.warns(RuntimeWarning, match="iteration limit"):
        result = rb.solve_etel([-1.0, 2, 3, 5])
    assert (result.status, result.log_ratio) == ("failed", -np.inf)


def test_a_redundant_column_is_named():
    g = np.eye(3)[np.arange(30) % 3] - [0.3, 0.3, 0.4]
    with pytest.warns(UserWarning, match="column 2 of g is redundant"):
        assert rb.solve_etel(g).log_ratio == -np.inf
    with pytest.warns(UserWarning, match="column 'c' of g is redundant"):
        rb.solve_etel(pd.DataFrame(1e200 * g, columns=[*"abc"]), np.arange(30) > 0)


@pytest.mark.filterwarnings("error")
def test_a_point_outside_the_hull_draws_no_warning():
    assert rb.solve_etel(np.eye(3)[np.arange(30) % 3, :2] - 0.6).status == "infeasible"
