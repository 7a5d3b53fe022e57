"""Questions about a graph: what it depends on, and whether it jumps or bends."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, io_toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.elemwise import CAReduce, DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor
from pytensor.tensor.variable import TensorVariable

LINEAR = (
    *(ps.Add, ps.Sub, ps.Neg, ps.Identity, ViewOp, DimShuffle, Join, MakeVector),
    *(Reshape, SpecifyShape, Subtensor, AdvancedSubtensor, CheckAndRaise),
)
ROUNDING = (ps.Sign, ps.Floor, ps.Ceil, ps.Trunc, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero)
_EXACT = (ps.EQ, ps.NEQ, ps.IsNan, ps.IsInf)  # tests that change only at single points


def depends_on(graphs: Sequence[Variable], variable: Variable) -> bool:
    """Tell whether any of ``graphs`` is computed from ``variable``."""
    return any(source is variable for source in ancestors(graphs))


def total(factors: Sequence[TensorVariable]) -> TensorVariable:
    """Add up log densities of any shapes."""
    return sum((factor.sum() for factor in factors), pt.constant(0.0, dtype="float64"))


def live_ops(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> list[Any]:
    """Return the Ops, or their scalar Ops, through which ``inputs`` reach ``outputs``."""
    live, ops = set(inputs), []
    for node in io_toposort(inputs, outputs):
        if live.intersection(node.inputs) and not isinstance(node.op, Shape | Shape_i):
            live.update(node.outputs)
            ops.append(getattr(node.op, "scalar_op", node.op))
    return ops


def _is_infinite(x: Variable) -> bool:
    while x.owner is not None and isinstance(x.owner.op, DimShuffle):
        x = x.owner.inputs[0]
    return isinstance(x, Constant) and bool(np.isinf(x.data).all())


def has_jumps(inputs: Sequence[Variable], output: Variable) -> bool:
    """Tell whether ``output`` jumps as ``inputs`` move, as a quantile's conditions do.

    A switch between expressions that move themselves is taken to be continuous. So is a density's
    switch for a special case, such as a mean of exactly 0. The author of ``output`` may
    know better, and set ``tag.smooth``.
    """
    if getattr(output.tag, "smooth", False):
        return False
    smooth = set(inputs)
    stepped: set[Variable] = set()
    seldom: set[Variable] = set()  # tests that are false but for such cases
    for node in io_toposort(inputs, [output]):
        op = getattr(node.op, "scalar_op", node.op)
        if isinstance(op, Shape | Shape_i):
            continue
        special = isinstance(op, _EXACT) and not stepped.intersection(node.inputs)
        special = special and any(x in smooth or _is_infinite(x) for x in node.inputs)
        if special and not isinstance(op, ps.NEQ):
            seldom.update(node.outputs)
        if isinstance(op, ps.AND | DimShuffle) and seldom.intersection(node.inputs):
            seldom.update(node.outputs)
        if special or node.outputs[0] in seldom:
            continue
        sources = node.inputs[:1] if isinstance(op, CheckAndRaise) else node.inputs
        if isinstance(op, ps.Switch) and smooth.intersection(sources[1:]):
            sources = sources[1:]
        rounds = isinstance(op, ROUNDING) or "float" not in getattr(
            node.outputs[0], "dtype", "float"
        )
        if smooth.intersection(sources):
            (stepped if rounds else smooth).update(node.outputs)
        if stepped.intersection(sources):
            stepped.update(node.outputs)
    return output in stepped


def count_bends(inputs: Sequence[Variable], output: Variable) -> int:
    """Count the steps from ``inputs`` to ``output`` that are not plainly affine."""
    live, bends = set(inputs), 0
    for node in io_toposort(inputs, [output]):
        op = getattr(node.op, "scalar_op", getattr(node.op, "core_op", node.op))
        count = sum(x in live for x in node.inputs)
        if count and not isinstance(op, Shape | Shape_i):
            scales = isinstance(op, ps.Mul | Dot) and not isinstance(node.op, CAReduce)
            bends += not (isinstance(op, LINEAR) or (scales and count == 1))
            live.update(node.outputs)
    return bends
