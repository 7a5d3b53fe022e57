"""Robust pilots that let the adaptive screen judge counts and panels."""

import contextlib
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from pymc_rbetel.estimation import demeaning
from pymc_rbetel.estimation.glm import Separated, fit_glm
from pymc_rbetel.estimation.least_squares import least_squares
from pymc_rbetel.estimation.rows import Rows
from pymc_rbetel.estimation.scales import spread
from pymc_rbetel.families import LINKS
from pymc_rbetel.inputs import rank
from pymc_rbetel.screening import adaptive_screen, pilot
from pymc_rbetel.screening.adaptive import SURE
from pymc_rbetel.screening.gaps import beyond_gap
from pymc_rbetel.screening.long_tails import warn_of_long_tails


def kept_rows(log_odds: np.ndarray) -> np.ndarray:
    """Tell which rows are more likely good than not, at the share that the log odds suggest."""
    v = 0.9
    for _ in range(50):
        chances = special.expit(log_odds + special.logit(v))
        v = max((chances.sum() + 2) / (len(chances) + 3), 0.5)
    return chances >= min(0.5, np.median(chances))


def _first_pass(judge: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> np.ndarray:
    """Return the rows that a first verdict keeps. Only the last verdict may warn."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return kept_rows(judge(start))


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
    wrong[remote] = pilot.misplaced_rows(on_line[remote] / scale, moved[remote] / scale, levers)
    # A remote zero that fits says nothing at the estimate, yet walls off slopes of the other sign.
    return wrong | (remote & (rows.y == 0))


def screen_counts(rows: Rows) -> np.ndarray:
    """Return the log odds for a mean with the log link."""
    cells = pilot.remote_cells(rows.X)
    try:
        coef = _capped_fit(rows._replace(weights=1.0 * ~cells.any(axis=1)))
    except Separated:  # the remote rows are all that determines some coefficient
        coef, cells = _capped_fit(rows._replace(weights=np.ones(len(cells)))), cells & False
    wrong = _misplaced_counts(rows, coef, cells) if cells.any() else cells[:, 0]
    warn_of_long_tails(rows.X, wrong)

    def judge(coef: np.ndarray) -> np.ndarray:
        fitted = np.exp(np.clip(rows.X @ coef + rows.offset, -100, 100))
        log_odds = np.full(len(fitted), -SURE)
        log_odds[~wrong] = adaptive_screen(rows.y[~wrong], fitted=fitted[~wrong])
        return log_odds

    kept = _first_pass(judge, coef)
    with contextlib.suppress(Separated):
        coef = fit_glm(rows._replace(weights=1.0 * kept), LINKS["log"]).coef
    return judge(coef)


def _first_verdict(
    y: np.ndarray, columns: np.ndarray, factors: Sequence[np.ndarray], shared: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sweep by medians. Return the rows with a gross residual, and with a wrong regressor."""
    swept = demeaning.median_sweep(np.column_stack([y, columns]), factors)[shared]
    widths = np.array([spread(x) for x in swept.T[1:]])
    design = np.column_stack([np.ones(len(swept)), swept[:, 1:] / np.where(widths > 0, widths, 1)])
    useful = np.setdiff1d(np.arange(design.shape[1]), rank.dependent_columns(design))
    # A regressor that seldom changes within groups has remote changes that are no errors.
    large = np.abs(swept[:, 1:]) > [4 * spread(x) for x in columns.T]
    suspects = np.column_stack([np.zeros(len(swept), bool), large])[:, useful]
    usable, wrong = swept.any(axis=1), np.zeros(len(y), bool)
    if usable.sum() <= len(useful) + 5:
        return wrong, wrong
    line = pilot.regress(swept[:, 0], swept[:, 0], design[:, useful], usable, suspects)
    coef = np.zeros(design.shape[1])
    coef[useful] = least_squares(design[:, useful], line.fitted)
    left = demeaning.median_sweep(
        y - columns @ (coef[1:] / np.where(widths > 0, widths, 1)), factors
    )
    wrong[shared] = line.misplaced
    return (np.abs(left) > 10 * spread(left)) | beyond_gap(left), wrong


def screen_panel(y: np.ndarray, columns: np.ndarray, factors: Sequence[np.ndarray]) -> np.ndarray:
    """Return the log odds for a linear model with fixed effects, before any demeaning."""
    shared = np.all([np.bincount(codes)[codes] > 1 for codes in factors], axis=0)
    gross, wrong = _first_verdict(y, columns, factors, shared)

    def judge(kept: np.ndarray) -> np.ndarray:
        effects = demeaning.Effects(np.column_stack([y, columns]), factors, 1.0 * kept)
        within, design = effects.residuals[:, 0], effects.residuals[:, 1:]
        errors = within - design @ least_squares(design[kept], within[kept])
        # Each row is judged by what the others predict. One that they cannot predict is harmless.
        judged = ~wrong & ((errors != 0) | ~kept)
        errors /= 1 - np.minimum(effects.leverage, 0.6)
        log_odds = np.where(wrong, -SURE, SURE)
        log_odds[judged] = adaptive_screen(y[judged], fitted=(y - errors)[judged])
        return log_odds

    return judge(_first_pass(judge, ~gross & ~wrong))
