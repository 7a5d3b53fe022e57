"""Quantile regression, and the ties that spoil it."""

import numpy as np
from scipy import linalg, optimize, special, stats

from pymc_rbetel.estimation.least_squares import least_squares
from pymc_rbetel.estimation.rows import Fit, Rows
from pymc_rbetel.estimation.scales import spread
from pymc_rbetel.inputs import rank

_BAND = 1.5  # times √(n p): about the rows that a move of some standard errors can cross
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
    return _with_density(coef, y - rows.X @ coef, q, unit)


def _with_density(coef: np.ndarray, e: np.ndarray, q: float, unit: float) -> Fit:
    z = special.ndtri(q)
    # Hall and Sheather's bandwidth.
    reach = (3.84 * 1.5 * stats.norm.pdf(z) ** 2 / (2 * z * z + 1) / len(e)) ** (1 / 3)
    width = np.ptp(np.quantile(e, np.clip([q - reach, q + reach], 0, 1))) / 2 or unit
    return Fit(coef, q - (e < 0), stats.norm.pdf(e, scale=width / np.sqrt(3)))


def _lumped(rows: Rows, sides: np.ndarray) -> Rows:
    """Replace all the rows of each side but 0 by one, at their weighted mean."""
    shares = np.array([rows.weights * (sides == k) for k in (-1, 1) if (sides == k).any()])
    weights, some = shares.sum(axis=1), rows.where(sides == 0)
    shares /= weights[:, None]
    y, X = (
        np.r_[some.y - some.offset, shares @ (rows.y - rows.offset)],
        np.r_[some.X, shares @ rows.X],
    )
    return Rows(y, X, X, np.r_[some.weights, weights], np.zeros(len(y)))


def refit_quantile(rows: Rows, q: float, start: np.ndarray) -> Fit:
    """Return `fit_quantile`'s solution from near it, by Portnoy and Koenker's lumping.

    Rows far from the fit count only by their side. The result is exact once none has changed it.
    """
    y, sizes = rows.y - rows.offset, np.linalg.norm(rows.X, axis=1) + 1e-300
    band = int(_BAND * np.sqrt(rows.X.size))
    while band < len(y) / 2:
        sides = np.sign(e := y - rows.X @ start)
        sides[np.argpartition(np.abs(e) / sizes, band)[:band]] = 0
        while band / 2 < np.count_nonzero(sides == 0) < 2 * band:
            if rank.collinear_columns(rows.X[sides == 0]):
                break
            found = fit_quantile(_lumped(rows, sides), q).coef
            if not (crossed := sides * (e := y - rows.X @ found) < 0).any():
                return _with_density(found, e, q, spread(y) or 1.0)
            sides[crossed] = 0
        band *= 3
    return fit_quantile(rows, q)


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
