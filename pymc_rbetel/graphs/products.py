"""Tell whether conditions are one residual times columns of data, as most are."""

import functools
import operator
from typing import NamedTuple

import pytensor.scalar as ps
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors


class Product(NamedTuple):
    """g is ``residuals[:, None] * columns``, and only the residuals depend on parameters."""

    residuals: TensorVariable
    columns: TensorVariable


def _factors(x: TensorVariable) -> list[TensorVariable]:
    node = (x := tensors.without_copies(x)).owner
    if node is not None and not tensors.is_data(x):
        if isinstance(node.op, DimShuffle) and node.op.new_order == (1, 0):
            return [factor.T for factor in _factors(node.inputs[0])]
        if isinstance(getattr(node.op, "scalar_op", None), ps.Mul) and node.inputs[0].ndim == 2:
            return [factor for source in node.inputs for factor in _factors(source)]
    return [x]


def as_product(g: TensorVariable) -> Product | None:
    """Split the matrix ``g``, or return None if its graph has another form."""
    factors = _factors(g)
    data = [x for x in factors if tensors.is_data(x)]
    moving = [x for x in factors if x not in data]
    if not data or not moving:
        return None
    residuals, columns = (functools.reduce(operator.mul, part) for part in (moving, data))
    if residuals.type.broadcastable != (False, True) or columns.type.broadcastable[0]:
        return None
    return Product(residuals.squeeze(1), columns)
