"""Show a lagged series as a column of data with the rows of g."""

from collections.abc import Sequence

from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import io_toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.subtensor import Subtensor
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors


def _sliced(x: TensorVariable, by: Apply, blockers: Sequence[Variable]) -> TensorVariable:
    node = x.owner
    if x in blockers or tensors.is_data(x) or node is None or not isinstance(node.op, Elemwise):
        return by.op(x, *by.inputs[1:])
    parts = [y if y.type.broadcastable[0] else _sliced(y, by, blockers) for y in node.inputs]
    return node.op.make_node(*parts).outputs[x.index]


def with_data_sliced(graphs: Sequence[Variable], blockers: Sequence[Variable]) -> list[Variable]:
    """Rewrite ``(y - mean)[1:]`` as ``y[1:] - mean``, wherever a vector is sliced."""
    made: dict[Variable, Variable] = {}
    for node in io_toposort(blockers, graphs):
        given, result = [made.get(x, x) for x in node.inputs], node.outputs[0]
        slices = isinstance(node.op, Subtensor) and given[0].ndim == result.ndim == 1
        if slices and not given[0].type.broadcastable[0] and not tensors.is_data(result):
            made[result] = result.type.filter_variable(_sliced(given[0], node, blockers))
        elif any(x in made for x in node.inputs):
            made.update(zip(node.outputs, node.clone_with_new_inputs(given).outputs, strict=True))
    return [made.get(x, x) for x in graphs]
