"""Least squares, in one or two stages."""

import numpy as np

from pymc_rbetel.estimation.rows import Fit, Rows


def least_squares(design: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Solve in any units. Columns without any weight get a coefficient of 0."""
    units = np.linalg.norm(design, axis=0) + 1e-300
    return (np.linalg.lstsq(design / units, response, rcond=1e-14)[0].T / units).T


def projected(rows: Rows) -> np.ndarray:
    """Return the first stage's fitted regressors."""
    root = np.sqrt(rows.weights)[:, None]
    return rows.X if rows.Z is rows.X else rows.Z @ least_squares(rows.Z * root, rows.X * root)


def fit_linear(rows: Rows) -> Fit:
    """Return OLS, or with instruments 2SLS."""
    root, y = np.sqrt(rows.weights), rows.y - rows.offset
    coef = least_squares(projected(rows) * root[:, None], y * root)
    return Fit(coef, y - rows.X @ coef, np.ones(len(y)))
