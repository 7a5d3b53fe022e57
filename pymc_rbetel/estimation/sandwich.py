"""Sandwich variances, with any groups or lags."""

import numpy as np

from pymc_rbetel.estimation.least_squares import least_squares, projected
from pymc_rbetel.estimation.rows import Fit, Rows
from pymc_rbetel.kernels.solver.sums import Form


def _whitened(rows: Rows, estimate: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the conditions where their Jacobian is 1, the way back, and an orthonormal basis."""
    used = rows.weights > 0
    root = np.sqrt(rows.weights * np.where(used, estimate.slopes, 0))[:, None]
    factors = projected(rows)
    units = np.linalg.norm(factors * root, axis=0) + 1e-300
    inverse = np.linalg.pinv(np.linalg.qr(factors * root / units, mode="r")) / units[:, None]
    factors = factors @ inverse
    g = factors * (rows.weights * np.where(used, estimate.errors, 0))[:, None]
    factors *= root
    return g, inverse, factors


def influence(rows: Rows, estimate: Fit, form: Form) -> np.ndarray:
    """Return a matrix whose Gram matrix is the sandwich covariance, with any groups or lags."""
    g, inverse, _ = _whitened(rows, estimate)
    return form.scatter(g) @ inverse.T


def influence_by_row(rows: Rows, estimate: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each row moves the estimate, and its leverage."""
    g, inverse, basis = _whitened(rows, estimate)
    return g @ inverse.T, np.einsum("ij,ij->i", basis, basis)


def first_stage(rows: Rows, column: int, exogenous: np.ndarray, form: Form) -> float:
    """Return the robust F of the excluded instruments, for one endogenous regressor."""
    root = np.sqrt(rows.weights)[:, None]
    controls, both = (
        rows.X[:, exogenous] * root,
        np.column_stack([rows.X[:, column], rows.Z]) * root,
    )
    units = np.linalg.norm(both, axis=0)
    both = (both - controls @ least_squares(controls, both)) / units
    count = rows.Z.shape[1] - controls.shape[1]
    basis = np.linalg.svd(both[:, 1:], full_matrices=False)[0][:, :count]
    coef = basis.T @ both[:, 0]
    scatter = form.scatter(basis * (both[:, 0] - basis @ coef)[:, None])
    return float(np.square(np.linalg.lstsq(scatter.T, coef)[0]).sum() / count)
