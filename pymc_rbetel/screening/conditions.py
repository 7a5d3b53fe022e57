"""The screen that sees only g: a pilot gives each row a size, and the mixture judges its tail."""

from typing import NamedTuple

import numpy as np

from pymc_rbetel.exceptions import ScreenWarning, warn
from pymc_rbetel.screening import sizes, stages
from pymc_rbetel.screening.long_tails import warn_of_long_tails
from pymc_rbetel.screening.mixture.verdict import Verdict
from pymc_rbetel.screening.pilots.conditions import Fit, Model, Pilot, remote_cells
from pymc_rbetel.screening.report import ConditionsReport, Findings
from pymc_rbetel.screening.stages import SURE

LOST = -1000.0  # the log odds of a row whose g is not finite near the estimate, and of no other
_REFITS = 3  # the kept rows have nearly always settled by then
_FEWEST = 8  # rows that show a size: about what a mixture's simplest form has to fit
_SELF_FITTED = 0.9  # a leverage from which a row's size says nothing of the others'
_NEAR = 30.0  # standard errors: no chain goes further, and even the survey of the tails seldom does


class _Judged(NamedTuple):
    odds: np.ndarray
    misplaced: np.ndarray
    shown: np.ndarray
    order: np.ndarray | slice = slice(None)  # in which the verdict has the rows
    verdict: Verdict | None = None


def _judge(pilot: Pilot, fit: Fit) -> _Judged:
    size, length, leverage = fit.sizes()
    followed = pilot.followed(fit, size)
    misplaced = ~pilot.ordinary & ~followed
    rows = pilot.ordinary & (leverage * fit.weights < _SELF_FITTED)
    odds = np.where(misplaced, -SURE, SURE)
    if pilot.binary or len(np.unique(size[rows])) < _FEWEST:
        return _Judged(odds, misplaced, rows)
    # A row that the fit did not see has the error of its prediction too.
    stretch = np.where(followed, np.sqrt(1 + leverage), 1)
    size, length = size / stretch, length / stretch**2
    order = np.argsort(size)
    verdict = sizes.judge_sizes(size[order], rows[order], length[order], len(fit.mix))
    odds[order] = verdict.odds
    odds[misplaced] = np.minimum(odds[misplaced], -SURE)
    return _Judged(odds, misplaced, rows, order, verdict)


def _overflowing(model: Model, fit: Fit) -> np.ndarray:
    """Tell which rows' g is not finite at the estimate, or where the other rows' is."""
    lost, x = ~np.isfinite(model.g(fit.root.x)).all(axis=1), fit.root.x
    for step in (*fit.root.axes.T, *-fit.root.axes.T):
        broken = ~np.isfinite(model.g(x + _NEAR * step) ** 2).all(axis=1)
        if not broken[fit.weights > 0].any():
            lost |= broken
    return lost


def _report(found: _Judged, numbers: np.ndarray, lost: np.ndarray) -> ConditionsReport:
    none = np.zeros(len(lost), bool)
    odds, misplaced, shown = (x[found.order] for x in found[:3])
    findings = Findings(odds, found.verdict, shown, none, none, misplaced)
    log_odds = np.where(lost, LOST, np.maximum(stages.without_shares(found.odds), LOST + 1))
    if concern := findings.concern(asked=False) if found.verdict else None:
        warn(concern, ScreenWarning)
    warn_of_long_tails(numbers[:, np.isfinite(numbers).all(axis=0)], found.misplaced)
    return ConditionsReport(log_odds, findings)


def screen_data(numbers: np.ndarray) -> ConditionsReport:
    """Doubt the rows with remote data, for conditions that no pilot can follow."""
    misplaced = remote_cells(numbers).any(axis=1)
    found = _Judged(np.where(misplaced, -SURE, SURE), misplaced, ~misplaced)
    return _report(found, numbers, np.zeros(len(numbers), bool))


@np.errstate(all="ignore")
def screen_rows(model: Model, usable: np.ndarray) -> ConditionsReport:
    """Judge a robust fit, and then fits to the kept rows. Only ``usable`` rows have a finite g."""
    pilot = Pilot(model, remote_cells(model.numbers), usable)
    found = _judge(pilot, fit := pilot.first())
    for _ in range(_REFITS):
        kept = found.odds >= min(0, np.median(found.odds))
        found = _judge(pilot, fit := pilot.refit(fit, kept))
        if np.array_equal(kept, found.odds >= 0):
            break
    if not fit.root.met and fit.root.axes.shape[1] == len(fit.mix):
        warn(
            "The screen found no parameters that meet the conditions, so it may doubt the wrong "
            "rows. Give the parameters an initval near the estimate, or check the conditions.",
            ScreenWarning,
        )
    return _report(found, model.numbers, (found.odds < 0) & _overflowing(model, fit))
