"""Put a logistic curve in place of each comparison, so that a graph with jumps has a slope."""

from collections.abc import Sequence
from typing import NamedTuple

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import io_toposort
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs.questions import depends_on, has_jumps


class Blurred(NamedTuple):
    """The smooth graphs, and the difference between the two sides of each comparison."""

    graphs: list[TensorVariable]
    gaps: list[TensorVariable]


def blur(
    inputs: Sequence[Variable], graphs: Sequence[TensorVariable], widths: TensorVariable
) -> Blurred | None:
    """Blur comparison k by ``widths[k]``. Return None if there is none, or a jump is left."""
    made: dict[Variable, Variable] = {}
    gaps: list[Variable] = []
    for node in io_toposort(inputs, graphs):
        op, given = getattr(node.op, "scalar_op", None), [made.get(x, x) for x in node.inputs]
        compares = isinstance(op, ps.LT | ps.LE | ps.GT | ps.GE) and node.outputs[0].ndim
        if compares and any(depends_on(node.inputs, x) for x in inputs):
            above, below = given if isinstance(op, ps.GT | ps.GE) else given[::-1]
            outputs = [pt.sigmoid((above - below) / widths[len(gaps)])]
            gaps.append(above - below)
        elif not any(x in made for x in node.inputs):
            continue
        elif isinstance(op, ps.Switch) and node.inputs[0] in made:
            outputs = [given[2] + given[0] * (given[1] - given[2])]
        elif isinstance(op, ps.Cast):
            outputs = given
        else:
            try:
                outputs = node.op.make_node(*given).outputs
            except (TypeError, ValueError):  # it needs a true boolean
                return None
        made.update(zip(node.outputs, outputs, strict=True))
    smooth = [made.get(g, g) for g in graphs]
    return Blurred(smooth, gaps) if gaps and not any(has_jumps(inputs, g) for g in smooth) else None
