"""The Jacobian of a vector in a model, by all its parameters in one forward pass."""

import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.functions import merged, simplified
from pymc_rbetel.graphs.parameters import Parameters
from pymc_rbetel.graphs.tangents import identity, push


def forward_jacobian(vector: TensorVariable, theta: Parameters) -> TensorVariable | None:
    """Return the derivatives of ``vector``, or None if an Op lacks what that takes."""
    vector = tensors.for_compiling(vector)
    given = [*theta.variables, *theta.model.basic_RVs]
    free = {x: x.type() for x in ancestors([vector], given) if x in given}
    shapes = {x: theta.function(x)(theta.initial).shape for x in theta.variables}
    free |= {x: x.type.clone(shape=shape)() for x, shape in shapes.items()}
    (y,) = simplified(tensors.replaced([vector], [], free))
    seeds = {free[x]: {x: identity(shape)} for x, shape in shapes.items()}
    try:
        found = push(y, seeds, None)
    except (NotImplementedError, TypeError):
        return None
    if len(found) < len(shapes):
        return None
    jacobian = merged([pt.concatenate([found[x] for x in theta.variables], axis=1)])
    back = {new: pt.specify_shape(x, new.type.shape) for x, new in free.items()}
    return tensors.replaced(jacobian, [], back)[0]
