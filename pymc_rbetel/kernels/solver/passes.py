"""The solver's passes over the data. All of its O(n) work is here."""

import math
from typing import Any

import numpy as np
from numba import types

from pymc_rbetel.kernels.compiling import simd
from pymc_rbetel.kernels.compiling.jit import inner, linked
from pymc_rbetel.kernels.compiling.simd import (
    RUN,
    WIDTH,
    fma,
    lane_sum,
    load,
    load_run,
    splat,
    splat_run,
)
from pymc_rbetel.kernels.solver import levels, pseudo
from pymc_rbetel.kernels.solver.workspace import (
    BASE,
    CHUNK,
    COUNT,
    COUNTED,
    GRADIENT,
    HIGH,
    LANES,
    LOW,
    NUDGE,
    PEAK,
    PULL,
    STEP,
    SURVEYED,
    TAU,
    TILT,
    TOTAL,
    TRIAL,
    TYPICAL,
    UNIT,
    WEIGHED,
    WORKSPACE,
    Workspace,
    column_of,
    condition_of,
    conditions,
)

# Kinds of pass. A rough one gives the gradient near the origin, to the fourth order.
WITH_HESSIAN, AT_ORIGIN, GRADIENT_ONLY, ROUGH = range(4)
# What becomes of a row's product x with a vector: x itself; sᵢ exp(x); sᵢ times the first five
# terms of exp(x); or its last weight times those.
PRODUCT, EXPONENTIAL, SERIES, NUDGED = range(4)
_TINY = 1.5e-3  # the x up to which those terms are exact to rounding
# Beyond this bound on λ·gᵢ, rounding would make a nudged dual depend on the way to its point, and a
# line search might never get back below it.
_MODERATE = 100.0


@inner
def row_bound(work: Workspace, which: int) -> float:
    """Bound the product of ``vectors[which]`` with any row, without a pass over the data."""
    bound = levels.bound(work.buffer, which) if work.own else 0.0
    for j in range(work.d):
        bound += abs(work.vectors[which, j]) * work.vectors[PEAK, j]
    return bound


@inner
def entries(work: Workspace, which: int, i: int, c: int) -> Any:
    """Return what ``vectors[which]`` holds for column ``c``, in a vector's worth of rows."""
    if c < work.d:
        return splat(work.vectors[which, c])
    return load(work.vectors, which * work.size + condition_of(work, i, c))


@inner
def project(work: Workspace, which: int, i: int) -> Any:
    """Return ``vectors[which]`` times each of a vector's worth of rows from row ``i`` on."""
    value = splat(0.0)
    for c in range(work.d + work.own):
        column = load(work.columns, column_of(work, c) * work.padded + i)
        value = fma(entries(work, which, i, c), column, value)
    return value


@linked(types.float64, WORKSPACE, *[types.int64] * 4, allocates=False, from_python=False)
def weigh_chunk(work: Workspace, which: int, start: int, size: int, how: int) -> float:
    """Write the weights of a chunk, or its products, and return the sum of any weights.

    The products are with ``vectors[which]``, and take eight columns at a time: the processor
    fetches ahead along a few, but not along dozens.
    """
    columns, weights, tilted, d, padded = (
        work.columns,
        work.weights,
        work.tilted,
        work.d,
        work.padded,
    )
    total = splat_run(0.0)
    if work.own:
        levels.project_chunk(work.buffer, which, start, size)
    for first in range(0, max(d, 1), 8):
        for i in range(0, size, RUN):
            x = load_run(weights, i) if first + work.own else splat_run(0.0)
            for j in range(first, min(first + 8, d)):
                x = fma(
                    splat_run(work.vectors[which, j]), load_run(columns, j * padded + start + i), x
                )
            if how != PRODUCT and first + 8 >= d:
                if how == EXPONENTIAL:
                    x = simd.exp(x)
                else:
                    rest = fma(fma(x, splat_run(1 / 24), splat_run(1 / 6)), x, splat_run(0.5))
                    x = fma(fma(rest, x, splat_run(1.0)), x, splat_run(1.0))
                if how == NUDGED:
                    x = x * load_run(tilted, start + i)
                else:
                    x = x * load_run(columns, d * padded + start + i)
                simd.store(tilted, start + i, x)
                total = total + x
            simd.store(weights, i, x)
    return lane_sum(total)


