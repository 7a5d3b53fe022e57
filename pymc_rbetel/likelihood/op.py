"""The PyTensor Op for log R."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.compat import PortableOp
from pymc_rbetel.graphs.tensors import without_copies
from pymc_rbetel.kernels.solver.entries import (
    LENGTH_MISMATCH,
    require_fit,
    value,
    value_and_gradient,
)


def as_indicators(s: TensorVariable) -> TensorVariable:
    """Convert to one byte each."""
    node = without_copies(s).owner
    if node is not None and getattr(node.op, "scalar_op", None) == ps.convert_to_int64:
        s = node.inputs[0] if node.inputs[0].dtype == "int8" else s
    if s.dtype == "int8":
        return s
    if s.dtype != "bool":
        # A plain cast would make 0.5 or 256 a valid indicator. The solver refuses a 2.
        s = pt.switch(pt.eq(s, 0), 0, pt.switch(pt.eq(s, 1), 1, 2))
    return s.astype("int8")


def is_masked(node: Apply) -> bool:
    """Tell whether an ETEL node has indicators."""
    return len(node.inputs) > 1 and node.inputs[1].type.shape != (0,)


class ETEL(PortableOp):
    """The Op behind `log_etel`: ``ETEL()(g)`` or ``ETEL()(g, s)``.

    One solve gives both outputs, log R and its gradient in ``g``. Where the point is
    infeasible or an active row is not finite, they are -inf and 0. The Op computes in
    float64 whatever ``floatX`` is, and has no second derivative.
    """

    __props__ = ()

    def make_node(self, g: Any, s: Any = None) -> Apply:
        """Check and convert the inputs."""
        g = pt.as_tensor_variable(g).astype("float64")
        if g.ndim == 1:
            g = g[:, None]
        if g.ndim != 2:
            raise ValueError(
                f"g has {g.ndim} dimensions. Pass an (n, d) matrix with one row for each "
                "observation, or a vector for a single condition."
            )
        outputs = [pt.dscalar(), g.type()]
        if s is None:
            return Apply(self, [g], outputs)
        s = pt.as_tensor_variable(s)
        if s.ndim != 1:
            raise ValueError(f"s has {s.ndim} dimensions. Pass one indicator for each row of g.")
        if len({g.type.shape[0], s.type.shape[0]} - {None}) > 1:
            raise ValueError(LENGTH_MISMATCH)
        return Apply(self, [g, as_indicators(s)], outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        """Evaluate under the Python and C back ends."""
        require_fit(is_masked(node), *inputs)
        output_storage[0][0], output_storage[1][0] = value_and_gradient(*inputs)

    def first_output(self, node: Apply, *inputs: np.ndarray) -> np.float64:
        """Return log R without its gradient, for `Interpreted`."""
        require_fit(is_masked(node), *inputs)
        return np.float64(value(*inputs))

    def output_shapes(self, input_shapes: Sequence[Any]) -> list[Any]:
        """Return the outputs' shapes."""
        return [(), input_shapes[0]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Declare that only ``g`` has a derivative."""
        return [[True, True], *([False, False] for _ in node.inputs[1:])]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Reuse the gradient that the solve gave."""
        if isinstance(cotangents[1].type, DisconnectedType):
            in_g = cotangents[0] * outputs[1]
        else:
            # Calling it disconnected would silently give the prior's Hessian.
            in_g = grad_not_implemented(self, 0, inputs[0], "ETEL has no second derivative.")
        return [in_g, *(DisconnectedType()() for _ in inputs[1:])]


class GeneralETEL(ETEL):
    """`ETEL` with the sums, counts, levels or regulariser of the solver's index and settings."""

    def make_node(self, g: Any, s: Any = None, index: Any = (), settings: Any = (0.0,)) -> Apply:
        """Check and convert the inputs. An empty ``s`` stands for all rows."""
        masked = s is not None and pt.as_tensor_variable(s).type.shape != (0,)
        plain = super().make_node(g, s if masked else None)
        inputs = [*plain.inputs, pt.constant(np.empty(0, np.int8))][:2]
        inputs += [pt.as_tensor_variable(index), pt.as_tensor_variable(settings)]
        return Apply(self, inputs, [output.type() for output in plain.outputs])


def inputs_of(node: Apply) -> tuple[TensorVariable, TensorVariable | None, list[TensorVariable]]:
    """Return a node's g, its s if it has any, and its index and settings if it has those."""
    return node.inputs[0], node.inputs[1] if is_masked(node) else None, node.inputs[2:]
