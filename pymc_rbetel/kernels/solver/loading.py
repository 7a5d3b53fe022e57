"""Copy the active rows of g, or their sums, into a workspace.

Sums are always formed afresh from their rows, and never by subtraction, so that a huge row
leaves no trace once it is dropped.

Without sums and levels, g may come as its data and *residuals*, a factor for each row.
"""

import numpy as np
from numba import types

from pymc_rbetel.kernels.compiling import simd
from pymc_rbetel.kernels.compiling.jit import (
    ANY_MASK,
    ANY_MATRIX,
    ANY_VECTOR,
    INDEX,
    VECTOR,
    inner,
    linked,
)
from pymc_rbetel.kernels.compiling.simd import WIDTH
from pymc_rbetel.kernels.solver.workspace import (
    CHUNK,
    COUNT,
    COUNTED,
    HIGH,
    LAGS,
    LOW,
    SETS,
    SURVEYED,
    TOTAL,
    UNIT,
    Workspace,
    column_of,
    condition_of,
    has_groups,
    slot_of,
    view,
)

ALL_ROWS = np.empty(0, dtype=np.int8)
NO_RESIDUALS = np.empty(0)
_BLOCK = 2048  # entries to copy at a time, so that a row-major g is read from the first cache
_SHORT = 32  # up to this many lags, adding whole vectors beats the sums that take O(1) a row


@inner
def _copy_run(work: Workspace, g: np.ndarray, times: bool, j: int, start: int, end: int) -> None:
    """Copy and survey whole vectors of a column, perhaps ``times`` the weights."""
    columns, vectors, padded = work.columns, work.vectors, work.padded
    down, across = g.strides[0] // 8, g.strides[1] // 8
    total = high = low = zero = simd.splat(0.0)
    for i in range(start, end, WIDTH):
        if down == 1:
            value = simd.load(g, j * across + i)
        else:
            value = simd.gather(g, j * across + i * down, down)
        if times:
            value = value * simd.load(work.weights, i - start)
        value = simd.masked(value, simd.load(columns, work.d * padded + i))
        simd.store(columns, j * padded + i, value)
        total, high, low = total + value, simd.maximum(value, high), simd.minimum(value, low)
    vectors[TOTAL, j] += simd.lane_sum(total)
    vectors[HIGH, j] = max(vectors[HIGH, j], simd.lane_max(high))
    vectors[LOW, j] = max(vectors[LOW, j], simd.lane_max(zero - low))


