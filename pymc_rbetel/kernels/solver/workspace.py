"""The solver's memory: one flat buffer, and the arrays that it holds.

Python hands a kernel one array far faster than a tuple of them, so it keeps the buffer, and
kernels take a `view`.

Two more arrays describe a term. The *index* of its groups is empty, or holds their number,
the rows sorted by group, and where each group starts, padded to 2n + 2 entries. Its
*settings* hold the lags and, with a regulariser, τ, whether Σ is definite, μ and Σ.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_getattr_generic, models, register_model

from pymc_rbetel.kernels import spans
from pymc_rbetel.kernels.jit import ANY_VECTOR, INDEX, VECTOR, inner, linked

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
GAVE_UP = 10  # whether a solve has failed that the user is yet to hear of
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


class Workspace:
    """Everything that a solve reads and writes. It exists in compiled code only.

    ``columns[j, i]`` is sᵢ gᵢⱼ and ``columns[d]`` is s. Rows are padded with zeros to whole
    vectors. ``matrix`` holds the Hessian on and above its diagonal, and its Cholesky factor
    goes to ``factor``. ``reference`` is a factor from an accepted state. ``pseudo`` holds μ,
    then the rows of Σ.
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


class _WorkspaceType(types.Type):
    pass


WORKSPACE = _WorkspaceType("pymc_rbetel.Workspace")
_FIELDS = ("d", "padded", "_matrices", "_weights")
_SQUARES = ("matrix", "factor", "reference", "pseudo")


@register_model(_WorkspaceType)
class _WorkspaceModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        fields = [(name, types.intp) for name in _FIELDS]
        super().__init__(manager, kind, [("data", types.CPointer(types.float64)), *fields])


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _WorkspaceType

    def generic_resolve(self, kind: Any, name: str) -> Any:
        if name not in Workspace.__annotations__:
            return None
        return types.intp if name in _FIELDS else spans.Span(2 - (name in ("state", "weights")))


@lower_getattr_generic(_WorkspaceType)
def _attribute(context: Any, builder: Any, kind: Any, work: Any, name: str) -> Any:
    def field(name: str) -> Any:
        return builder.extract_value(work, 1 + _FIELDS.index(name))

    if name in _FIELDS:
        return field(name)
    data, d = builder.extract_value(work, 0), field("d")
    number = d.type
    if name == "state":
        start, shape = number(0), [number(_HEADER)]
    elif name == "vectors":
        start, shape = number(_HEADER), [number(_VECTORS), d]
    elif name == "weights":
        start, shape = field("_weights"), [number(CHUNK)]
    elif name == "columns":
        start = builder.add(field("_weights"), number(CHUNK))
        shape = [builder.add(d, number(1)), field("padded")]
    else:
        before = builder.mul(builder.mul(d, d), number(_SQUARES.index(name)))
        start = builder.add(field("_matrices"), before)
        shape = [builder.add(d, number(int(name == "pseudo"))), d]
    return spans.make(builder, builder.gep(data, [start], inbounds=True), *shape)


@intrinsic
def _pack(typing_context: Any, buffer: Any, fields: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(buffer)(context, builder, values[0]).data
        return spans.make(builder, data, *cgutils.unpack_tuple(builder, values[1]))

    return WORKSPACE(buffer, types.UniTuple(types.intp, len(_FIELDS))), generate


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
    """Return the arrays in a buffer. They do not keep it alive."""
    d = int(buffer[CONDITIONS])
    matrices, weights, padded = _layout(int(buffer[SETS]), d)
    return _pack(buffer, (d, padded, matrices, weights))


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
