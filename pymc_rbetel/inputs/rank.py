"""Find redundant columns, and refuse matrices that cannot have full rank."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_rbetel.inputs.arrays import listing

# Relative to a column's length. It is about the square root of the solver's tolerance.
COLLINEARITY = 4e-7


def balanced(matrix: np.ndarray) -> np.ndarray:
    """Rescale rows and columns, so that no huge value can hide the rank of the rest."""
    size = np.abs(matrix)
    typical = [np.median(column[column > 0]) if column.any() else 1.0 for column in size.T]
    peak = (size / typical).max(axis=1, keepdims=True)
    return matrix / typical / np.where(peak > 0, peak, 1)


def dependent_columns(matrix: np.ndarray) -> list[int]:
    """Return the columns that are zero or a linear combination of earlier ones."""
    reduced = np.linalg.qr(balanced(matrix), mode="r")
    basis = np.empty((len(reduced), 0))
    dependent = []
    for j, column in enumerate(reduced.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if np.linalg.norm(rest) <= COLLINEARITY * np.linalg.norm(column):
            dependent.append(j)
        else:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return dependent


def require_full_rank(matrix: np.ndarray, name: str, labels: Sequence[Any]) -> None:
    """Refuse a design with too few rows or with collinear columns."""
    if len(matrix) <= matrix.shape[1]:
        raise ValueError(
            f"{name} has {len(matrix)} rows and {matrix.shape[1]} columns. There must be more "
            f"rows than columns and conditions. Add data, drop columns, or transpose {name}."
        )
    if dependent := dependent_columns(matrix):
        raise ValueError(
            f"{name} is collinear: {listing([labels[j] for j in dependent], 'column')} is zero or "
            "a linear combination of the columns before it. Drop it. If it only lies far "
            "from 0, subtract its mean."
        )


def require_more_rows(n: int, d: int) -> None:
    """Refuse a moment matrix whose hull cannot have an interior."""
    if n <= d:
        raise ValueError(
            f"g has {n} rows and {d} conditions, but there must be more rows than conditions. "
            "Add data or drop conditions; if g is transposed, stack its columns with axis=1."
        )
