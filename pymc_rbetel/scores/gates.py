"""Keep one row's NaN out of the gradient of a sum of scores."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import io_toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.scores.density import Density, rebuilt


class Gate(ViewOp):
    """The identity, through which no gradient passes that is not finite.

    A switch hands the branch that a row does not take a gradient of 0. If that branch is infinite
    there, the product is NaN, and would spread from that row to every sum over the rows.
    """

    def pullback(self, inputs: Any, outputs: Any, output_grads: Any) -> list[Any]:
        """Return the gradient, with 0 where it is not finite."""
        (gradient,) = output_grads
        return [pt.switch(pt.lt(abs(gradient), float("inf")), gradient, 0.0)]

    L_op = pullback  # its name in PyTensor 2


def with_gates(density: Density, graphs: Sequence[Variable]) -> list[TensorVariable]:
    """Put a `Gate` wherever the parameters enter the elementwise steps on the rows."""
    live, steps = set(density.initial), []
    for node in io_toposort([], graphs):
        if live.intersection(node.inputs):
            live.update(made := [x for x in node.outputs if "float" in getattr(x, "dtype", "")])
            steps += made if isinstance(node.op, Elemwise) else []
    values = zip(steps, density.evaluate(steps), strict=True)
    by_row = {x for x, value in values if value.shape[:1] == (density.n,)}
    zeros = pt.zeros((density.value.shape[0],), "int8")
    gates: dict[Variable, Variable] = {}

    def gate(x: Variable) -> Variable:
        common = x.type.broadcastable[0]  # its gradient would be summed over the rows first
        return Gate()(x + pt.shape_padright(zeros, x.ndim - 1) if common else x)

    def rule(node: Apply, inputs: list[Variable]) -> None:
        for k, x in enumerate(node.inputs if node.outputs[0] in by_row else ()):
            if x in live and x not in by_row:
                inputs[k] = gates[x] = gates[x] if x in gates else gate(inputs[k])

    return rebuilt(graphs, rule)
