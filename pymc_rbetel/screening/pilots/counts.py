"""The pilot for a mean with the log link."""

import numpy as np

from pymc_rbetel.estimation.glm import Separated, fit_glm
from pymc_rbetel.estimation.rows import Rows
from pymc_rbetel.families import LINKS
from pymc_rbetel.screening.long_tails import warn_of_long_tails
from pymc_rbetel.screening.pilots.base import Passes, Predictions, Problem
from pymc_rbetel.screening.pilots.remote import misplaced_rows, remote_cells


def _capped_fit(rows: Rows) -> np.ndarray:
    """Return the coefficients of a Poisson fit in which no row counts for much more than others."""
    y, positive = rows.y, (rows.y > 0) & (rows.weights > 0)
    unit = np.quantile(y[positive], 0.25)
    mean = np.exp(rows.offset - np.median(rows.offset)) * np.median(y[positive])
    for _ in range(8):
        sd = np.sqrt(mean * (mean + unit))
        reach = max(np.quantile(((y - mean) / sd)[positive], 0.8), 0.1)
        coef = fit_glm(rows._replace(y=np.minimum(y, mean + 2 * reach * sd)), LINKS["log"]).coef
        mean = np.exp(np.clip(rows.X @ coef + rows.offset, -200, 200))
    return coef


def _misplaced_counts(rows: Rows, coef: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Tell which rows with remote regressors have wrong ones, on the scale of the working model."""

    def scores(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = np.exp(np.clip(X @ coef + rows.offset, -100, 100))
        unit = np.quantile(rows.y[rows.y > 0], 0.25)
        working = np.where(
            rows.y < mean, np.log((rows.y + unit) / (mean + unit)), rows.y / mean - 1
        )
        return np.sqrt(mean) * working, np.sqrt(mean)[:, None] * X

    remote = cells.any(axis=1)
    on_line, design = scores(rows.X)
    moved = scores(np.where(cells, np.median(rows.X, axis=0), rows.X))[0]
    scale = np.quantile(np.abs(on_line[~remote]), 0.9) / 1.645 or 1.0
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
        fitted = np.exp(np.clip(rows.X @ coef + rows.offset, -100, 100))
        return Predictions(rows.y, fitted, judged=~wrong, misplaced=wrong)

    def refit(kept: np.ndarray) -> Predictions:
        try:
            return predict(fit_glm(rows._replace(weights=1.0 * kept), LINKS["log"]).coef)
        except Separated:
            return predict(coef)

    return Passes(predict(coef), refit)
