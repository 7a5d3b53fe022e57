"""Conditions that hold within each level of a factor."""

from collections.abc import Sequence

import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.levels import spread_out
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.inputs import arrays
from pymc_rbetel.inputs.labels import level_codes
from pymc_rbetel.likelihood.prepare import TASKS, Prepare, Task

TASKS["codes"] = Task(level_codes, "int64", lambda n: n)


def _tensor(columns: TensorLike) -> TensorVariable:
    if isinstance(columns, Variable):
        return tensors.as_double(columns)
    return tensors.fixed(arrays.to_floats(columns, "columns"))


def _vectors(columns: TensorLike | Sequence[TensorLike]) -> list[TensorVariable]:
    if isinstance(columns, list | tuple) and any(isinstance(x, Variable) for x in columns):
        return [vector for part in columns for vector in _vectors(part)]
    matrix = _tensor(columns)
    if matrix.ndim == 1:
        return [matrix]
    width = matrix.type.shape[-1] if matrix.ndim == 2 else 0
    if width is None:
        width = (tensors.current_shape(matrix) or (0, 0))[1]
    if not width:
        raise ValueError(
            "columns must be a vector, a list of vectors, or a matrix with a known number of "
            "columns. Give each of them one entry for each row."
        )
    return [matrix[:, j] for j in range(width)]


def by_level(columns: TensorLike | Sequence[TensorLike], labels: TensorLike) -> TensorVariable:
    """Return conditions that hold within each level: each column times each level's dummy.

    Pass the result to a term alone, or joined with shared conditions by
    ``pm.math.concatenate([shared, by_level(...)], axis=1)``. The term then never builds the matrix,
    and its cost does not grow with the levels. For partial pooling, write each level's effects as
    ``effects[index]``, give it a condition for each of them, and pass ``regularize="auto"``.

    Parameters
    ----------
    columns : tensor_like of shape (n,) or (n, k), or a list of k vectors
        The conditions of each row, such as its residual for a random intercept, and the residual
        times x for a random slope.
    labels : array_like of shape (n,)
        Each row's level. It may be a ``pm.Data`` of integers.

    Returns
    -------
    TensorVariable of shape (n, k × levels)
        The first column in each of the sorted levels, then the second, and so on.

    Examples
    --------
    >>> e = y - a[county] - b * x
    >>> g = pm.math.concatenate([(e * x)[:, None], rb.moments.by_level(e, county)], axis=1)
    >>> rb.RBETEL("s", g, v, log_odds="auto", regularize="auto")
    """
    vectors = _vectors(columns)
    if (given := tensors.current_value(labels)) is None:
        raise ValueError("labels must be data: one for each row, or a pm.Data of integers.")
    rows = tensors.current_shape(vectors[0])
    index = arrays.row_labels(columns) if isinstance(columns, pd.Series | pd.DataFrame) else None
    present = level_codes(given, None if rows is None else rows[0], index)
    codes = tensors.fixed(present, "int64")
    if tensors.is_symbolic(labels):
        codes = Prepare("codes")(pt.flatten(labels))
    return spread_out(vectors, codes)
