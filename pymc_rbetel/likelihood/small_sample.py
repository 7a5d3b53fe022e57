"""The variance of Σ gᵢ that a fitted linear model hides, by the jackknife.

Everything is done in an orthonormal basis of the instruments, where leverages are plain sums
of squares.
"""

import numpy as np
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.estimation.reading import read_linear
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.inputs import arrays, labels, rank
from pymc_rbetel.inputs.arrays import ArrayLike
from pymc_rbetel.likelihood.prepare import on_matrices, register_on_matrices

# A row or group that its own coefficient fits exactly has no residual to inflate.
_FITTED_EXACTLY = 1e-8


def _inflation(leverage: np.ndarray) -> np.ndarray:
    return (leverage < 1 - _FITTED_EXACTLY) / np.maximum(1 - leverage, _FITTED_EXACTLY)


def _by_group(basis: np.ndarray, g: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return the delete-one-group variance less the plain one, without its negative part."""
    d, sizes = g.shape[1], np.bincount(codes)
    sums = np.column_stack([np.bincount(codes, column) for column in g.T])
    order, starts, inflated = (
        np.argsort(codes, kind="stable"),
        np.cumsum(sizes) - sizes,
        sums.copy(),
    )
    for size in np.unique(sizes[sizes > 0]):
        chosen = np.flatnonzero(sizes == size)
        rows = basis[order[starts[chosen, None] + np.arange(size)]]
        _, values, axes = np.linalg.svd(rows, full_matrices=False)
        along = np.einsum("mkd,md->mk", axes, sums[chosen]) * (_inflation(values**2) - 1)
        inflated[chosen] += np.einsum("mk,mkd->md", along, axes)
    values, axes = np.linalg.eigh(inflated.T @ inflated - sums.T @ sums)
    return (axes * np.maximum(values, 0) @ axes.T).reshape(d, d)


def missing_variance(
    y: ArrayLike,
    X: ArrayLike | None,
    Z: ArrayLike | None,
    log_odds: ArrayLike | None,
    groups: ArrayLike | None,
    lags: int | None,
    separate: bool = True,
) -> np.ndarray:
    """Return τΣ for the conditions (y − Xβ) Z. It is positive definite.

    With ``separate``, nearly collinear columns of Z are mixed as the moment functions mix them.
    """
    data = read_linear(y, X, Z, log_odds)
    window = 1 + labels.read_lags(lags, len(data.y), groups is not None)
    mix = rank.separating_mix(data.Z) if separate else None
    factors = data.Z if mix is None else data.Z @ mix
    kept = data.log_odds >= min(0, np.median(data.log_odds))
    # Rows that the conditions cannot do without get a say that is too small to spoil the rest.
    needed = np.count_nonzero(kept) <= factors.shape[1] or rank.collinear_columns(factors[kept])
    root = np.where(kept, 1, 1e-4 if needed else 0)
    basis, triangle = np.linalg.qr(factors * root[:, None])
    response, design = data.y * root, data.X * root[:, None]
    first_stage = basis.T @ design
    units = np.linalg.norm(first_stage, axis=0)
    e = response - design @ (
        np.linalg.lstsq(first_stage / units, basis.T @ response, rcond=1e-14)[0] / units
    )
    g, sets = basis * e[:, None], np.count_nonzero(kept)
    if groups is None:
        inflation = _inflation(np.einsum("ij,ij->i", basis, basis))
        missing = (g.T * np.maximum(inflation**2 - 1, 0)) @ g
    else:
        codes = labels.group_codes(tensors.current_value(groups), len(e), arrays.row_labels(y))
        missing = _by_group(basis, g, codes)
    # One typical row's worth keeps the result definite, whatever the residuals happen to be.
    typical = e @ e / sets**2
    if not typical > 0:
        raise ValueError("X fits y exactly, so there is no variance to estimate. Check the model.")
    return window * triangle.T @ (missing + typical * np.eye(len(missing))) @ triangle


def _from_matrices(mix: np.ndarray, lags: np.ndarray, *data: np.ndarray) -> np.ndarray:
    y, X, Z, log_odds, groups = (part if part.size else None for part in data)
    Z = X if Z is None else Z
    Z, groups = None if Z is None else Z @ mix, None if groups is None else groups[:, 0]
    return missing_variance(y, X, Z, log_odds, groups, int(lags.item()) or None, separate=False)


register_on_matrices("missing_variance", _from_matrices)


def following_variance(
    y: TensorLike,
    X: TensorLike | None,
    Z: TensorLike | None,
    log_odds: TensorLike | None,
    groups: TensorLike | None,
    lags: int | None,
) -> TensorVariable:
    """Return `missing_variance` as a tensor, which is worked out again after ``pm.set_data``."""
    data = read_linear(y, X, Z, log_odds)
    # The moment functions keep the mix that they chose for the first data.
    d, mix = data.Z.shape[1], rank.separating_mix(data.Z)
    if groups is not None and not tensors.is_symbolic(groups):
        groups = labels.group_codes(tensors.plain(groups), len(data.y), arrays.row_labels(y))
    given = (np.empty(0) if x is None else x for x in (y, X, Z, log_odds, groups))
    parts = map(tensors.as_columns, [np.eye(d) if mix is None else mix, [lags or 0], *given])
    return on_matrices("missing_variance", d * d, *parts).reshape((d, d))
