"""Copy the active rows of g, or their sums, into a workspace.

Sums are always formed afresh from their rows, and never by subtraction, so that a huge row
leaves no trace once it is dropped.
"""

import numpy as np
from numba import types

from pymc_rbetel.kernels import simd
from pymc_rbetel.kernels.jit import ANY_MASK, ANY_MATRIX, INDEX, VECTOR, inner, linked
from pymc_rbetel.kernels.simd import WIDTH
from pymc_rbetel.kernels.solver.workspace import CHUNK, COUNT, LAGS, SETS, UNIT, Workspace, view

ALL_ROWS = np.empty(0, dtype=np.int8)


@inner
def _copy_rows(columns: np.ndarray, g: np.ndarray, s: np.ndarray) -> None:
    n, d = g.shape
    padded = columns.shape[1]
    if s.size:
        for i in range(n):
            columns[d, i] = s[i]
    else:
        for i in range(n):
            columns[d, i] = 1.0
    down, across = g.strides[0] // 8, g.strides[1] // 8
    whole = n - n % WIDTH
    for start in range(0, whole, CHUNK):
        for j in range(d):
            for i in range(start, min(start + CHUNK, whole), WIDTH):
                if down == 1:
                    value = simd.load(g, j * across + i)
                else:
                    value = simd.gather(g, j * across + i * down, down)
                mask = simd.load(columns, d * padded + i)
                simd.store(columns, j * padded + i, simd.masked(value, mask))
    for i in range(whole, n):
        for j in range(d):
            columns[j, i] = g[i, j] if columns[d, i] else 0.0


@inner
def _sum_groups(
    work: Workspace, g: np.ndarray, s: np.ndarray, index: np.ndarray, first: int, last: int
) -> None:
    n, d = g.shape
    for j in range(d + 1):
        for group in range(first, last):
            total = 0.0
            for at in range(index[n + 1 + group], index[n + 2 + group]):
                i = index[1 + at]
                if s.size == 0 or s[i]:
                    total += g[i, j] if j < d else 1.0
            work.columns[j, group] = total * work.vectors[UNIT, j] if j < d else min(total, 1.0)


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
    _nrt=False,
    no_cpython_wrapper=True,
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
    ANY_MASK,
    INDEX,
    _nrt=False,
    no_cpython_wrapper=True,
)
def load(buffer: np.ndarray, g: np.ndarray, s: np.ndarray, index: np.ndarray) -> None:
    """Take in ``g``, of any layout. An empty ``s`` means all rows.

    The count is -1 if ``s`` holds anything but 0 and 1.
    """
    work = view(buffer)
    n, d = g.shape
    for j in range(d + 1):
        for i in range(int(work.state[SETS]), work.padded):
            work.columns[j, i] = 0.0
    for j in range(d):
        work.vectors[UNIT, j] = 1.0
    if index.size or work.state[LAGS]:
        _sum(buffer, g, s, index, 0, 2 * n)
    else:
        _copy_rows(work.columns, g, s)
    _count(work)
    bits = 0
    for i in range(s.size):
        bits |= s[i]
    if not 0 <= bits <= 1:
        work.state[COUNT] = -1


@inner
def flip(
    buffer: np.ndarray,
    g: np.ndarray,
    s: np.ndarray,
    index: np.ndarray,
    sets: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Flip the indicators of ``rows``, in ``s`` and in the buffer. ``sets`` has their groups."""
    work = view(buffer)
    n, d = g.shape
    size, cost = int(work.state[LAGS]) + 1, 0
    for i in rows:
        s[i] ^= 1
        cost += index[n + 2 + sets[i]] - index[n + 1 + sets[i]] if index.size else 2 * size
    if not index.size and size == 1:
        for i in rows:
            work.state[COUNT] += 2 * s[i] - 1
            work.columns[d, i] = s[i]
            for j in range(d):
                work.columns[j, i] = g[i, j] * work.vectors[UNIT, j] if s[i] else 0.0
        return
    if cost > n:
        _sum(buffer, g, s, index, 0, 2 * n)
    else:
        for i in rows:
            first = sets[i] if index.size else i // size
            _sum(buffer, g, s, index, first, first + (1 if index.size else 2))
    _count(work)
