"""Quantile regression, and the ties that spoil it."""

import numpy as np
from scipy import linalg, optimize, special, stats

from pymc_rbetel.estimation.least_squares import least_squares
from pymc_rbetel.estimation.rows import Fit, Rows
from pymc_rbetel.estimation.scales import spread

_ON_THE_FIT = 1e-7  # of the response's spread: the linear program's own tolerance
# In standard errors. The posterior lies half a jump off, which from here on is more than one.
LARGE_JUMP = 2.0
TIES_REMEDY = (
    "The posterior then lies between two of the values, and not at the quantile. Add uniform "
    "noise of one step to the response, such as from -0.5 to 0.5 for counts, and round the fitted "
    "quantile; or fit the mean."
)


def fit_quantile(rows: Rows, q: float) -> Fit:
    """Solve the dual linear program, and take the density from Powell's kernel."""
    y, weights = rows.y - rows.offset, rows.weights / rows.weights.mean()
    basis, triangle = np.linalg.qr(rows.X)
    basis, unit = basis * np.sqrt(len(y)), spread(y) or 1.0
    shift = least_squares(basis, np.full(len(y), np.median(y)))
    bounds = np.column_stack([(q - 1) * weights, q * weights])
    cost = np.clip((basis @ shift - y) / unit, -1e6, 1e6)
    found = optimize.linprog(
        cost, A_eq=basis.T, b_eq=np.zeros(len(shift)), bounds=bounds, method="highs-ipm"
    )
    if not found.success:
        raise RuntimeError(f"The quantile fit did not converge: {found.message} Drop rare terms.")
    coef = linalg.solve_triangular(
        triangle, (shift - unit * found.eqlin.marginals) * np.sqrt(len(y))
    )
    e, z = y - rows.X @ coef, special.ndtri(q)
    # Hall and Sheather's bandwidth.
    reach = (3.84 * 1.5 * stats.norm.pdf(z) ** 2 / (2 * z * z + 1) / len(y)) ** (1 / 3)
    width = np.ptp(np.quantile(e, np.clip([q - reach, q + reach], 0, 1))) / 2 or unit
    return Fit(coef, q - (e < 0), stats.norm.pdf(e, scale=width / np.sqrt(3)))


def pile_on_fit(rows: Rows, coef: np.ndarray, q: float) -> int:
    """Count the rows that lie on a fit, if the conditions jump far as it crosses them."""
    y = rows.y - rows.offset
    tied = np.abs(y - rows.X @ coef) <= _ON_THE_FIT * (spread(y) or np.ptp(y))
    # Any fit passes through a row for each coefficient, and in a rare category they jump far too.
    if tied.sum() <= (usual := len(coef) + 1):
        return 0
    basis = np.linalg.qr(rows.X * rows.weights[:, None])[0][tied]
    jumps = basis @ basis.sum(axis=0) / (np.linalg.norm(basis, axis=1) + 1e-300)
    return int(tied.sum()) if np.sum(jumps > LARGE_JUMP * np.sqrt(q * (1 - q))) > usual else 0