@inner
def _copy_rows(work: Workspace, g: np.ndarray, residuals: np.ndarray, s: np.ndarray) -> None:
    """Copy the rows, and survey them on the way."""
    n, d = g.shape
    columns, vectors = work.columns, work.vectors
    if s.size:
        for i in range(n):
            columns[d, i] = s[np.uint64(i)]
    else:
        for i in range(n):
            columns[d, i] = 1.0
    for j in range(d):
        vectors[TOTAL, j] = vectors[HIGH, j] = vectors[LOW, j] = 0.0
    whole = n - n % WIDTH if WIDTH > 1 else 0  # only vector instructions follow g's strides
    block = 2 * CHUNK if g.strides[0] == 8 else min(max(_BLOCK // d & -8, 128), CHUNK)
    for start in range(0, whole, block):
        end = min(start + block, whole)
        for i in range(start, end if residuals.size else 0):
            work.weights[i - start] = residuals[np.uint64(i)]
        for j in range(d):
            _copy_run(work, g, residuals.size > 0, j, start, end)
    for i in range(whole, n):
        for j in range(d):
            value = g[i, j] * residuals[i] if residuals.size else g[i, j]
            value = columns[j, i] = value if columns[d, i] else 0.0
            vectors[TOTAL, j] += value
            vectors[HIGH, j], vectors[LOW, j] = (
                max(vectors[HIGH, j], value),
                max(vectors[LOW, j], -value),
            )


@inner
def _share_out(work: Workspace, index: np.ndarray, n: int) -> None:
    """Turn each copied total into one of its trials, and its indicator into their count."""
    columns = work.columns
    for j in range(work.d):
        for i in range(n):
            columns[j, i] /= index[1 + i]
    for i in range(n):
        columns[work.d, i] *= index[1 + i]


@linked(types.void, VECTOR, ANY_MATRIX, ANY_MASK, INDEX, allocates=False, from_python=False)
def _deal_rows(buffer: np.ndarray, g: np.ndarray, s: np.ndarray, index: np.ndarray) -> None:
    """Put each row into its level's slot."""
    work = view(buffer)
    n, width = g.shape
    columns = work.columns
    for at in range(0, (width + 1) * work.padded, WIDTH):
        simd.store(columns, at, simd.splat(0.0))
    for c in range(width):
        column = column_of(work, c)
        for i in range(n):
            columns[column, index[np.uint64(n + 1 + i)]] = g[np.uint64(i), np.uint64(c)]
    for i in range(n):
        columns[work.d, index[np.uint64(n + 1 + i)]] = 1.0
    for i in range(n if buffer[COUNTED] else s.size):
        if buffer[COUNTED] or not s[i]:
            _put_row(work, g, 1.0, index, i, s.size == 0 or s[i] != 0)


@inner
def _put_row(
    work: Workspace, g: np.ndarray, times: float, index: np.ndarray, i: int, kept: bool
) -> int:
    """Store one row ``times`` its residual, in a term without sums. Return its count.

    The survey holds if the row is a single trial, and no column's extreme.
    """
    columns, vectors = work.columns, work.vectors
    slot, count = slot_of(work, index, len(g), i), index[1 + i] if index.size else 1
    columns[work.d, slot] = kept * count
    for c in range(g.shape[1]):
        j = condition_of(work, slot, c)
        trial = g[i, c] * times / count * vectors[UNIT, j]
        columns[column_of(work, c), slot] = trial if kept else 0.0
        vectors[TOTAL, j] += trial if kept else -trial
        if count > 1 or not (trial == 0 or -vectors[LOW, j] < trial < vectors[HIGH, j]):
            work.state[SURVEYED] = 0.0
    return count


@inner
def _sum_groups(
    work: Workspace, g: np.ndarray, s: np.ndarray, index: np.ndarray, first: int, last: int
) -> None:
    n, d = g.shape
    columns, vectors = work.columns, work.vectors
    # Four columns at a time, so that their scattered reads overlap.
    for j0 in range(0, d, 4):
        j1, j2, j3 = min(j0 + 1, d - 1), min(j0 + 2, d - 1), min(j0 + 3, d - 1)
        for group in range(first, last):
            a = b = c = e = present = 0.0
            for at in range(index[n + 1 + group], index[n + 2 + group]):
                i = np.uint64(index[np.uint64(1 + at)])
                if s.size == 0 or s[i]:
                    a, b, c, e = a + g[i, j0], b + g[i, j1], c + g[i, j2], e + g[i, j3]
                    present = 1.0
            columns[j0, group], columns[j1, group] = a * vectors[UNIT, j0], b * vectors[UNIT, j1]
            columns[j2, group], columns[j3, group] = c * vectors[UNIT, j2], e * vectors[UNIT, j3]
            columns[d, group] = present


@inner
def _sum_windows(work: Workspace, g: np.ndarray, s: np.ndarray, first: int, last: int) -> None:
    """Sum the windows that end in the given blocks of L + 1 rows.

    Each is the head of its own block plus a tail of the block before (van Herk, 1992).
    """
    n, d = g.shape
    size, sets = int(work.state[LAGS]) + 1, int(work.state[SETS])
    for j in range(d + 1):
        out, unit = work.columns, work.vectors[UNIT, j] if j < d else 1.0
        for block in range(first, last):
            start, total = block * size, 0.0
            for i in range(start, min(start + size, sets)):
                if i < n and (s.size == 0 or s[i]):
                    total += g[i, j] * unit if j < d else 1.0
                out[j, i] = total
            total = 0.0
            for i in range(min(start, n) - 1, max(start - size, -1), -1):
                if s.size == 0 or s[i]:
                    total += g[i, j] * unit if j < d else 1.0
                out[j, i + size - 1] += total
        if j == d:
            for i in range(first * size, min(last * size, sets)):
                out[j, i] = min(out[j, i], 1.0)


@linked(types.void, VECTOR, allocates=False, from_python=False)
def _slide(buffer: np.ndarray) -> None:
    """Replace the copied rows by their sums over short windows, from the last one back."""
    work = view(buffer)
    columns, lags = work.columns, int(work.state[LAGS])
    head = min((lags + WIDTH - 1) & -WIDTH, work.padded)
    for j in range(work.d + 1):
        for i in range(j * work.padded + work.padded - WIDTH, j * work.padded + head - 1, -WIDTH):
            total = simd.load(columns, i)
            for lag in range(1, lags + 1):
                total = total + simd.load(columns, i - lag)
            simd.store(columns, i, total if j < work.d else simd.masked(simd.splat(1.0), total))
        for i in range(head - 1, -1, -1):
            for earlier in range(max(i - lags, 0), i):
                columns[j, i] += columns[j, earlier]
            if j == work.d and columns[j, i]:
                columns[j, i] = 1.0


@inner
def _count(work: Workspace) -> None:
    columns, total = work.columns, simd.splat(0.0)
    for i in range(work.d * work.padded, (work.d + 1) * work.padded, WIDTH):
        total = total + simd.load(columns, i)
    work.state[COUNT] = simd.lane_sum(total)


@linked(
    types.void,
    VECTOR,
    ANY_MATRIX,
    ANY_MASK,
    INDEX,
    types.int64,
    types.int64,
    allocates=False,
    from_python=False,
)
def _sum(
    buffer: np.ndarray, g: np.ndarray, s: np.ndarray, index: np.ndarray, first: int, last: int
) -> None:
    if index.size:
        _sum_groups(view(buffer), g, s, index, first, min(last, index[0]))
    else:
        _sum_windows(
            view(buffer), g, s, first, min(last, (len(g) - 1) // (int(buffer[LAGS]) + 1) + 2)
        )


@linked(
    types.void,
    VECTOR,
    ANY_MATRIX,
    ANY_VECTOR,
    ANY_MASK,
    INDEX,
    allocates=False,
    from_python=False,
)
def load(
    buffer: np.ndarray, g: np.ndarray, residuals: np.ndarray, s: np.ndarray, index: np.ndarray
) -> None:
    """Take in ``g``, of any layout. An empty ``s`` means all rows.

    The count is -1 if ``s`` holds anything but 0 and 1.
    """
    work = view(buffer)
    n, d = g.shape
    for j in range(0 if work.own else d + 1):
        for i in range(min(int(work.state[SETS]), n), work.padded):
            work.columns[j, i] = 0.0
    for j in range(work.size):
        work.vectors[UNIT, j] = 1.0
    buffer[SURVEYED] = not (index.size or buffer[LAGS])
    if work.own:
        _deal_rows(buffer, g, s, index)
    elif has_groups(index) or work.state[LAGS] > _SHORT:
        _sum(buffer, g, s, index, 0, 2 * n)
    else:
        _copy_rows(work, g, residuals, s)
        if index.size:
            _share_out(work, index, n)
        elif work.state[LAGS]:
            _slide(buffer)
    bits = kept = np.int32(0)
    for i in range(s.size):
        bits, kept = np.int32(bits | s[np.uint64(i)]), np.int32(kept + s[np.uint64(i)])
    if buffer[SURVEYED] and n < 2**31:
        work.state[COUNT] = kept if s.size else n
    else:
        _count(work)
    if not 0 <= bits <= 1:
        work.state[COUNT] = -1


@inner
def flip(
    buffer: np.ndarray,
    g: np.ndarray,
    residuals: np.ndarray,
    s: np.ndarray,
    index: np.ndarray,
    sets: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Flip the indicators of ``rows``, in ``s`` and in the buffer. ``sets`` has their groups."""
    work = view(buffer)
    n = len(g)
    size, cost, grouped = int(work.state[LAGS]) + 1, 0, has_groups(index)
    for i in rows:
        s[i] ^= 1
        cost += index[n + 2 + sets[i]] - index[n + 1 + sets[i]] if grouped else 2 * size
    if not grouped and size == 1:
        for i in rows:
            times = residuals[i] if residuals.size else 1.0
            work.state[COUNT] += (2 * s[i] - 1) * _put_row(work, g, times, index, i, s[i] != 0)
        return
    buffer[SURVEYED] = 0.0
    if cost > n:
        _sum(buffer, g, s, index, 0, 2 * n)
    else:
        for i in rows:
            first = sets[i] if grouped else i // size
            _sum(buffer, g, s, index, first, first + (1 if grouped else 2))
    _count(work)
