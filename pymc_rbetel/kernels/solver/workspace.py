"""The solver's memory: one flat buffer, and the arrays that it holds.

Python hands a kernel one array far faster than a tuple of them, so it keeps the buffer, and
kernels take a `view`.

Two more arrays describe a term. The *index* of its groups is empty, or holds their number,
the rows sorted by group, and where each group starts, padded to 2n + 2 entries. Its
*settings* hold the lags and, with a regulariser, τ, whether Σ is definite, μ and Σ.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from pymc_rbetel.kernels.jit import ANY_VECTOR, INDEX, VECTOR, inner, linked
from pymc_rbetel.kernels.simd import WIDTH

CHUNK = 512  # rows at a time, so that a chunk of every column stays in the first cache

NO_GROUPS = np.empty(0, np.int64)
PLAIN = np.zeros(1)

# Entries of `Workspace.state`, with which the buffer begins. The first three are the settings'.
LAGS, TAU, DEFINITE = range(3)
CONDITIONS, SETS = 3, 4  # d, and the rows that the solver sees: n, or the number of sums
COUNT = 5  # the active ones among those
LOG_RATIO, DUAL = 6, 7  # of the last solve
FACTORED = 8  # whether the last solve ended on a Hessian of its own
HAS_REFERENCE = 9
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
_VECTORS = 9


class Workspace(NamedTuple):
    """Everything that a solve reads and writes.

    ``columns[j, i]`` is sᵢ gᵢⱼ and ``columns[d]`` is s. Rows are padded with zeros to whole
    vectors. ``matrix`` holds the Hessian on and above its diagonal, and its Cholesky factor
    goes to ``factor``. ``reference`` is a factor from an accepted state. ``pseudo`` holds μ,
    then the rows of Σ.
    """

    state: np.ndarray
    vectors: np.ndarray
    matrix: np.ndarray
    factor: np.ndarray
    reference: np.ndarray
    pseudo: np.ndarray
    weights: np.ndarray
    columns: np.ndarray


WORKSPACE = types.NamedTuple(
    [VECTOR, *[types.float64[:, ::1]] * 5, VECTOR, types.float64[:, ::1]], Workspace
)


@register_jitable
def _layout(sets: int, d: int) -> tuple[int, int, int]:
    """Return where the matrices and the weights begin, and the padded number of rows."""
    matrices = _HEADER + _VECTORS * d
    return matrices, (matrices + d * (4 * d + 1) + 7) // 8 * 8, (sets + WIDTH - 1) // WIDTH * WIDTH


@intrinsic
def _part(typing_context: Any, buffer: Any, offset: Any, shape: Any) -> Any:
    """Return a C-ordered array within ``buffer``, without a reference count."""
    kind = types.Array(types.float64, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = builder.gep(
            context.make_array(buffer)(context, builder, values[0]).data, [values[1]]
        )
        lengths, size = cgutils.unpack_tuple(builder, values[2]), values[1].type(8)
        strides = [builder.mul(length, size) for length in lengths[1:]] + [size]
        array = context.make_array(kind)(context, builder)
        context.populate_array(
            array, data=data, shape=lengths, strides=strides, itemsize=size, meminfo=None
        )
        return array._getvalue()

    return kind(buffer, types.intp, types.UniTuple(types.intp, len(shape))), generate


@inner
def view(buffer: np.ndarray) -> Workspace:
    """Return the arrays in a buffer. They do not keep it alive."""
    d = int(buffer[CONDITIONS])
    at, weights, padded = _layout(int(buffer[SETS]), d)
    return Workspace(
        _part(buffer, 0, (_HEADER,)),
        _part(buffer, _HEADER, (_VECTORS, d)),
        _part(buffer, at, (d, d)),
        _part(buffer, at + d * d, (d, d)),
        _part(buffer, at + 2 * d * d, (d, d)),
        _part(buffer, at + 3 * d * d, (d + 1, d)),
        _part(buffer, weights, (CHUNK,)),
        _part(buffer, weights + CHUNK, (d + 1, padded)),
    )


@linked(VECTOR, types.int64, types.int64, INDEX, ANY_VECTOR)
def allocate(n: int, d: int, index: np.ndarray, settings: np.ndarray) -> np.ndarray:
    """Return a buffer for ``n`` rows and ``d`` conditions."""
    sets = index[0] if index.size else n + int(settings[LAGS])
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
    return buffer
