"""The conditions of any family."""

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.families import Family
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.questions import count_bends
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.inputs import arrays
from pymc_rbetel.moments.data import Data, read
from pymc_rbetel.moments.keys import conditions, no_default_scale
from pymc_rbetel.moments.linear import predictor


def _offset(offset: TensorLike, y: TensorLike | None) -> TensorVariable:
    if np.ndim(offset) == 0:
        if not tensors.is_symbolic(offset):
            arrays.as_vector([tensors.plain(offset)], "offset")
        return tensors.as_double(offset)
    data = read(offset, "offset", 1)
    if data.values is not None and y is not None:
        arrays.require_same_rows(y=y, offset=data.given)
    return data.tensor


def _in_range(family: Family, response: Data) -> TensorVariable:
    """Check y now, and after each ``pm.set_data``."""
    y, low, high = response.tensor, family.lowest, family.highest
    if response.values is None or not family.out_of_range:
        return y
    family.check_response(response.values)
    if not tensors.is_symbolic(y):
        return y
    message = f"y must lie in [{low:g}, {high:g}] under this link. Check what pm.set_data gave it."
    return CheckAndRaise(ValueError, message)(y, ~pt.any((y < low) | (y > high)))


def scores(
    family: Family, y: TensorLike, X: TensorLike, beta: TensorLike, offset: TensorLike | None = None
) -> TensorVariable:
    """Return the family's errors times each column of X."""
    response, design = read(y, "y", 1), read(X, "X", 2)
    checked, eta = _in_range(family, response), predictor(beta, (), y=response, X=design)
    if offset is not None:
        eta = eta + _offset(offset, response.given)
    e = family.symbolic_errors(checked, eta)
    g = conditions(e, response, design, (), None, None, no_default_scale)
    g.tag.convex_bends = count_bends([eta], e)
    return g