@inner
def aim(work: Workspace, which: int) -> tuple[int, int]:
    """Return the vector and the way for `weigh_chunk` to reach ``vectors[which]``.

    The caller must then weigh every chunk. A solve's last steps are tiny, and need no exponential.
    """
    vectors, weighed = work.vectors, work.state[WEIGHED]
    for j in range(work.size):
        vectors[NUDGE, j], vectors[BASE, j] = (
            vectors[which, j] - vectors[BASE, j],
            vectors[which, j],
        )
    work.state[WEIGHED] = 1.0
    near = weighed and row_bound(work, NUDGE) <= _TINY and row_bound(work, which) < _MODERATE
    return (NUDGE, NUDGED) if near else (which, EXPONENTIAL)


@inner
def _scan(work: Workspace) -> None:
    """Find each column's sum, and how far it goes on either side."""
    columns, vectors = work.columns, work.vectors
    padded = work.padded
    for j in range(work.d):
        zero = splat(0.0)
        total = other = high = low = zero
        # Two running sums, as each addition waits for the one before.
        for i in range(j * padded, (j + 1) * padded, WIDTH):
            value = load(columns, i)
            total, other = other, total + value
            high = simd.maximum(value, high)
            low = simd.maximum(zero - value, low)
        if work.state[COUNTED]:
            total = other = zero
            for i in range(0, padded, WIDTH):
                count = load(columns, work.d * padded + i)
                total = fma(count, load(columns, j * padded + i), total)
        vectors[HIGH, j], vectors[LOW, j] = simd.lane_max(high), simd.lane_max(low)
        vectors[TOTAL, j] = lane_sum(total + other)
    if work.own:
        levels.survey(work.buffer)
    work.state[SURVEYED] = 1.0


@inner
def survey(work: Workspace) -> tuple[bool, bool]:
    """Find each column's sum and peak. Return whether all are finite, and take both signs."""
    vectors = work.vectors
    if not work.state[SURVEYED]:
        _scan(work)
    finite, two_sided = True, 0
    for j in range(work.size):
        above, below = vectors[HIGH, j], vectors[LOW, j]
        peak = vectors[PEAK, j] = max(max(above, below), vectors[TYPICAL, j] * vectors[UNIT, j])
        # A NaN survives in the sum, and an infinity in the peak. Huge finite values
        # can also make the sum NaN; the caller rescales those and looks again.
        finite &= (peak < np.inf) & ((peak > 1e290) | (not np.isnan(vectors[TOTAL, j])))
        two_sided += (above > 0) & (below > 0)
    return finite, two_sided == conditions(work)


@inner
def _add_diagonal_tile(work: Workspace, start: int, size: int, j: int) -> None:
    """Add a chunk's share of three gradient entries, and of the Hessian among them."""
    columns, weights, matrix, vectors = work.columns, work.weights, work.matrix, work.vectors
    d, padded = work.d, work.padded
    at0 = j * padded + start
    at1 = min(j + 1, d) * padded + start
    at2 = min(j + 2, d) * padded + start
    b0 = b1 = b2 = h00 = h01 = h02 = h11 = h12 = h22 = splat(0.0)
    for i in range(0, size, WIDTH):
        w = load(weights, i)
        g0, g1, g2 = load(columns, at0 + i), load(columns, at1 + i), load(columns, at2 + i)
        w0, w1, w2 = w * g0, w * g1, w * g2
        b0, b1, b2 = b0 + w0, b1 + w1, b2 + w2
        h00, h01, h02 = fma(w0, g0, h00), fma(w0, g1, h01), fma(w0, g2, h02)
        h11, h12, h22 = fma(w1, g1, h11), fma(w1, g2, h12), fma(w2, g2, h22)
    vectors[GRADIENT, j] += lane_sum(b0)
    matrix[j, j] += lane_sum(h00)
    if j + 1 < d:
        vectors[GRADIENT, j + 1] += lane_sum(b1)
        matrix[j, j + 1] += lane_sum(h01)
        matrix[j + 1, j + 1] += lane_sum(h11)
    if j + 2 < d:
        vectors[GRADIENT, j + 2] += lane_sum(b2)
        matrix[j, j + 2] += lane_sum(h02)
        matrix[j + 1, j + 2] += lane_sum(h12)
        matrix[j + 2, j + 2] += lane_sum(h22)


