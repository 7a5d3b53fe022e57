"""The screen for a whole model. A front end needs only the two screens and `kept_rows`."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy import special

from pymc_rbetel.estimation.jackknife import kept_by
from pymc_rbetel.estimation.rows import Rows
from pymc_rbetel.families import Family, Quantile
from pymc_rbetel.families.base import Share
from pymc_rbetel.screening import reasons
from pymc_rbetel.screening.adaptive import routine_screen
from pymc_rbetel.screening.long_tails import warn_of_long_tails
from pymc_rbetel.screening.pilots import PILOTS, outcomes, regressors
from pymc_rbetel.screening.pilots.base import Passes, Predictions, Problem
from pymc_rbetel.screening.reasons import Screened
from pymc_rbetel.screening.stages import SURE
from pymc_rbetel.screening.weights import among_peers, warn_of_lost_weight

# The share v of good rows is a fixed point. From a high start it finds the one with fewest doubted.
_FIRST_SHARE, _STEPS = 0.9, 50


def prior_log_odds(log_odds: np.ndarray) -> float:
    """Return the logit of the share of good rows that the log odds suggest."""
    v = _FIRST_SHARE
    for _ in range(_STEPS):
        chances = special.expit(log_odds + special.logit(v))
        # The mean under the prior TruncatedBeta(2, 1), which keeps v above 1/2.
        v = max((chances.sum() + 2) / (len(chances) + 3), 0.5)
    return float(special.logit(v))


def kept_rows(log_odds: np.ndarray) -> np.ndarray:
    """Tell which rows are more likely good than not, at that share."""
    return kept_by(log_odds + prior_log_odds(log_odds))


def _judge(fit: Predictions) -> Screened:
    log_odds, why = np.where(fit.misplaced, -SURE, SURE), reasons.of_rows(False, fit.misplaced)
    rows = fit.judged
    log_odds[rows], why[rows] = routine_screen(fit.y[rows], fitted=fit.fitted[rows])
    return Screened(log_odds, why)


def _judge_twice(passes: Passes) -> Screened:
    """Judge the first fit, and then the fit to the rows that it keeps. Only the last may warn."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        kept = kept_rows(_judge(passes.first).log_odds)
    return _judge(passes.refit(kept))


def _screen(pilot: str, problem: Problem) -> Screened:
    if pilot == "linear" and not problem.factors:
        # The MM fit is efficient as it is, so it needs no second pass.
        rows = problem.rows
        return routine_screen(
            rows.y - rows.offset, rows.X, Z=rows.Z if problem.instrumented else None
        )
    return _judge_twice(PILOTS["panels" if pilot == "linear" else pilot](problem))


def screen_model(
    pilot: str,
    rows: Rows,
    *,
    columns: np.ndarray,
    instrumented: bool = False,
    factors: Sequence[np.ndarray] = (),
    weights_name: object = None,
) -> Screened:
    """Judge each row, under the ``pilot`` that the model's family names.

    `Problem` describes the data. A warning calls the rows' weights by ``weights_name``.
    """
    problem = Problem(rows, columns, instrumented, factors)
    found = among_peers(lambda chosen: _screen(pilot, problem.where(chosen)), rows.weights)
    warn_of_lost_weight(~kept_rows(found.log_odds), rows.weights, weights_name)
    return found


def _for_a_logit(family: Family, rows: Rows) -> Rows:
    """Put y between 0 and 1, and the offset on the scale of log odds."""
    if isinstance(family, Share):  # a logit's slope at 0 is 1/4
        return rows._replace(offset=rows.offset * 2 * np.sqrt(family.slopes(np.zeros(1))))
    # The log of a small mean is about its log odds. An offset in the units of y is left out.
    offset = rows.offset * (not family.in_units_of_y)
    return rows._replace(y=1.0 * (rows.y > rows.y.min()), offset=offset)


def screen_regressors(
    family: Family,
    rows: Rows,
    *,
    columns: np.ndarray,
    trials: np.ndarray | None = None,
    factors: Sequence[np.ndarray] = (),
    weights_name: object = None,
) -> np.ndarray:
    """Return each row's log odds where no y is an error: for a quantile, shares, or two values.

    With ``trials``, y is the share of successes. The other arguments are those of `screen_model`.
    """
    votes = np.ones(len(columns)) if trials is None else trials.astype(float)
    own = Rows(rows.y, columns, columns, votes, rows.offset)
    if isinstance(family, Quantile):
        wrong = regressors.misplaced(own, factors, outcomes.around_median)
    else:
        wrong = regressors.misplaced(_for_a_logit(family, own), factors, outcomes.as_shares)
    warn_of_long_tails(columns, wrong)
    warn_of_lost_weight(wrong, rows.weights, weights_name)
    return np.where(wrong, -SURE, SURE)
