"""The solver's memory: the active rows by column, and its small scratch arrays."""

from typing import NamedTuple

import numpy as np

from pymc_rbetel.kernels import simd
from pymc_rbetel.kernels.jit import inner
from pymc_rbetel.kernels.simd import WIDTH

CHUNK = 512  # rows at a time, so that a chunk of every column stays in the first cache

# Rows of `Workspace.vectors`.
TILT = 0  # λ
STEP = 1  # the Newton step, and afterwards u = H⁻¹T
TRIAL = 2  # the point that a line search tries
GRADIENT = 3  # Σ sᵢ exp(λ·gᵢ) gᵢ
TOTAL = 4  # T = Σ sᵢ gᵢ
PEAK = 5  # maxᵢ |sᵢ gᵢ|
UNIT = 6  # the power of two by which a stored column has been multiplied


class Workspace(NamedTuple):
    """Everything that a solve reads and writes.

    ``columns[j, i]`` is sᵢ gᵢⱼ and ``columns[d]`` is s. Rows are padded with zeros
    to whole vectors. ``matrix`` holds the Hessian on and above its diagonal; its
    Cholesky factor goes to ``factor``.
    """

    columns: np.ndarray
    vectors: np.ndarray
    matrix: np.ndarray
    factor: np.ndarray
    weights: np.ndarray


@inner
def _aligned(size: int) -> np.ndarray:
    block = np.empty(size + WIDTH)
    start = (WIDTH - np.int64(block.ctypes.data) // 8 % WIDTH) % WIDTH
    return block[start : start + size]


@inner
def allocate(n: int, d: int) -> Workspace:
    """Reserve memory for ``n`` rows and ``d`` conditions."""
    padded = (n + WIDTH - 1) // WIDTH * WIDTH
    return Workspace(
        _aligned((d + 1) * padded).reshape((d + 1, padded)),
        np.zeros((UNIT + 1, d)),
        np.empty((d, d)),
        np.empty((d, d)),
        _aligned(CHUNK),
    )


@inner
def fill(work: Workspace, g: np.ndarray, s: np.ndarray) -> int:
    """Copy in the active rows of ``g``, of any layout. An empty ``s`` means all rows.

    Return K, or -1 if ``s`` holds anything but 0 and 1.
    """
    n, d = g.shape
    columns = work.columns
    padded = columns.shape[1]
    count, bits = 0, 0
    if s.size == 0:
        count = n
        for i in range(n):
            columns[d, i] = 1.0
    else:
        for i in range(n):
            columns[d, i] = s[i]
            count += s[i]
            bits |= s[i]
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
    for i in range(whole, padded):
        if i >= n:
            columns[d, i] = 0.0
        for j in range(d):
            columns[j, i] = g[i, j] if columns[d, i] else 0.0
    for j in range(d):
        work.vectors[UNIT, j] = 1.0
    return count if 0 <= bits <= 1 else -1


@inner
def flip_rows(work: Workspace, g: np.ndarray, s: np.ndarray, rows: np.ndarray) -> None:
    """Flip the indicators of ``rows``, in ``s`` and in the workspace."""
    columns, vectors = work.columns, work.vectors
    d = g.shape[1]
    for i in rows:
        s[i] ^= 1
        columns[d, i] = s[i]
        for j in range(d):
            value = g[i, j] * vectors[UNIT, j]
            columns[j, i] = value if s[i] else 0.0
