"""Let the same argument be an array, a ``pm.Data`` or any other tensor."""

import uuid
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs, io_toposort
from pytensor.scalar.basic import Identity
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import TensorType
from pytensor.tensor.variable import TensorConstant, TensorVariable

from pymc_rbetel.graphs.interpreter import Interpreted, can_interpret
from pymc_rbetel.inputs import arrays
from pymc_rbetel.inputs.arrays import ArrayLike

# Data, or anything that PyTensor can compute: a ``pm.Data``, a parameter, an expression.
TensorLike: TypeAlias = ArrayLike | Variable

# For graphs that run a few times only, where compiling would cost more than it saves.
INTERPRETED = Mode(linker="py", optimizer="fast_compile")

_FIXED = "rbetel_fixed_"


def is_symbolic(data: TensorLike) -> bool:
    """Tell whether ``data`` is a tensor that is not a constant."""
    return isinstance(data, Variable) and not isinstance(data, Constant)


def plain(data: TensorLike) -> Any:
    """Return a constant tensor's value, and anything else as it is."""
    return data.data if isinstance(data, Constant) else data


def own_name() -> str:
    """Return a new name for a shared variable that ``pm.set_data`` cannot change."""
    return _FIXED + uuid.uuid4().hex


def fixed(values: ArrayLike, dtype: str = "float64") -> TensorVariable:
    """Wrap data that will not change, as a constant that `for_compiling` can swap out.

    Users' graphs hold the constant, as PyMC takes any shared variable that is not a
    ``pm.Data`` for changed data, and draws everything below it again.
    """
    array = np.array(values, dtype=dtype, order="C")
    constant = TensorConstant(TensorType(dtype, array.shape), array)
    constant.tag.shared = pytensor.shared(array, own_name(), borrow=True, shape=array.shape)
    return constant


def renewable(values: np.ndarray) -> SharedVariable:
    """Wrap numbers that the package itself replaces, and ``pm.set_data`` cannot."""
    return pytensor.shared(np.array(values, float), own_name(), shape=values.shape)


def replaced(
    graphs: Sequence[Variable], blockers: Sequence[Variable], made: Mapping[Variable, Variable]
) -> list[TensorVariable]:
    """Replace some variables in ``graphs``, and leave the blockers and their own graphs alone."""
    made = dict(made)
    for node in io_toposort([*blockers, *made], graphs):
        if any(x in made for x in node.inputs):
            copy = node.clone_with_new_inputs([made.get(x, x) for x in node.inputs])
            made.update(zip(node.outputs, copy.outputs, strict=True))
    return [made.get(graph, graph) for graph in graphs]


def for_compiling(graph: TensorVariable) -> TensorVariable:
    """Replace the `fixed` data in ``graph``, back to its random variables, by shared ones.

    A constant would become part of the compiled code, so that each data set would
    compile anew, and large ones could not be cached at all.
    """
    drawn = [x for x in ancestors([graph]) if x.owner and isinstance(x.owner.op, MeasurableOp)]
    made = {x: x.tag.shared for x in graph_inputs([graph], drawn) if hasattr(x.tag, "shared")}
    return replaced([graph], drawn, made)[0] if made else graph


def changeable(tensor: Variable, n: int | None = None) -> list[SharedVariable]:
    """Return the data in ``tensor`` that ``pm.set_data`` could change, of ``n`` rows if given."""
    return [
        source
        for source in graph_inputs([tensor])
        if isinstance(source, SharedVariable)
        and isinstance(source.type, TensorType)
        and n in (None, *source.get_value(borrow=True).shape)
        and not (source.name or "").startswith(_FIXED)
    ]


def is_data(tensor: Variable) -> bool:
    """Tell whether ``tensor`` has a value now: it needs no input and no random draw."""
    return all(
        isinstance(source, Constant | SharedVariable) and not isinstance(source.type, RandomType)
        for source in graph_inputs([tensor])
    )


def evaluate(tensor: Variable) -> np.ndarray:
    """Evaluate ``tensor`` once. Random variables in it are drawn, and left undisturbed."""
    if is_data(tensor) and can_interpret([], [tensor]):
        return np.array(Interpreted([], [tensor])()[0])
    with np.errstate(all="ignore"):
        return pytensor.function([], tensor, mode=INTERPRETED)()


def current_value(data: TensorLike) -> Any:
    """Return the present value of a tensor, None if it has none, or plain data as it is."""
    if not is_symbolic(data):
        return plain(data)
    return evaluate(data) if is_data(data) else None


def current_shape(tensor: TensorVariable) -> tuple[int, ...] | None:
    """Return the present shape of ``tensor``, or None if it cannot be known yet."""
    if None not in tensor.type.shape:
        return tuple(tensor.type.shape)
    try:
        return tuple(int(length) for length in evaluate(tensor.shape))
    except Exception:  # free inputs, or priors without draws; find_start checks again
        return None


def as_double(data: TensorLike) -> TensorVariable:
    """Return a float64 tensor."""
    return pt.as_tensor_variable(data).astype("float64")


def as_columns(data: TensorLike) -> TensorVariable:
    """Return a float64 matrix with the rows of ``data``, which follows any ``pm.Data`` in it."""
    tensor = as_double(data) if is_symbolic(data) else fixed(arrays.to_floats(plain(data), "data"))
    return tensor[:, None] if tensor.ndim == 1 else tensor


def is_copy(node: Apply) -> bool:
    """Tell whether a node is one of the copies that Deterministics and model rewrites add."""
    return isinstance(node.op, ViewOp) or isinstance(getattr(node.op, "scalar_op", None), Identity)


def without_copies(variable: TensorVariable) -> TensorVariable:
    """Look through any copies."""
    while variable.owner is not None and is_copy(variable.owner):
        variable = variable.owner.inputs[0]
    return variable
