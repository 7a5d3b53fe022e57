"""Find redundant columns, and refuse matrices that cannot have full rank."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pymc_rbetel.inputs.arrays import listing

# Relative to a column's length. It is about the square root of the solver's tolerance.
COLLINEARITY = 4e-7


def _typical_sizes(matrix: np.ndarray) -> np.ndarray:
    size = np.abs(matrix)
    return np.array([np.median(column[column > 0]) if column.any() else 1.0 for column in size.T])


def balanced(matrix: np.ndarray) -> np.ndarray:
    """Rescale rows and columns, so that no huge value can hide the rank of the rest."""
    unit = matrix / _typical_sizes(matrix)
    peak = np.abs(unit).max(axis=1, keepdims=True)
    return unit / np.where(peak > 0, peak, 1)


def dependent_columns(matrix: np.ndarray, tolerance: float = COLLINEARITY) -> list[int]:
    """Return the columns that are zero or a linear combination of earlier ones."""
    reduced = np.linalg.qr(balanced(matrix), mode="r")
    basis = np.empty((len(reduced), 0))
    dependent = []
    for j, column in enumerate(reduced.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if np.linalg.norm(rest) <= tolerance * np.linalg.norm(column):
            dependent.append(j)
        else:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return dependent


def collinear_columns(design: np.ndarray) -> list[int]:
    """Like `dependent_columns`, but lenient with columns that only lie far from 0.

    A year and its square are within 1e-7 of collinear with the intercept, and plainly
    independent once centred. Centring is harmless where the columns span the constant.
    """
    suspects = dependent_columns(design)
    if not suspects:
        return []
    if exact := dependent_columns(design, 1e-13):
        return exact
    ones = np.ones((len(design), 1))
    lacking = len(dependent_columns(np.hstack([ones, design - np.median(design, axis=0)])))
    spans_constant = design.shape[1] in dependent_columns(np.hstack([design, ones]), 1e-9)
    return suspects if lacking > spans_constant else []


def separating_mix(design: np.ndarray, tolerance: float = 1e-6) -> np.ndarray | None:
    """Return M such that no column of ``design @ M`` is within ``tolerance`` of dependent.

    Each such column is replaced by what the earlier ones leave of it. None means no need.
    """
    weak = dependent_columns(design, tolerance)
    if not weak:
        return None
    triangle, units = np.linalg.qr(balanced(design), mode="r"), _typical_sizes(design)
    mix = np.eye(design.shape[1])
    mix[:, weak] = np.linalg.inv(triangle)[:, weak] / units[:, None] * np.sqrt(len(design))
    return mix


def require_full_rank(matrix: np.ndarray, name: str, labels: Sequence[Any]) -> None:
    """Refuse a design with too few rows or with collinear columns."""
    if len(matrix) <= matrix.shape[1]:
        raise ValueError(
            f"{name} has {len(matrix)} rows and {matrix.shape[1]} columns. There must be more "
            f"rows than columns and conditions. Add data, drop columns, or transpose {name}."
        )
    if dependent := collinear_columns(matrix):
        raise ValueError(
            f"{name} is collinear: {listing([labels[j] for j in dependent], 'column')} is zero or "
            "a linear combination of the columns before it. Drop it."
        )


def require_more_rows(n: int, d: int) -> None:
    """Refuse a moment matrix whose hull cannot have an interior."""
    if n <= d:
        raise ValueError(
            f"g has {n} rows and {d} conditions, but there must be more rows than conditions. "
            "Add data or drop conditions; if g is transposed, stack its columns with axis=1."
        )


def spanned_columns(design: np.ndarray, instruments: np.ndarray) -> np.ndarray:
    """Tell for each column of ``design`` whether ``instruments``, of full rank, span it."""
    triangle = np.linalg.qr(balanced(np.hstack([instruments, design])), mode="r")
    own = triangle[:, instruments.shape[1] :]
    return np.linalg.norm(own[instruments.shape[1] :], axis=0) <= 1e-9 * np.linalg.norm(own, axis=0)


def require_rows_to_differ(samples: Iterable[np.ndarray]) -> None:
    """Refuse a condition that moves with the parameters, but is alike in all rows of each g."""
    firsts, alike = [], np.array(True)
    for g in samples:
        if len(g := g[np.isfinite(g).all(axis=1)]) < 2:
            continue
        if not (alike := alike & ~(np.ptp(g, axis=0) > 0)).any():
            return
        firsts.append(g[0])
    if firsts and len(columns := np.flatnonzero(alike & (np.ptp(firsts, axis=0) > 0))):
        raise ValueError(
            f"The condition in {listing(columns, 'column')} of g, counting from 0, is the "
            "same in every row, so it only defines one parameter by the others. Drop it with that "
            "parameter, and compute the parameter from the others by pm.Deterministic."
        )
