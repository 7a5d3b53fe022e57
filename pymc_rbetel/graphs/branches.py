"""Find where a graph takes one of two ways, as a clipped residual or a shortfall does."""

from collections.abc import Sequence

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import io_toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors

BOUNDS = (ps.Clip, type(pt.maximum.scalar_op), type(pt.minimum.scalar_op))


def branches(inputs: Sequence[Variable], graph: Variable) -> list[TensorVariable]:
    """Return, for each such place that moves with ``inputs``, which way each entry goes."""
    found = []
    for node in io_toposort(inputs, [graph]):
        op, first = getattr(node.op, "scalar_op", None), node.inputs[:1]
        if isinstance(op, ps.Switch):
            found += first
        elif isinstance(node.op, Elemwise) and isinstance(op, BOUNDS):
            found.append(pt.eq(node.outputs[0], *first))
    return [x for x in found if not (all(x.type.broadcastable) or tensors.is_data(x))]
