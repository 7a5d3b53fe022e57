"""A Jacobian with one pass for each parameter, simplified once for all who will run it."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.functions import simplified
from pymc_rbetel.graphs.parameters import Parameters


def forward_jacobian(vector: TensorVariable, theta: Parameters) -> TensorVariable | None:
    """Return the derivatives of ``vector``, or None if an Op lacks what that takes.

    A gradient is linear in the weights u of its sum, so its own derivative by u is a column of
    the Jacobian. Unlike a pass for each condition, it visits only what one parameter moves.
    """
    vector = tensors.for_compiling(vector)
    given = [*theta.variables, *theta.model.basic_RVs]
    free = {x: x.type() for x in ancestors([vector], given) if x in given}
    (y,), u, columns = simplified(tensors.replaced([vector], [], free)), vector.type(), []
    try:
        for x in theta.variables:
            back = pt.grad(None, free[x], known_grads={y: u}, disconnected_inputs="ignore")
            like = theta.function(x)(theta.initial)
            for axis in np.eye(like.size, dtype=back.dtype):
                known = {back: pt.constant(axis.reshape(like.shape))}
                columns.append(pt.grad(None, u, known_grads=known, disconnected_inputs="ignore"))
    except (NotImplementedError, TypeError):
        return None
    jacobian = tensors.replaced([pt.stack(columns, axis=1)], [], {u: pt.zeros_like(y)})
    return tensors.replaced(simplified(jacobian), [], {new: x for x, new in free.items()})[0]
