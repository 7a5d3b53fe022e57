"""Run a PyTensor graph as plain NumPy code, with nothing to compile.

Numba takes seconds for each new graph and shape, and PyTensor's Python mode spends about
ten times as long on a small node as NumPy does. Here each node becomes one line of Python,
and whatever depends on the data alone is computed once, until the data change.
"""

import functools
import importlib
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, io_toposort
from pytensor.scalar.math import TriGamma
from pytensor.tensor.basic import Alloc, Join, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.shape import Shape
from pytensor.tensor.type import TensorType
from scipy import special
from scipy.linalg import lapack

_MODULES = (
    "pytensor.tensor",
    "pytensor.scalar",
    "pytensor.compile.ops",
    "pytensor.raise_op",
    "pymc_rbetel",
)
_OPERATORS = {ps.Add: "+", ps.Sub: "-", ps.Mul: "*", ps.TrueDiv: "/", ps.AND: "&", ps.OR: "|"}
_COMPARISONS = {ps.GT: ">", ps.GE: ">=", ps.LT: "<", ps.LE: "<=", ps.EQ: "==", ps.NEQ: "!="}


def _log1mexp(x: np.ndarray) -> np.ndarray:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


# Scalar Ops that name no NumPy function.
_SPECIAL: dict[type, Callable[[np.ndarray], np.ndarray]] = {
    ps.Log1mexp: _log1mexp,
    TriGamma: functools.partial(special.zeta, 2),
}

_BOUND: "weakref.WeakSet[Interpreted]" = weakref.WeakSet()


def reread_data() -> None:
    """Have every function read its data again, as an array may have been changed in place."""
    for function in list(_BOUND):
        function._run = None


def _numpy_function(scalar_op: Any) -> Any:
    if (spec := getattr(scalar_op, "nfunc_spec", None)) is None:
        return None
    module, _, name = spec[0].rpartition(".")
    return getattr(importlib.import_module(module or "numpy"), name, None)


def _perform(node: Apply, *inputs: Any) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(
        node, [np.asarray(x) if isinstance(x, np.generic) else x for x in inputs], storage
    )
    return [value for (value,) in storage]


def _elemwise(node: Apply, names: list[str], refer: Callable[[Any], str]) -> str | None:
    op, dtype = node.op.scalar_op, node.outputs[0].dtype
    if type(op) in _COMPARISONS:
        return f"{names[0]} {_COMPARISONS[type(op)]} {names[1]}"
    if isinstance(op, ps.Softplus) and node.inputs[0].dtype == dtype:
        return f"np.logaddexp(0, {names[0]})"
    if isinstance(op, ps.Second):
        return f"np.broadcast_arrays({names[0]}, {names[1]})[1]"
    # NumPy would take the logarithm of an int8 in half precision.
    typed = [
        name
        if x.dtype == dtype or dtype == "bool"
        else refer(np.asarray(x.data, dtype)[()])
        if isinstance(x, Constant) and np.size(x.data) == 1
        else f"{name}.astype({dtype!r})"
        if x.ndim or dtype != "float64"
        else f"np.float64({name})"
        for name, x in zip(names, node.inputs, strict=True)
    ]
    if isinstance(op, ps.Cast | ps.Identity):
        return f"{names[0]}.astype({dtype!r}, copy=False)"
    if isinstance(op, ps.Switch):
        if (
            all(node.inputs[0].type.broadcastable)
            and node.inputs[1].type == node.inputs[2].type == node.outputs[0].type
        ):
            return f"{typed[1]} if {names[0]} else {typed[2]}"
        return f"np.where({names[0]}, {typed[1]}, {typed[2]})"
    if type(op) in _SPECIAL:
        return f"{refer(_SPECIAL[type(op)])}({typed[0]})"
    if isinstance(op, ps.Clip):
        return f"np.clip({', '.join(typed)})"
    if type(op) in _OPERATORS:
        return f" {_OPERATORS[type(op)]} ".join(typed)
    if isinstance(op, ps.Pow) and (power := _small_integer(node.inputs[1])):
        product = " * ".join([typed[0]] * abs(power))
        return product if power > 0 else f"1 / ({product})"
    if (function := _numpy_function(op)) is not None and op.nfunc_spec[1] == len(names):
        return f"{refer(function)}({', '.join(typed)})"
    return None