@inner
def _add_tile(work: Workspace, start: int, size: int, j: int, k: int) -> None:
    """Add a chunk's share of the 3 by 3 tile of the Hessian whose corner is (j, k)."""
    columns, weights, matrix = work.columns, work.weights, work.matrix
    d, padded = work.d, work.padded
    left = j * padded + start
    at0 = k * padded + start
    at1 = min(k + 1, d) * padded + start
    at2 = min(k + 2, d) * padded + start
    h00 = h01 = h02 = h10 = h11 = h12 = h20 = h21 = h22 = splat(0.0)
    for i in range(0, size, WIDTH):
        w = load(weights, i)
        w0 = w * load(columns, left + i)
        w1 = w * load(columns, left + padded + i)
        w2 = w * load(columns, left + 2 * padded + i)
        g0, g1, g2 = load(columns, at0 + i), load(columns, at1 + i), load(columns, at2 + i)
        h00, h01, h02 = fma(w0, g0, h00), fma(w0, g1, h01), fma(w0, g2, h02)
        h10, h11, h12 = fma(w1, g0, h10), fma(w1, g1, h11), fma(w1, g2, h12)
        h20, h21, h22 = fma(w2, g0, h20), fma(w2, g1, h21), fma(w2, g2, h22)
    for column, top, middle, bottom in (
        (k, h00, h10, h20),
        (k + 1, h01, h11, h21),
        (k + 2, h02, h12, h22),
    ):
        if column < d:
            matrix[j, column] += lane_sum(top)
            matrix[j + 1, column] += lane_sum(middle)
            matrix[j + 2, column] += lane_sum(bottom)


@inner
def _add_products(work: Workspace, start: int, size: int, edge: bool) -> None:
    """Add a chunk's share of the gradient, or with ``edge`` of the Hessian's last column.

    That uses the weights up, and gives the column's own entry of the gradient too.
    """
    columns, weights, last, padded = work.columns, work.weights, work.d - 1, work.padded
    if edge:
        total = splat_run(0.0)
        for i in range(0, size, RUN):
            w = load_run(weights, i) * load_run(columns, last * padded + start + i)
            simd.store(weights, i, w)
            total = total + w
        work.vectors[GRADIENT, last] += lane_sum(total)
    for j in range(0, work.d, 2):
        left = right = splat_run(0.0)
        for i in range(0, size, RUN):
            w, at = load_run(weights, i), j * padded + start + i
            left, right = (
                fma(w, load_run(columns, at), left),
                fma(w, load_run(columns, at + padded), right),
            )
        for column, value in ((j, lane_sum(left)), (j + 1, lane_sum(right))):
            if column <= last and edge:
                work.matrix[column, last] += value
            elif column <= last:
                work.vectors[GRADIENT, column] += value


