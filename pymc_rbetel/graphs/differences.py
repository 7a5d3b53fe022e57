"""Find the residuals within conditions, as far as their graph shows them."""

from collections.abc import Sequence

import pytensor.scalar as ps
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import io_toposort
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors


def differences(inputs: Sequence[Variable], graphs: Sequence[Variable]) -> list[TensorVariable]:
    """Return each array of data less predictions in ``graphs``, the inmost first.

    Of ``y - a - b * x`` it is the whole, and not ``y - a``.
    """
    found: list[TensorVariable] = []
    for node in io_toposort(inputs, graphs):
        op, result = getattr(node.op, "scalar_op", None), node.outputs[0]
        if not isinstance(op, ps.Sub | ps.Add) or tensors.is_data(result):
            continue
        others = [x for x in found if not any(x is given for given in node.inputs)]
        data = any(not all(x.type.broadcastable) and tensors.is_data(x) for x in node.inputs)
        if len(others) < len(found) or (data and isinstance(op, ps.Sub)):
            found = [*others, result]
    return found
