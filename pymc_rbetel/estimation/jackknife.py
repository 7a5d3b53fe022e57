"""The variance of Σ gᵢ that a fitted linear model hides, by the jackknife.

Everything is done in an orthonormal basis of the instruments, where leverages are plain sums
of squares.
"""

import numpy as np

from pymc_rbetel.estimation.reading import Linear
from pymc_rbetel.inputs import rank
from pymc_rbetel.kernels.solver.sums import Form

# A row or group that its own coefficient fits exactly has no residual to inflate.
FITTED_EXACTLY = 1e-8
HIGH_LEVERAGE = 0.5  # Huber's limit: the row then decides its own fit more than all others do


def _inflation(leverage: np.ndarray) -> np.ndarray:
    return (leverage < 1 - FITTED_EXACTLY) / np.maximum(1 - leverage, FITTED_EXACTLY)


def beyond(inflated: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """Return the variance of one sum of rows less another's, without its negative part."""
    values, axes = np.linalg.eigh(inflated.T @ inflated - plain.T @ plain)
    return axes * np.maximum(values, 0) @ axes.T


def kept_by(log_odds: np.ndarray) -> np.ndarray:
    """Tell which rows a pilot fit takes: those that the log odds favour, and at least half."""
    return log_odds >= min(0, np.median(log_odds))


def _by_group(basis: np.ndarray, g: np.ndarray, form: Form) -> np.ndarray:
    """Return the delete-one-group variance less the plain one."""
    sizes, sums = np.bincount(form.codes), form.sum(g)
    order, starts = np.argsort(form.codes, kind="stable"), np.cumsum(sizes) - sizes
    inflated = sums.copy()
    for size in np.unique(sizes[sizes > 0]):
        chosen = np.flatnonzero(sizes == size)
        rows = basis[order[starts[chosen, None] + np.arange(size)]]
        _, values, axes = np.linalg.svd(rows, full_matrices=False)
        along = np.einsum("mkd,md->mk", axes, sums[chosen]) * (_inflation(values**2) - 1)
        inflated[chosen] += np.einsum("mk,mkd->md", along, axes)
    return beyond(inflated, sums)


def missing_variance(data: Linear, form: Form) -> np.ndarray:
    """Return τΣ for the conditions (y − Xβ) Z. It is positive definite."""
    factors, kept = data.Z, kept_by(data.log_odds)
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
    if not len(form.codes):
        inflation = _inflation(np.einsum("ij,ij->i", basis, basis))
        missing = (g.T * np.maximum(inflation**2 - 1, 0)) @ g
    else:
        missing = _by_group(basis, g, form)
    # One typical row's worth keeps the result definite, whatever the residuals happen to be.
    typical = e @ e / sets**2
    if not typical > 0:
        raise ValueError("X fits y exactly, so there is no variance to estimate. Check the model.")
    return (form.lags + 1) * triangle.T @ (missing + typical * np.eye(len(missing))) @ triangle