@linked(
    types.float64, WORKSPACE, types.int64, needs=[weigh_chunk], allocates=False, from_python=False
)
def evaluate(work: Workspace, kind: int) -> float:
    """Return the dual at the trial point, and store its gradient and, by ``kind``, its Hessian."""
    columns, vectors, weights = work.columns, work.vectors, work.weights
    d, padded = work.d, work.padded
    for j in range(work.size):
        vectors[GRADIENT, j] = 0.0
    with_hessian, which, how = kind < GRADIENT_ONLY, TRIAL, SERIES
    if kind in (AT_ORIGIN, ROUGH):
        work.state[WEIGHED] = 0.0
    else:
        which, how = aim(work, TRIAL)
    for j in range(d if with_hessian else 0):
        for k in range(d):
            work.matrix[j, k] = 0.0
    # A lone last column would waste two thirds of its tiles.
    tiled = d - (d % 3 == 1) if with_hessian else 0
    total = work.state[COUNT] if kind == AT_ORIGIN else 0.0
    for start in range(0, padded - LANES, CHUNK):
        size = min(CHUNK, padded - LANES - start)
        if kind == AT_ORIGIN:
            for i in range(0, size, WIDTH):
                simd.store(weights, i, load(columns, d * padded + start + i))
        else:
            total += weigh_chunk(work, which, start, size, how)
        if work.own:
            levels.add_chunk(work.buffer, start, size, with_hessian)
        for j in range(0, tiled, 3):
            _add_diagonal_tile(work, start, size, j)
            for k in range(j + 3, tiled, 3):
                _add_tile(work, start, size, j, k)
        if tiled < d:
            _add_products(work, start, size, with_hessian)
    return total + pseudo.add(work, TRIAL, with_hessian) if work.state[TAU] else total


@inner
def step_size(work: Workspace) -> float:
    """Return maxᵢ |Δλ·gᵢ| / max(1, |λ·gᵢ|), the step in terms of the log weights."""
    largest = splat(0.0)
    for i in range(0, work.padded, WIDTH):
        level = simd.maximum(simd.magnitude(project(work, TILT, i)), splat(1.0))
        change = simd.magnitude(project(work, STEP, i))
        largest = simd.maximum(change / level, largest)
    size = simd.lane_max(largest)
    if work.state[TAU]:
        typical = max(pseudo.reach(work, TILT), 1.0)
        size = max(size, pseudo.reach(work, STEP) / typical)
    return size


@inner
def slope(work: Workspace, length: float) -> float:
    """Return the dual's derivative along the step, at ``length`` steps from the tilt."""
    columns, vectors = work.columns, work.vectors
    total = splat(0.0)
    for i in range(0, work.padded, WIDTH):
        change = project(work, STEP, i)
        level = fma(splat(length), change, project(work, TILT, i))
        total = fma(simd.exp(level), change * load(columns, work.d * work.padded + i), total)
    value = lane_sum(total)
    if work.state[TAU]:
        for j in range(work.size):
            vectors[TRIAL, j] = vectors[TILT, j] + length * vectors[STEP, j]
        weight = work.state[TAU] * math.exp(min(pseudo.exponent(work, TRIAL), 300.0))
        for j in range(work.size):
            value += weight * vectors[PULL, j] * vectors[STEP, j]
    return value


@inner
def excess(work: Workspace) -> float:
    """Return the dual at the tilt less that at 0, without the rounding of their difference."""
    columns, vectors, tau = work.columns, work.vectors, work.state[TAU]
    total = tau * math.expm1(pseudo.exponent(work, TILT)) if tau else 0.0
    for i in range(work.padded):
        level = 0.0
        for c in range(work.d + work.own):
            level += vectors[TILT, condition_of(work, i, c)] * columns[column_of(work, c), i]
        total += columns[work.d, i] * math.expm1(level)
    return total


@inner
def step_separates(work: Workspace, tolerance: float) -> bool:
    """Tell whether the step is normal to a plane through 0 with every row on one side."""
    columns, vectors = work.columns, work.vectors
    largest = 0.0
    for j in range(work.size):
        largest = max(largest, abs(vectors[STEP, j]) * vectors[PEAK, j])
    if work.state[TAU] and pseudo.reach(work, STEP) > 1e-6 * largest:
        return False
    for i in range(work.padded):
        side = size = 0.0
        for c in range(work.d + work.own):
            j, value = condition_of(work, i, c), columns[column_of(work, c), i]
            if abs(vectors[STEP, j]) * vectors[PEAK, j] > tolerance * largest:
                side += vectors[STEP, j] * value
                size += abs(vectors[STEP, j] * value)
        if side > tolerance * size:
            return False
    return largest > 0
