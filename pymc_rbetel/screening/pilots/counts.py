"""The pilot for a mean with the log link."""

import numpy as np

from pymc_rbetel.estimation.glm import Separated, fit_glm
from pymc_rbetel.estimation.rows import Rows
from pymc_rbetel.families import LINKS
from pymc_rbetel.screening.long_tails import warn_of_long_tails
from pymc_rbetel.screening.pilots.base import Passes, Predictions, Problem
from pymc_rbetel.screening.pilots.remote import misplaced_rows, remote_cells

_UNIT = 0.25  # a low quantile of the positive y stands for one count, in whatever units y has
# y is capped at a multiple of this quantile of the positive rows' residuals, which a fifth of gross
# errors cannot move. A lower cap resists them better, and biases the fit to a skewed y more.
_CAP_QUANTILE, _CAP = 0.8, 2
_LEAST_REACH = 0.1  # working sds, so that the cap stays above the mean and the fit can rise
_ROUNDS = 8  # of capping and fitting; this is only a start, and need not converge
# The scale is this quantile of the residuals' sizes, over a normal's. Where most counts are 0, the
# median would see only those.
_SCALE_QUANTILE, _NORMAL_QUANTILE = 0.9, 1.645
# Limits on a log mean. The first keeps its square finite, and the second further products too.
_LARGEST_IN_FIT, _LARGEST = 200, 100


def _mean(
    X: np.ndarray, coef: np.ndarray, offset: np.ndarray, limit: float = _LARGEST
) -> np.ndarray:
    return np.exp(np.clip(X @ coef + offset, -limit, limit))


def _capped_fit(rows: Rows) -> np.ndarray:
    """Return the coefficients of a Poisson fit in which no row counts for much more than others."""
    y, positive = rows.y, (rows.y > 0) & (rows.weights > 0)
    unit = np.quantile(y[positive], _UNIT)
    mean = np.exp(rows.offset - np.median(rows.offset)) * np.median(y[positive])
    for _ in range(_ROUNDS):
        sd = np.sqrt(mean * (mean + unit))
        reach = max(np.quantile(((y - mean) / sd)[positive], _CAP_QUANTILE), _LEAST_REACH)
        coef = fit_glm(rows._replace(y=np.minimum(y, mean + _CAP * reach * sd)), LINKS["log"]).coef
        mean = _mean(rows.X, coef, rows.offset, _LARGEST_IN_FIT)
    return coef


def _misplaced_counts(rows: Rows, coef: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Tell which rows with remote regressors have wrong ones, on the scale of the working model."""

    def scores(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = _mean(X, coef, rows.offset)
        unit = np.quantile(rows.y[rows.y > 0], _UNIT)
        working = np.where(
            rows.y < mean, np.log((rows.y + unit) / (mean + unit)), rows.y / mean - 1
        )
        return np.sqrt(mean) * working, np.sqrt(mean)[:, None] * X

    remote = cells.any(axis=1)
    on_line, design = scores(rows.X)
    moved = scores(np.where(cells, np.median(rows.X, axis=0), rows.X))[0]
    scale = np.quantile(np.abs(on_line[~remote]), _SCALE_QUANTILE) / _NORMAL_QUANTILE or 1.0
    levers = design[remote] @ np.linalg.pinv(np.linalg.qr(design[~remote], mode="r"), rcond=0)
    wrong = np.zeros(len(remote), bool)
    wrong[remote] = misplaced_rows(on_line[remote] / scale, moved[remote] / scale, levers)
    # A remote zero that fits says nothing at the estimate, yet walls off slopes of the other sign.
    return wrong | (remote & (rows.y == 0))


def passes(problem: Problem) -> Passes:
    """Start from a Poisson fit with capped residuals, then fit the kept rows as they are."""
    rows = problem.rows
    cells = remote_cells(rows.X)
    try:
        coef = _capped_fit(rows._replace(weights=1.0 * ~cells.any(axis=1)))
    except Separated:  # the remote rows are all that determines some coefficient
        coef, cells = _capped_fit(rows._replace(weights=np.ones(len(cells)))), cells & False
    wrong = _misplaced_counts(rows, coef, cells) if cells.any() else cells[:, 0]
    warn_of_long_tails(rows.X, wrong)

    def predict(coef: np.ndarray) -> Predictions:
        fitted = _mean(rows.X, coef, rows.offset)
        return Predictions(rows.y, fitted, judged=~wrong, misplaced=wrong)

    def refit(kept: np.ndarray) -> Predictions:
        try:
            return predict(fit_glm(rows._replace(weights=1.0 * kept), LINKS["log"]).coef)
        except Separated:
            return predict(coef)

    return Passes(predict(coef), refit)
