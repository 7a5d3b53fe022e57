"""The screen that sees only g: a pilot gives each row a size, and a valley parts the errors."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_rbetel.estimation.jackknife import kept_by
from pymc_rbetel.exceptions import ScreenWarning, warn
from pymc_rbetel.screening import valleys
from pymc_rbetel.screening.adaptive import routine_screen
from pymc_rbetel.screening.long_tails import warn_of_long_tails
from pymc_rbetel.screening.mixture.verdict import is_large_group
from pymc_rbetel.screening.models import prior_log_odds
from pymc_rbetel.screening.pilots.cells import remote_cells
from pymc_rbetel.screening.pilots.conditions import Model, Pilot, Sizes, farthest
from pymc_rbetel.screening.report import large_group
from pymc_rbetel.screening.size_report import ConditionsReport
from pymc_rbetel.screening.stages import SURE, without_shares

# The log odds of a row whose g is not finite near the estimate: a value that no user would choose.
LOST = -1000.25
_REFITS = 3  # the kept rows have nearly always settled by then
# The size from which a row is plainly an error, and the standard errors by which smaller ones could
# move a mean if all pulled one way, up to which they are not worth the risk.
_GROSS, _HARMLESS = 7.0, 2.0
_FEWEST = 8  # distinct sizes; fewer have no tail to judge by
_NEAR = 30.0  # standard errors: no chain goes further, and even the survey of the tails seldom does


class _Fit(Protocol):
    """What the judge needs of a fit. `pilots.conditions.Fit` explains each part."""

    weights: np.ndarray

    @property
    def failed(self) -> bool: ...
    def sizes(self) -> Sizes: ...
    def residuals(self) -> np.ndarray | None: ...
    def around(self, distance: float) -> Iterator[np.ndarray]: ...


class _Pilot(Protocol):
    """And of a pilot, as in `Pilot`."""

    ordinary: np.ndarray
    binary: bool

    def first(self) -> _Fit: ...
    def refit(self, last: Any, kept: np.ndarray) -> _Fit: ...
    def borne_out(self, fit: Any, sizes: Sizes) -> np.ndarray: ...


class _Verdict(NamedTuple):
    odds: np.ndarray
    misplaced: np.ndarray
    sizes: np.ndarray
    judged: bool = False  # whether the sizes were, besides the data


def _judge(pilot: _Pilot, fit: _Fit) -> _Verdict:
    sizes, _, rows = measured = fit.sizes()
    misplaced = ~pilot.ordinary & ~pilot.borne_out(fit, measured)
    odds = np.where(misplaced, -SURE, SURE)
    if pilot.binary or len(np.unique(sizes[rows])) < _FEWEST:
        return _Verdict(odds, misplaced, sizes)
    rows = rows | misplaced  # the plain errors speak against smaller ones beside them
    odds[rows] = np.clip(valleys.odds_of(sizes[rows]), -SURE, odds[rows])
    return _Verdict(odds, misplaced, sizes, judged=True)


def _judge_closely(found: _Verdict, fit: _Fit) -> _Verdict:
    """Let the adaptive mixture look at each residual. With their signs it sees nearer outliers."""
    if (residuals := fit.residuals()) is None:
        return found
    odds, rows = found.odds.copy(), ~found.misplaced & np.isfinite(residuals).all(axis=1)
    for own in residuals[rows].T:
        if len(np.unique(own)) >= _FEWEST:
            with warnings.catch_warnings(action="ignore", category=ScreenWarning):
                log_odds = routine_screen(own).log_odds
            odds[rows] = np.clip(log_odds + prior_log_odds(log_odds), -SURE, odds[rows])
    return found._replace(odds=odds)


def judge_if_harmful(share: float, straight: bool, found: _Verdict, fit: _Fit) -> _Verdict:
    """Heed the mixture only about far rows that hold a ``share`` of the kept rows' variance.

    Slips in counts come in all sizes, and leave no valley. But trimming a tail that does little
    harm would bias the mean of many levels. So a few moderate rows stay even beyond a valley, if
    the conditions are ``straight``, and sizes thus tell the harm.
    """
    moderate = (found.odds < 0) & (found.sizes < _GROSS) & ~found.misplaced
    if straight and found.sizes[moderate].sum() < _HARMLESS * np.sqrt(len(moderate)):
        found = found._replace(odds=np.where(moderate, found.odds.max(), found.odds))
    squares, far = np.where(found.odds > 0, found.sizes**2, 0), found.sizes > valleys.FAR
    if squares[far].sum() <= share * squares.sum():
        return found
    odds = np.where(far, _judge_closely(found, fit).odds, found.odds)
    return found._replace(odds=odds) if squares[odds < 0].sum() > share * squares.sum() else found


def _overflowing(fit: _Fit) -> np.ndarray:
    """Tell which rows' g is not finite at the estimate, or where the other rows' is."""
    values = fit.around(_NEAR)
    lost = ~np.isfinite(next(values)).all(axis=1)
    for g in values:
        broken = ~np.isfinite(g**2).all(axis=1)
        if not broken[fit.weights > 0].any():
            lost |= broken
    return lost


def _report(found: _Verdict, numbers: np.ndarray, lost: Any) -> ConditionsReport:
    doubted = found.odds < 0
    if is_large_group(int(doubted.sum()), len(doubted)):
        warn(large_group(doubted.mean()), ScreenWarning)
    warn_of_long_tails(numbers[:, np.isfinite(numbers).all(axis=0)], found.misplaced)
    log_odds = np.where(lost & doubted, LOST, without_shares(found.odds))
    return ConditionsReport(log_odds, doubted, found.misplaced, found.sizes, found.judged)


def screen_data(numbers: np.ndarray) -> ConditionsReport:
    """Doubt the rows with remote data, for conditions that no pilot can follow."""
    misplaced = remote_cells(numbers).any(axis=1)
    found = _Verdict(np.where(misplaced, -SURE, SURE), misplaced, farthest(numbers))
    return _report(found, numbers, False)


@np.errstate(all="ignore")
def screen_with(
    pilot: _Pilot, numbers: np.ndarray, second: Callable[[_Verdict, _Fit], _Verdict] | None
) -> ConditionsReport:
    """Judge a robust fit, and then fits to the kept rows. A ``second`` judge may doubt more."""

    def judge(fit: _Fit) -> _Verdict:
        found = _judge(pilot, fit)
        return second(found, fit) if second and found.judged else found

    found = judge(fit := pilot.first())
    for _ in range(_REFITS):
        found = judge(fit := pilot.refit(fit, kept := kept_by(found.odds)))
        if np.array_equal(kept, kept_by(found.odds)):
            break
    if fit.failed:
        warn(
            "The screen found no parameters that meet the conditions, so it may doubt the wrong "
            "rows. Give the parameters an initval near the estimate, or check the model.",
            ScreenWarning,
        )
    return _report(found, numbers, (found.odds < 0).any() and _overflowing(fit))


@np.errstate(all="ignore")
def screen_rows(model: Model, usable: np.ndarray, closely: bool) -> ConditionsReport:
    """Screen dense conditions.

    Only the ``usable`` rows have a finite g. With ``closely``, the mixture judges the residuals.
    """
    pilot = Pilot(model, remote_cells(model.numbers), usable)
    return screen_with(pilot, model.numbers, _judge_closely if closely else None)
