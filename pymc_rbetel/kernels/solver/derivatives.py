"""What follows from a converged solve: weights, the gradient, and each row's effect."""

import math
from typing import Any

import numpy as np

from pymc_rbetel.kernels.compiling import simd
from pymc_rbetel.kernels.compiling.jit import inner
from pymc_rbetel.kernels.compiling.simd import WIDTH, load, splat
from pymc_rbetel.kernels.solver.passes import PRODUCT, aim, entries, row_bound, weigh_chunk
from pymc_rbetel.kernels.solver.schur import apply_inverse
from pymc_rbetel.kernels.solver.workspace import (
    CHUNK,
    COUNT,
    COUNTED,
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
    column_of,
    condition_of,
    has_groups,
    level_header,
    slot_of,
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
    for j in range(work.size):
        work.vectors[STEP, j] = (work.vectors[TOTAL, j] + work.vectors[PULL, j]) * total
    apply_inverse(work)


@inner
def predict_tilt(
    work: Workspace,
    g: np.ndarray,
    residuals: np.ndarray,
    s: np.ndarray,
    index: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Take the first Newton step for newly flipped ``rows`` without a pass over the rest.

    It uses the last Hessian that was factored, which is close enough for a warm start.
    """
    vectors = work.vectors
    n, width = g.shape
    for j in range(work.size):
        vectors[STEP, j] = 0.0
    for i in rows:
        slot, level = slot_of(work, index, n, i), 0.0
        for c in range(width):
            j = condition_of(work, slot, c)
            level += vectors[TILT, j] * vectors[UNIT, j] * g[i, c]
        times = residuals[i] if residuals.size else 1.0
        level *= times / index[1 + i] if index.size else times
        weight = (1 - 2 * s[i]) * times * math.exp(level)
        for c in range(width):
            j = condition_of(work, slot, c)
            vectors[STEP, j] += weight * vectors[UNIT, j] * g[i, c]
    apply_inverse(work)
    if row_bound(work, STEP) < 3:
        for j in range(work.size):
            vectors[TILT, j] += vectors[STEP, j]


@inner
def write_tilt(work: Workspace, index: np.ndarray, n: int, out: np.ndarray) -> None:
    """Write λ, or nothing if ``out`` is empty: the shared entries, and then each level's."""
    for at in range(out.size):
        j = at
        if at >= work.d:
            level, a = divmod(at - work.d, work.own)
            j = work.d + a * work.levels + index[level_header(n) + 2 + level]
        out[at] = work.vectors[TILT, j] * work.vectors[UNIT, j]


@inner
def _collect(
    work: Workspace, column: int, index: np.ndarray, n: int, out: np.ndarray, at: int
) -> None:
    """Write a column from the levels' slots in the order of the rows."""
    for i in range(n):
        out[np.uint64(at + i)] = work.columns[column, index[np.uint64(n + 1 + i)]]


@inner
def write_weights(work: Workspace, index: np.ndarray, out: np.ndarray) -> None:
    """Write the implied weights of the rows, of their sums, or of all their trials.

    With levels this uses the workspace up.
    """
    share, masks = splat(1 / work.state[DUAL]), work.d * work.padded
    sets = int(work.state[SETS]) if work.own else out.size
    which, how = aim(work, TILT)
    for start in range(0, sets, CHUNK):
        size = min(CHUNK, sets - start)
        weigh_chunk(work, which, start, size, how)
        for i in range(0, size, WIDTH):
            w = load(work.weights, i)
            if work.own:
                simd.store(work.columns, masks + start + i, w * share)
            else:
                _store_up_to(out, start + i, w * share, size - i)
    if work.own:
        _collect(work, work.d, index, out.size, out, 0)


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

    With a regulariser K is one more. With sums or levels this uses the workspace up. The
    gradient in a counted row's total is that in any one of its trials.
    """
    columns, state = work.columns, work.state
    d, padded, width = work.d, work.padded, work.d + work.own
    sets, summed = int(state[SETS]), has_groups(index) or state[LAGS] > 0
    _solve_implicit(work, state[DUAL])
    which, how = aim(work, TILT)
    weights, share = work.weights, splat(1 / state[DUAL])
    count = splat(state[COUNT] + (state[TAU] > 0))
    for start in range(0, sets, CHUNK):
        size = min(CHUNK, sets - start)
        weigh_chunk(work, STEP, start, size, PRODUCT)
        for i in range(0, size, WIDTH):
            simd.store(weights, CHUNK + i, count + load(weights, i))
        weigh_chunk(work, which, start, size, how)
        for i in range(0, size, WIDTH):
            trials, w = load(columns, d * padded + start + i), load(weights, i) * share
            if state[COUNTED]:
                w = simd.masked(w / trials, trials)
            simd.store(weights, i, w)
            simd.store(
                weights, CHUNK + i, simd.masked(splat(1.0), trials) - w * load(weights, CHUNK + i)
            )
        for c in range(width):
            tilt = step = unit = share
            for i in range(0, size, WIDTH):
                if i == 0 or c >= d:
                    unit = entries(work, UNIT, start + i, c)
                    tilt, step = (
                        entries(work, TILT, start + i, c),
                        entries(work, STEP, start + i, c),
                    )
                value = (load(weights, CHUNK + i) * tilt - load(weights, i) * step) * unit
                if summed or work.own:
                    simd.store(columns, column_of(work, c) * padded + start + i, value)
                else:
                    _store_up_to(out, c * sets + start + i, value, size - i)
    if summed:
        _spread(work, s, index, out)
    for c in range(width if work.own else 0):
        n = out.size // width
        _collect(work, column_of(work, c), index, n, out, c * n)


@inner
def _distance(work: Workspace, g: np.ndarray, i: int, slot: int, times: float) -> float:
    """Return xᵀ A⁻¹ x for x = ``times`` gᵢ, and the Hessian A that was last factored."""
    factor, arm, vectors = work.factor, work.arm_factor, work.vectors
    d, width = work.d, work.d + work.own
    rank = condition_of(work, slot, d) - d if work.own else 0
    distance = along = 0.0
    for step in range(width):  # the own columns first, as they were eliminated
        c = d + step if step < work.own else step - work.own
        j = condition_of(work, slot, c)
        value = g[i, c] * times * vectors[UNIT, j]
        for b in range(min(step, work.own)):
            row = b * width + c if c < d else step * width + d + b
            value -= arm[row, rank] * vectors[TRIAL, d + b]
        for k in range(c if c < d else 0):
            value -= factor[c, k] * vectors[TRIAL, k]
        value *= factor[c, c] if c < d else arm[step * width + c, rank]
        vectors[TRIAL, c] = value
        distance, along = distance + value * value, along + value * work.lean[j]
    return distance - along * along


@inner
def write_effects(
    work: Workspace, g: np.ndarray, residuals: np.ndarray, index: np.ndarray, out: np.ndarray
) -> None:
    """Write the first-order change in log R from keeping each row, within ±12.

    It is xᵢ + 1 − exp(xᵢ) (1 + u·gᵢ / K), with xᵢ = log(K wᵢ) as if sᵢ were 1. That fails
    for a row with enough leverage to move the tilt itself. Its effect is capped at 1, and
    -xᵢ stands in if it is dropped and xᵢ is large. Capping the other rows too would
    misjudge a fixed share of them, and blocks would have to shrink as n grows.
    """
    columns, vectors = work.columns, work.vectors
    n, width = g.shape
    count, total = work.state[COUNT] + work.state[TAU], work.state[DUAL]
    _solve_implicit(work, total)
    offset = math.log(count / total)
    pulls = work.tilted
    for i in range(n):
        out[i] = pulls[i] = 0.0
    for c in range(width):
        tilt = step = 0.0
        for i in range(n):
            if i == 0 or c >= work.d:
                j = condition_of(work, slot_of(work, index, n, i), c)
                tilt, step = (
                    vectors[TILT, j] * vectors[UNIT, j],
                    vectors[STEP, j] * vectors[UNIT, j],
                )
            value = g[np.uint64(i), np.uint64(c)]
            out[np.uint64(i)] += tilt * value
            pulls[i] += step * value
    for i in range(n):
        times = (residuals[i] if residuals.size else 1.0) / (index[1 + i] if index.size else 1)
        slot, x, pull = slot_of(work, index, n, i), offset + times * out[i], times * pulls[i]
        effect = x + 1 - math.exp(x) * (1 + pull / count)
        if (x > 1 or effect > 1) and not math.exp(x - offset) * _distance(
            work, g, i, slot, times
        ) < 0.05:
            effect = -x if x > 1 and columns[work.d, slot] == 0 else min(effect, 1.0)
        out[i] = min(effect, 12.0) if effect > -12 else -12.0
