"""What follows from a converged solve: weights, the gradient, and each row's effect."""

import math
from typing import Any

import numpy as np

from pymc_rbetel.kernels.compiling import simd
from pymc_rbetel.kernels.compiling.jit import inner
from pymc_rbetel.kernels.compiling.simd import WIDTH, load, splat
from pymc_rbetel.kernels.solver.cholesky import apply_inverse
from pymc_rbetel.kernels.solver.newton import row_bound
from pymc_rbetel.kernels.solver.passes import project, project_chunk
from pymc_rbetel.kernels.solver.workspace import (
    CHUNK,
    COUNT,
    DUAL,
    LAGS,
    PULL,
    SETS,
    STEP,
    TAU,
    TILT,
    TOTAL,
    TRIAL,
    UNIT,
    Workspace,
    has_groups,
)


@inner
def _store_up_to(out: np.ndarray, offset: int, value: Any, room: int) -> None:
    if room >= WIDTH:
        simd.store(out, offset, value)
    else:
        for k in range(room):
            out[offset + k] = simd.lane(value, k)


@inner
def _solve_implicit(work: Workspace, total: float) -> None:
    """Store u = H⁻¹T as the step, where H = Σ wᵢ gᵢ gᵢᵀ has just been factored.

    A regulariser adds its share to H, and its pull to T.
    """
    for j in range(work.d):
        work.vectors[STEP, j] = (work.vectors[TOTAL, j] + work.vectors[PULL, j]) * total
    apply_inverse(work)


@inner
def predict_tilt(work: Workspace, g: np.ndarray, s: np.ndarray, rows: np.ndarray) -> None:
    """Take the first Newton step for newly flipped ``rows`` without a pass over the rest.

    It uses the last Hessian that was factored, which is close enough for a warm start.
    """
    vectors = work.vectors
    d = g.shape[1]
    for j in range(d):
        vectors[STEP, j] = 0.0
    for i in rows:
        level = 0.0
        for j in range(d):
            level += vectors[TILT, j] * vectors[UNIT, j] * g[i, j]
        weight = (1 - 2 * s[i]) * math.exp(level)
        for j in range(d):
            vectors[STEP, j] += weight * vectors[UNIT, j] * g[i, j]
    apply_inverse(work)
    if row_bound(work, STEP) < 3:
        for j in range(d):
            vectors[TILT, j] += vectors[STEP, j]


@inner
def write_weights(work: Workspace, out: np.ndarray) -> None:
    """Write the implied weights of the rows, of their sums, or of all their trials."""
    share, masks = splat(1 / work.state[DUAL]), work.d * work.padded
    for start in range(0, out.size, CHUNK):
        size = min(CHUNK, out.size - start)
        project_chunk(work, TILT, start, size)
        for i in range(0, size, WIDTH):
            w = load(work.columns, masks + start + i) * simd.exp(load(work.weights, i))
            _store_up_to(out, start + i, w * share, size - i)


@inner
def _spread(work: Workspace, s: np.ndarray, index: np.ndarray, out: np.ndarray) -> None:
    """Hand the gradient in the sums, which stands in the columns, on to their rows."""
    d, lags = work.d, int(work.state[LAGS])
    n = out.size // d
    for j in range(d):
        for group in range(index[0] if index.size else 0):
            for at in range(index[n + 1 + group], index[n + 2 + group]):
                out[j * n + index[1 + at]] = work.columns[j, group]
        total = 0.0
        for k in range(n + lags if lags else 0):
            total += work.columns[j, k]
            if k >= lags:
                out[j * n + k - lags] = total / (lags + 1)
                total -= work.columns[j, k - lags]
        for i in range(s.size):
            out[j * n + i] *= s[i]


@inner
def write_gradient(work: Workspace, s: np.ndarray, index: np.ndarray, out: np.ndarray) -> None:
    """Write ∂ log R / ∂gᵢ = (sᵢ − K wᵢ − wᵢ u·gᵢ) λ − wᵢ u, one column after another.

    With a regulariser K is one more. With sums this uses the workspace up. The gradient in a
    counted row's total is that in any one of its trials.
    """
    columns, vectors, state = work.columns, work.vectors, work.state
    d, padded = work.d, work.padded
    sets, summed = int(state[SETS]), has_groups(index) or state[LAGS] > 0
    _solve_implicit(work, state[DUAL])
    for i in range(0, sets, WIDTH):
        kept = simd.masked(splat(1.0), load(columns, d * padded + i))
        w = kept * simd.exp(project(columns, vectors, TILT, i)) * splat(1 / state[DUAL])
        pull = splat(state[COUNT] + (state[TAU] > 0)) + project(columns, vectors, STEP, i)
        along_tilt = kept - w * pull
        for j in range(d):
            value = along_tilt * splat(vectors[TILT, j]) - w * splat(vectors[STEP, j])
            value = value * splat(vectors[UNIT, j])
            if summed:
                simd.store(columns, j * padded + i, value)
            else:
                _store_up_to(out, j * sets + i, value, sets - i)
    if summed:
        _spread(work, s, index, out)


@inner
def _distance(work: Workspace, g: np.ndarray, i: int) -> float:
    """Return gᵢᵀ A⁻¹ gᵢ for the Hessian A that was last factored."""
    factor, vectors = work.factor, work.vectors
    distance = 0.0
    for j in range(g.shape[1]):
        value = g[i, j] * vectors[UNIT, j]
        for k in range(j):
            value -= factor[j, k] * vectors[TRIAL, k]
        vectors[TRIAL, j] = value * factor[j, j]
        distance += vectors[TRIAL, j] ** 2
    return distance


@inner
def write_effects(work: Workspace, g: np.ndarray, out: np.ndarray) -> None:
    """Write the first-order change in log R from keeping each row, within ±12.

    It is xᵢ + 1 − exp(xᵢ) (1 + u·gᵢ / K), with xᵢ = log(K wᵢ) as if sᵢ were 1. That fails
    for a row with enough leverage to move the tilt itself. Its effect is capped at 1, and
    -xᵢ stands in if it is dropped and xᵢ is large. Capping the other rows too would
    misjudge a fixed share of them, and blocks would have to shrink as n grows.
    """
    columns, vectors = work.columns, work.vectors
    n, d = g.shape
    count, total = work.state[COUNT] + work.state[TAU], work.state[DUAL]
    _solve_implicit(work, total)
    offset = math.log(count / total)
    for i in range(n):
        x, pull = offset, 0.0
        for j in range(d):
            value = g[i, j] * vectors[UNIT, j]
            x += vectors[TILT, j] * value
            pull += vectors[STEP, j] * value
        effect = x + 1 - math.exp(x) * (1 + pull / count)
        if (x > 1 or effect > 1) and not math.exp(x - offset) * _distance(work, g, i) < 0.05:
            effect = -x if x > 1 and columns[d, i] == 0 else min(effect, 1.0)
        out[i] = min(effect, 12.0) if effect > -12 else -12.0
