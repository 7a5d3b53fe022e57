"""The levels' share of each pass over the data.

Like all kernels for levels alone, these take the buffer, and so compile only if a term has levels.
"""

import numpy as np
from numba import types

from pymc_rbetel.kernels.compiling import simd
from pymc_rbetel.kernels.compiling.jit import VECTOR, inner, linked
from pymc_rbetel.kernels.compiling.simd import RUN, WIDTH, fma, load, splat, store
from pymc_rbetel.kernels.solver.workspace import (
    GRADIENT,
    HAS_REFERENCE,
    HIGH,
    LANES,
    LOW,
    PEAK,
    SURVEYED,
    TOTAL,
    UNIT,
    Workspace,
    column_of,
    view,
)


@inner
def row_of(work: Workspace, which: int, a: int) -> int:
    """Return the offset in ``vectors`` of the levels' entries for own column ``a``."""
    return which * work.size + work.d + a * work.levels


@linked(types.void, VECTOR, allocates=False, from_python=False)
def survey(buffer: np.ndarray) -> None:
    """Store each level's sums, and how far its values go on either side."""
    work = view(buffer)
    columns, vectors, masks = work.columns, work.vectors, work.d * work.padded
    zero = splat(0.0)
    for a in range(work.own):
        own = masks + (1 + a) * work.padded
        for rank in range(0, work.levels, WIDTH):
            total = high = low = zero
            first, last = int(work.starts[rank // LANES]), int(work.starts[rank // LANES + 1])
            for i in range(first + rank % LANES, last, LANES):
                value = load(columns, own + i)
                total = fma(load(columns, masks + i), value, total)
                high, low = simd.maximum(value, high), simd.maximum(zero - value, low)
            store(vectors, row_of(work, TOTAL, a) + rank, total)
            store(vectors, row_of(work, HIGH, a) + rank, high)
            store(vectors, row_of(work, LOW, a) + rank, low)


@inner
def rescale(work: Workspace, j: int, unit: float) -> None:
    """Multiply the stored values of condition ``j``, which may be a shared one."""
    column, first, last, step = j, 0, work.padded, 1
    if j >= work.d:
        a, rank = (j - work.d) // work.levels, (j - work.d) % work.levels
        first, last = int(work.starts[rank // LANES]), int(work.starts[rank // LANES + 1])
        column, first, step = work.d + 1 + a, first + rank % LANES, LANES
    work.vectors[UNIT, j] *= unit
    work.state[SURVEYED] = work.state[HAS_REFERENCE] = 0.0
    for i in range(first, last, step):
        work.columns[column, i] *= unit


@linked(types.float64, VECTOR, types.int64, allocates=False, from_python=False)
def bound(buffer: np.ndarray, which: int) -> float:
    """Bound the product of ``vectors[which]`` with the own columns of any row."""
    work = view(buffer)
    total = 0.0
    for a in range(work.own):
        largest = checked = splat(0.0)
        for rank in range(0, work.levels, WIDTH):
            size = simd.magnitude(load(work.vectors, row_of(work, which, a) + rank))
            size = size * load(work.vectors, row_of(work, PEAK, a) + rank)
            largest, checked = simd.maximum(size, largest), checked + size
        total += simd.lane_max(largest) + 0 * simd.lane_sum(checked)  # which keeps a NaN
    return total


@linked(types.void, VECTOR, *[types.int64] * 3, allocates=False, from_python=False)
def project_chunk(buffer: np.ndarray, which: int, start: int, size: int) -> None:
    """Write ``vectors[which]`` times the own columns of a chunk to the weights."""
    work = view(buffer)
    columns, vectors, weights = work.columns, work.vectors, work.weights
    for a in range(work.own):
        own, entries = (work.d + 1 + a) * work.padded + start, row_of(work, which, a)
        for line in range(((size + RUN - 1) & -RUN) // LANES):
            at, i = entries + int(work.homes[start // LANES + line]), line * LANES
            for lane in range(0, LANES, WIDTH):
                value, known = (
                    load(columns, own + i + lane),
                    load(weights, i + lane) if a else splat(0.0),
                )
                store(weights, i + lane, fma(load(vectors, at + lane), value, known))


@inner
def _add_tile(work: Workspace, start: int, size: int, a: int, j: int) -> None:
    """Add a chunk's products of own column ``a`` with four columns, and with 1 if they lead."""
    columns, weights, arm, vectors = work.columns, work.weights, work.arm_matrix, work.vectors
    padded, levels, last = work.padded, work.levels, work.d + a
    own, out = column_of(work, last) * padded, (a * (work.d + work.own) + j) * levels
    at0, at1 = column_of(work, j) * padded, column_of(work, min(j + 1, last)) * padded
    at2 = column_of(work, min(j + 2, last)) * padded
    at3 = column_of(work, min(j + 3, last)) * padded
    gradient, first = row_of(work, GRADIENT, a), start
    for bundle in range(int(work.homes[start // LANES]) // LANES, levels // LANES):
        end = min(int(work.starts[bundle + 1]), start + size)
        for lane in range(0, LANES, WIDTH):
            b = h0 = h1 = h2 = h3 = splat(0.0)
            i = first + lane
            while i < end:
                w = load(weights, i - start) * load(columns, own + i)
                b = b + w
                h0, h1 = fma(w, load(columns, at0 + i), h0), fma(w, load(columns, at1 + i), h1)
                h2, h3 = fma(w, load(columns, at2 + i), h2), fma(w, load(columns, at3 + i), h3)
                i += LANES
            rank = bundle * LANES + lane
            if j == 0:
                store(vectors, gradient + rank, load(vectors, gradient + rank) + b)
            at = out + rank
            store(arm, at, load(arm, at) + h0)
            if j + 1 <= last:
                store(arm, at + levels, load(arm, at + levels) + h1)
            if j + 2 <= last:
                store(arm, at + 2 * levels, load(arm, at + 2 * levels) + h2)
            if j + 3 <= last:
                store(arm, at + 3 * levels, load(arm, at + 3 * levels) + h3)
        if end == start + size:
            break
        first = end


@linked(
    types.void, VECTOR, types.int64, types.int64, types.boolean, allocates=False, from_python=False
)
def add_chunk(buffer: np.ndarray, start: int, size: int, with_hessian: bool) -> None:
    """Add a weighted chunk's share of the levels' gradient and of the Hessian's arm."""
    work = view(buffer)
    if start == 0:
        for at in range(0, work.own * (work.d + work.own) * work.levels, WIDTH):
            store(work.arm_matrix, at, splat(0.0))
    if start < work.starts[work.levels // LANES]:
        for a in range(work.own):
            for j in range(0, work.d + a + 1 if with_hessian else 1, 4):
                _add_tile(work, start, size, a, j)


@inner
def dot(left: np.ndarray, at: int, right: np.ndarray, other: int, length: int) -> float:
    """Return the product of two runs of whole bundles, which begin at the given offsets."""
    total = second = splat(0.0)
    for i in range(0, length, WIDTH):
        total, second = second, fma(load(left, at + i), load(right, other + i), total)
    return simd.lane_sum(total + second)
