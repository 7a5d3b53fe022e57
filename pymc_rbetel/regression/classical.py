"""The ordinary estimates: least squares, 2SLS, Poisson, logit and quantile regression.

They set the priors' scales and the regulariser, and stand beside the posterior in plots.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special, stats

from pymc_rbetel.kernels.solver.sums import Form
from pymc_rbetel.regression.design import Rows
from pymc_rbetel.screening.gaps import spread

MEANS = {"identity": np.asarray, "log": np.exp, "logit": special.expit}


class Fit(NamedTuple):
    """An estimate. The conditions are ``errors`` times the weights times Z."""

    coef: np.ndarray
    errors: np.ndarray
    slopes: np.ndarray  # how fast each error falls as its linear predictor rises


class Separated(ValueError):
    """The fit improves without end along ``direction``."""

    def __init__(self, direction: np.ndarray) -> None:
        super().__init__("The coefficients have no finite estimate.")
        self.direction = direction


def least_squares(design: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Solve in any units. Columns without any weight get a coefficient of 0."""
    units = np.linalg.norm(design, axis=0) + 1e-300
    return (np.linalg.lstsq(design / units, response, rcond=1e-14)[0].T / units).T


def projected(rows: Rows) -> np.ndarray:
    """Return the first stage's fitted regressors."""
    root = np.sqrt(rows.weights)[:, None]
    return rows.X if rows.Z is rows.X else rows.Z @ least_squares(rows.Z * root, rows.X * root)


def _linear(rows: Rows) -> Fit:
    root, y = np.sqrt(rows.weights), rows.y - rows.offset
    coef = least_squares(projected(rows) * root[:, None], y * root)
    return Fit(coef, y - rows.X @ coef, np.ones(len(y)))


def level(rows: Rows, link: str) -> float:
    """Return about the constant linear predictor that fits best."""
    mean = np.average(rows.y, weights=rows.weights)
    if link == "log":
        return float(
            np.log(mean * rows.weights.sum()) - special.logsumexp(rows.offset, b=rows.weights)
        )
    centre = special.logit(mean) if link == "logit" else mean
    return float(centre - np.average(rows.offset, weights=rows.weights))


def glm(rows: Rows, link: str) -> Fit:
    """Run Newton's method on the quasi-likelihood."""
    used = rows.where(rows.weights > 0)
    y, X, _, weights, offset = used

    def loss(eta: np.ndarray) -> float:
        return weights @ ((np.exp(eta) if link == "log" else np.logaddexp(0, eta)) - y * eta)

    def parts(eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = MEANS[link](np.minimum(eta, 300))
        return y - mean, np.maximum(mean * (1 if link == "log" else special.expit(-eta)), 1e-200)

    coef = least_squares(X, np.full(len(y), level(used, link)))
    with np.errstate(over="ignore"):
        for _ in range(200):
            errors, slopes = parts(eta := X @ coef + offset, y)
            root = np.sqrt(weights * slopes)
            step = least_squares(X * root[:, None], root * errors / slopes)
            change = X @ step
            if (size := np.abs(change).max()) < 1e-7:
                return Fit(coef + step, *parts(rows.X @ (coef + step) + rows.offset, rows.y))
            # A direction that only ever helps rows at a bound never ends.
            moving = np.abs(change) > 1e-6 * size
            if np.all(np.where(change > 0, (y == 1) & (link == "logit"), y == 0)[moving]):
                raise Separated(step)
            length, before = min(1, 20 / size), loss(eta)
            while length > 1e-12 and not loss(eta + length * change) <= before + 1e-12 * abs(
                before
            ):
                length /= 2
            coef = coef + length * step
    raise Separated(step)


def _quantile(rows: Rows, q: float) -> Fit:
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


def fit(rows: Rows, link: str, quantile: float | None) -> Fit:
    """Return the ordinary estimate from the rows that have weight."""
    if quantile is not None:
        return _quantile(rows, quantile)
    return _linear(rows) if link == "identity" else glm(rows, link)


def influence(rows: Rows, estimate: Fit, form: Form) -> np.ndarray:
    """Return a matrix whose Gram matrix is the sandwich covariance, with any groups or lags."""
    used = rows.weights > 0
    root = np.sqrt(rows.weights * np.where(used, estimate.slopes, 0))[:, None]
    factors = projected(rows)
    units = np.linalg.norm(factors * root, axis=0) + 1e-300
    inverse = np.linalg.pinv(np.linalg.qr(factors * root / units, mode="r")) / units[:, None]
    g = (factors @ inverse) * (rows.weights * np.where(used, estimate.errors, 0))[:, None]
    return form.scatter(g) @ inverse.T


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