def _small_integer(x: Variable) -> int:
    while x.owner is not None and isinstance(x.owner.op, DimShuffle):
        x = x.owner.inputs[0]
    whole = isinstance(x, Constant) and x.data.size == 1 and x.data.item() in (-2, -1, 1, 2, 3, 4)
    return int(x.data.item()) if whole else 0


def _cholesky(op: Any, matrix: np.ndarray) -> np.ndarray:
    factor, failed = lapack.dpotrf(matrix, op.lower)
    return np.full_like(factor, np.nan) if failed else factor


def _solve_triangular(op: Any, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    solution, failed = lapack.dtrtrs(matrix, right, op.lower, 0, op.unit_diagonal)
    return np.full_like(solution, np.nan) if failed else solution


# On small matrices PyTensor's wrappers take ten times as long as LAPACK. These Ops' modules differ
# between its versions.
CHOLESKY: Any = type(pt.linalg.cholesky(pt.matrix()).owner.op.core_op)
TRIANGULAR: Any = type(pt.linalg.solve_triangular(pt.matrix(), pt.matrix()).owner.op.core_op)
_LAPACK: dict[type, Callable[..., np.ndarray]] = {
    CHOLESKY: _cholesky,
    TRIANGULAR: _solve_triangular,
}


def _filled(value: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return value if value.shape == shape else np.full(shape, value)


def _one_matrix(node: Apply) -> bool:
    return node.inputs[0].ndim == 2 and all(x.dtype == "float64" for x in node.inputs)


def _is_nested(node: Apply) -> bool:
    """Tell whether a node only wraps a graph that can be run, as PyTensor's `pt.diag` does."""
    op, plain = node.op, all(isinstance(x.type, TensorType) for x in node.inputs)
    wraps = isinstance(op, OpFromGraph) and plain and len(node.outputs) == 1
    return wraps and can_interpret(op.inner_inputs, op.inner_outputs)


def _expression(node: Apply, names: list[str], refer: Callable[[Any], str]) -> str | None:
    """Return NumPy code for a node, or None to fall back on the Op's own Python code."""
    op = node.op
    if isinstance(op, ViewOp | ScalarFromTensor | TensorFromScalar):
        return names[0]
    if _is_nested(node):
        return f"{refer(Interpreted(op.inner_inputs, op.inner_outputs))}({', '.join(names)})[0]"
    if isinstance(op, Alloc) and len(names) > 1:
        return f"{refer(_filled)}({names[0]}, ({', '.join(names[1:])},))"
    if isinstance(op, MakeVector):
        return f"np.array([{', '.join(names)}], {op.dtype!r})"
    if isinstance(op, Join) and hasattr(op, "axis"):
        return f"np.concatenate([{', '.join(names)}], {op.axis}, dtype={node.outputs[0].dtype!r})"
    if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
        return f"{names[0]} if {' and '.join(names[1:])} else np.full_like({names[0]}, -np.inf)"
    if isinstance(op, Elemwise) and len(node.outputs) == 1:
        return _elemwise(node, names, refer)
    if isinstance(op, DimShuffle):
        kept = [axis for axis in op.new_order if axis != "x"]
        order = [*kept, *(axis for axis in range(node.inputs[0].ndim) if axis not in kept)]
        index = [*("None" if axis == "x" else ":" for axis in op.new_order), *["0"] * len(op.drop)]
        turn = ".T" if order == [1, 0] else f".transpose({order})"
        moved = names[0] + turn * (order != sorted(order))
        return f"{moved}[{', '.join(index)}]" if set(index) - {":"} else moved
    if isinstance(getattr(op, "core_op", op), Dot):
        return f"{names[0]} @ {names[1]}"
    if type(core := getattr(op, "core_op", op)) in _LAPACK and _one_matrix(node):
        return f"{refer(functools.partial(_LAPACK[type(core)], core))}({', '.join(names)})"
    if isinstance(op, CAReduce) and hasattr(function := _numpy_function(op.scalar_op), "reduce"):
        dtype = node.outputs[0].dtype
        return (
            f"{refer(function.reduce)}({names[0]}, {op.axis}, {dtype!r})"
            if node.inputs[0].ndim or node.inputs[0].dtype != dtype
            else names[0]
        )
    return None


def can_interpret(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> bool:
    """Tell whether every node has Python code that runs at NumPy's speed."""
    for node in io_toposort(inputs, outputs):
        if _is_nested(node):
            continue
        op = getattr(node.op, "core_op", node.op)
        ours = type(op).__module__.startswith(_MODULES) or isinstance(op, CheckParameterValue)
        if not ours or isinstance(op, HasInnerGraph | RNGConsumerOp):
            return False
        slow = (
            isinstance(op, Elemwise) and _expression(node, ["x"] * len(node.inputs), repr) is None
        )
        if slow and not all(node.outputs[0].type.broadcastable):
            return False
    return True


class Interpreted:
    """A function from ``inputs``, in their own types, to a list of arrays. Never change those."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self.inputs, self.outputs = list(inputs), list(outputs)
        leaves = [x for x in ancestors(outputs, inputs) if x.owner is None and x not in self.inputs]
        self._scope: dict[str, Any] = {"np": np}
        names = {x: f"x{k}" for k, x in enumerate(self.inputs)}
        names |= {
            x: self._refer(
                x.data if np.ndim(x.data) or not hasattr(x, "dtype") else np.asarray(x.data)[()]
            )
            for x in leaves
            if isinstance(x, Constant)
        }
        self._shared = [x.container.storage for x in leaves if isinstance(x, SharedVariable)]
        names |= {
            x: f"d{k}" for k, x in enumerate(x for x in leaves if isinstance(x, SharedVariable))
        }
        live = set(self.inputs)
        once: list[str] = []
        each: list[str] = []
        nodes = io_toposort(self.inputs, self.outputs)
        last_use = {x: node for node in nodes for x in node.inputs}
        used = {*last_use, *self.outputs}
        for node in nodes:
            names |= {x: f"t{len(names) + k}" for k, x in enumerate(node.outputs)}
            given, made = ([names[x] for x in part] for part in (node.inputs, node.outputs))
            if isinstance(node.op, Shape) and None not in node.inputs[0].type.shape:
                names[node.outputs[0]] = self._refer(np.array(node.inputs[0].type.shape, np.int64))
                continue
            code = _expression(node, given, self._refer)
            if hasattr(node.op, "first_output") and not used.intersection(node.outputs[1:]):
                first = self._refer(functools.partial(node.op.first_output, node))
                code, made = f"{first}({', '.join(given)})", made[:1]
            elif code is None:
                node.op.prepare_node(node, None, None, "py")
                code, made = (
                    f"{self._refer(functools.partial(_perform, node))}({', '.join(given)})",
                    [*made, ""],
                )
            if changes := live.intersection(node.inputs):
                live.update(node.outputs)
            (each if changes else once).append(f"{', '.join(made)} = {code}")
            each += [
                f"del {names[x]}"
                for x in changes
                if x.owner and last_use[x] is node and x not in self.outputs
            ]
        results = ", ".join(f"np.asarray({names[x]})" for x in self.outputs)
        source = [
            f"def bind({', '.join(f'd{k}' for k in range(len(self._shared)))}):",
            *(f" {line}" for line in once),
            f" def run({', '.join(names[x] for x in self.inputs)}):",
            # Arithmetic on NumPy's scalars takes a tenth of the time of that on 0-d arrays.
            *(f"  {names[x]} = {names[x]}[()]" for x in self.inputs if x.ndim == 0),
            *(f"  {line}" for line in [*each, f"return [{results}]"]),
            " return run",
        ]
        exec("\n".join(source), self._scope)
        self._bound: list[tuple[list[Any], Any]] = []
        self._run: Any = None

    def _refer(self, value: Any) -> str:
        self._scope[name := f"c{len(self._scope)}"] = value
        return name

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the graph, and not the code."""
        return Interpreted, (self.inputs, self.outputs)

    @np.errstate(all="ignore")
    def __call__(self, *values: np.ndarray) -> list[np.ndarray]:
        """Evaluate."""
        try:
            for storage, data in self._bound:
                if storage[0] is not data:
                    self._run = None
            if self._run is None:
                _BOUND.add(self)
                self._bound = [(storage, storage[0]) for storage in self._shared]
                self._run = self._scope["bind"](
                    *(np.ma.filled(x, np.nan) if np.ma.is_masked(x) else x for _, x in self._bound)
                )
            return self._run(*values)
        except (ValueError, AssertionError) as error:
            error.add_note("HINT: this arose while evaluating the model's graph.")
            raise
