"""The solver's memory: one flat buffer, and the arrays that it holds.

Python hands a kernel one array far faster than a tuple of them, so it keeps the buffer, and
kernels take a `view`.

Two more arrays describe a term. The *index* of its groups is empty, or holds their number,
the rows sorted by group, and where each group starts, padded to 2n + 2 entries. For *counted*
rows, each the total of some identical trials, it holds 0 and then their counts, padded alike.
The *settings* hold the lags and, with a regulariser, τ, whether Σ is definite, μ and Σ.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from pymc_rbetel.kernels.compiling.jit import ANY_VECTOR, INDEX, VECTOR, inner, linked
from pymc_rbetel.kernels.compiling.records import cut, record

CHUNK = 512  # rows at a time, so that a chunk of every column stays in the first cache

NO_GROUPS = np.empty(0, np.int64)
PLAIN = np.zeros(1)

# Entries of `Workspace.state`, with which the buffer begins. The first three are the settings'.
LAGS, TAU, DEFINITE = range(3)
CONDITIONS, SETS = 3, 4  # d, and the rows that the solver sees: n, or the number of sums
COUNT = 5  # the active ones among those, or their trials
LOG_RATIO, DUAL = 6, 7  # of the last solve
FACTORED = 8  # whether the last solve ended on a Hessian of its own
HAS_REFERENCE = 9
GAVE_UP = 10  # whether a solve has failed that the user is yet to hear of
COUNTED = 11  # whether the rows have counts
_HEADER = 16

# Rows of `Workspace.vectors`.
TILT = 0  # λ
STEP = 1  # the Newton step, and afterwards u = H⁻¹T
TRIAL = 2  # the point that a line search tries
GRADIENT = 3  # Σ sᵢ exp(λ·gᵢ) gᵢ
TOTAL = 4  # T = Σ sᵢ gᵢ
PEAK = 5  # maxᵢ |sᵢ gᵢ|
UNIT = 6  # the power of two by which a stored column has been multiplied
PULL = 7  # μ + Σλ, the mean of the tilted pseudo-rows
SAVED = 8  # the tilt to go back to
SHARES = 9  # L-BFGS's coefficients
MEMORY = 8
MOVES, CHANGES = 10, 10 + MEMORY  # its first steps, and the gradient's change over each
_VECTORS = CHANGES + MEMORY


class Workspace(NamedTuple):
    """Everything that a solve reads and writes. It exists in compiled code only.

    ``columns[j, i]`` is sᵢ gᵢⱼ and ``columns[d]`` is s. Rows are padded with zeros to whole
    vectors. ``matrix`` holds the Hessian on and above its diagonal, and its Cholesky factor
    goes to ``factor``. ``reference`` is a factor from an accepted state. ``pseudo`` holds μ,
    then the rows of Σ. A counted row is stored as one of its trials, with its count times sᵢ
    in ``columns[d]``.
    """

    d: int
    padded: int
    state: np.ndarray
    vectors: np.ndarray
    matrix: np.ndarray
    factor: np.ndarray
    reference: np.ndarray
    pseudo: np.ndarray
    weights: np.ndarray
    columns: np.ndarray


@inner
def _places(d: int, padded: int, matrices: int, weights: int) -> Any:
    """Return the start and the shape of each array of a `Workspace`."""
    return (
        (0, (_HEADER,)),
        (_HEADER, (_VECTORS, d)),
        (matrices, (d, d)),
        (matrices + d * d, (d, d)),
        (matrices + d * d * 2, (d, d)),
        (matrices + d * d * 3, (d + 1, d)),
        (weights, (CHUNK,)),
        (weights + CHUNK, (d + 1, padded)),
    )


def _cut_up(buffer: np.ndarray, sizes: tuple[int, int, int, int]) -> Workspace:
    state, vectors, matrix, factor, reference, pseudo, weights, columns = _places(*sizes)
    return Workspace(
        d=sizes[0],
        padded=sizes[1],
        state=cut(buffer, state),
        vectors=cut(buffer, vectors),
        matrix=cut(buffer, matrix),
        factor=cut(buffer, factor),
        reference=cut(buffer, reference),
        pseudo=cut(buffer, pseudo),
        weights=cut(buffer, weights),
        columns=cut(buffer, columns),
    )


WORKSPACE, _pack = record(Workspace, _places, _cut_up)


@inner
def has_groups(index: np.ndarray) -> bool:
    """Tell whether an index describes groups, and not counts or nothing."""
    return index.size > 0 and index[0] > 0


@inner
def _layout(sets: int, d: int) -> tuple[int, int, int]:
    """Return where the matrices and the weights begin, and the padded number of rows.

    A column takes an odd number of cache lines. At a multiple of 512 rows, the entries of a
    row would all compete for one place in the cache.
    """
    matrices = _HEADER + _VECTORS * d
    return matrices, (matrices + d * (4 * d + 1) + 7) & -8, (sets + 7) & -8 | 8


@inner
def view(buffer: np.ndarray) -> Workspace:
    """Return the arrays in a buffer. The caller must keep it alive."""
    d = int(buffer[CONDITIONS])
    matrices, weights, padded = _layout(int(buffer[SETS]), d)
    return _pack(buffer, (d, padded, matrices, weights))


@linked(VECTOR, types.int64, types.int64, INDEX, ANY_VECTOR)
def allocate(n: int, d: int, index: np.ndarray, settings: np.ndarray) -> np.ndarray:
    """Return a buffer for ``n`` rows and ``d`` conditions."""
    sets = index[0] if has_groups(index) else n + int(settings[LAGS])
    at, weights, padded = _layout(sets, d)
    size = weights + CHUNK + (d + 1) * padded
    block = np.empty(size + 8)
    start = (8 - np.int64(block.ctypes.data) // 8 % 8) % 8
    buffer = block[start : start + size]
    for k in range(weights):
        buffer[k] = 0.0
    for k in range(settings.size):
        buffer[k if k <= DEFINITE else at + 3 * d * d + k - 3] = settings[k]
    buffer[CONDITIONS], buffer[SETS] = d, sets
    buffer[COUNTED] = index.size > 0 and not has_groups(index)
    return buffer
