"""Read the arguments of the moment functions."""

from typing import Any, NamedTuple

import pandas as pd
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.inputs import arrays, rank


class Data(NamedTuple):
    """An argument as given, its checked values if it has any, and its tensor.

    A matrix's tensor is transposed, so that each condition is built as a contiguous row.
    """

    given: Any
    values: Any
    tensor: TensorVariable


def read(data: TensorLike, name: str, ndim: int) -> Data:
    """Check a vector or a matrix, which may be a tensor."""
    given = tensors.current_value(data)
    values = None
    if given is not None or data is None:
        values = (arrays.as_vector if ndim == 1 else arrays.as_matrix)(given, name)
    if not tensors.is_symbolic(data):
        assert values is not None
        return Data(given, values, tensors.fixed(values.T))
    tensor = tensors.as_double(data)
    if ndim == 1 and tensor.ndim == 2:
        tensor = pt.specify_shape(tensor, (None, 1))[:, 0]
    elif ndim == 2 and tensor.ndim == 1:
        tensor = tensor[:, None]
    elif ndim == 2 and values is not None:
        tensor = pt.specify_shape(tensor, (None, values.shape[1]))
    return Data(given, values, tensor.T)


def read_positive(value: TensorLike, name: str) -> TensorVariable | None:
    """Check a positive scalar, now and after each ``pm.set_data``."""
    if value is None:
        return None
    if not tensors.is_symbolic(value):
        return tensors.fixed(arrays.as_positive(tensors.plain(value), name))
    tensor = tensors.as_double(value)
    if (current := tensors.current_value(value)) is None:
        return tensor
    arrays.as_positive(current, name)
    check = CheckAndRaise(ValueError, f"{name} must be positive. Check what pm.set_data gave it.")
    return check(tensor, pt.all(tensor > 0))


def separated(design: Data) -> TensorVariable:
    """Return a matrix's tensor, with columns that the solver can tell apart.

    log R does not change when the conditions are mixed, but a regulariser must follow suit.
    """
    mix = None if design.values is None else rank.separating_mix(design.values)
    if mix is None:
        return design.tensor
    if tensors.changeable(design.tensor, len(design.values)):
        return pt.dot(tensors.fixed(mix.T), design.tensor)
    return tensors.fixed((design.values @ mix).T)


def row_index(*parts: Data | None) -> pd.Index | None:
    """Return the index that any of the arguments carries, to check labels against."""
    indexes = [arrays.row_labels(part.given) for part in parts if part is not None]
    return next((index for index in indexes if index is not None), None)


def read_coefficients(beta: TensorLike, width: int | None) -> TensorVariable:
    """Check that there is a coefficient for each column of X."""
    vector = pt.atleast_1d(tensors.as_double(beta))
    shape = tensors.current_shape(vector)
    if vector.ndim > 1 or (width is not None and shape not in (None, (width,))):
        raise ValueError(
            f"beta has shape {shape}, but needs one entry for each column of X. "
            "X must hold its own intercept column."
        )
    return vector
