"""Run the three stages on checked arrays: pilot, mixture and report."""

import numpy as np
from scipy import special

from pymc_rbetel.estimation.scales import spread
from pymc_rbetel.exceptions import ScreenWarning, warn
from pymc_rbetel.inputs import vocabulary
from pymc_rbetel.screening import reasons
from pymc_rbetel.screening.long_tails import warn_of_long_tails
from pymc_rbetel.screening.mixture.verdict import judge
from pymc_rbetel.screening.piles import censored, explained, find_piles
from pymc_rbetel.screening.pilots import given, linear
from pymc_rbetel.screening.report import Findings, ScreenReport
from pymc_rbetel.screening.rounding import jitter

SURE = 25.0  # the log odds of a verdict that needs no mixture: far more than the share v adds
_SPARE_ROWS = 7  # beyond the pilot's coefficients: about what a mixture's simplest form has to fit
# One value in this share of the rows, and a few more for a small sample, rules out normal errors.
_LUMPY, _LUMPY_ROWS = 0.1, 3
_INNER_REACH = 6  # robust sds from the fit, within which a row of an inner pile is surely sound
_FAR = 30.0  # spreads of y; with no shape to go by, only what no tail could explain is doubted
# In spreads of y, values that agree to this many decimals are tied, so that a change of units
# parts no ties. Residuals have been spread out, and only rounding error makes them equal.
_DECIMALS, _RESIDUAL_DECIMALS = 9, 12
_NO_LEAN = 1e-9  # a mean that is rounding error, as for a symmetric y


def _orientation(y: np.ndarray, columns: np.ndarray) -> float:
    """Return a sign that flips with y, so that y and −y take the very same path."""
    bounded = np.arctan(y)
    for weights in (1.0, *np.arctan(columns.T)):
        if abs(lean := np.mean(bounded * weights)) > _NO_LEAN:
            return float(np.sign(lean))
    return 1.0


def _examine(y: np.ndarray, design: np.ndarray, predictions: np.ndarray | None) -> Findings:
    """Judge rows that are in standard units and in a standard order."""
    rounded = np.round(y, _DECIMALS)
    piles = explained(rounded, find_piles(rounded), design)
    usable = ~np.any(piles, axis=0)
    line = verdict = None
    if usable.sum() >= _SPARE_ROWS + design.shape[1] and len(np.unique(rounded[usable])) > 2:
        untied = y.copy()
        untied[usable] += jitter(rounded[usable], spread(y))
        if predictions is not None:
            line = given.wrap(y, predictions, usable)
        elif design.shape[1] > 1:
            line = linear.regress(y, untied, design, usable)
        else:
            line = linear.constant(usable)
        most = int(np.unique(rounded[~piles.coded], return_counts=True)[1].max())
        residuals = np.round(untied - line.fitted, _RESIDUAL_DECIMALS)[line.informative]
        if len(np.unique(residuals)) >= _SPARE_ROWS:
            verdict = judge(y, untied, line, lumpy=most >= _LUMPY * len(y) + _LUMPY_ROWS)

    if line is None or verdict is None:
        kept, misplaced, shown = piles.bound | piles.inner, np.zeros(len(y), bool), usable
        odds = np.where(np.abs(y) > _FAR * spread(y[~piles.coded]), -SURE, SURE)
    else:
        # The mixture saw no pile, so it cannot judge one. A floor may lie any distance
        # from the fit, but a value amid the others may not.
        kept = censored(rounded, piles.bound, line.fitted, line.informative) | line.exact
        kept |= piles.inner & (np.abs(verdict.residuals) < _INNER_REACH)
        odds, misplaced, shown = verdict.odds, line.misplaced, line.informative
    odds = np.where(kept, SURE, odds)
    odds = np.where(piles.coded | misplaced, np.minimum(odds, -SURE), odds)
    return Findings(odds, verdict, shown, kept & ~misplaced, piles.coded, misplaced)


def without_shares(odds: np.ndarray) -> np.ndarray:
    """Take the shares out of the odds, as v's Beta(2, 1) would see them: v supplies them again."""
    doubted = special.expit(-odds).sum()
    return odds - np.log((len(odds) - doubted + 2) / (doubted + 1))


def run(
    y: np.ndarray, columns: np.ndarray, predictions: np.ndarray | None, asked: bool
) -> tuple[ScreenReport, np.ndarray]:
    """Screen checked arrays, and warn of what the user should look at. See `Findings.concern`.

    Return the report, and each row's reason.
    """
    n, design = len(y), linear.standardise(columns)
    words = vocabulary.current()
    if n < (needed := _SPARE_ROWS + design.shape[1]):
        raise ValueError(
            f"{n} rows are too few to learn the errors' shape from; this model needs {needed}. "
            f"{vocabulary.sentence(words.screen_plainly)}, or to keep all rows {words.keep_all}."
        )
    centre, unit = np.median(y), spread(y)
    if unit == 0:
        raise ValueError(
            f"{words.response} is one value in every row, so there is nothing to screen. Check it."
        )
    keys = design[:, 1:] if predictions is None else np.abs(predictions - centre)[:, None] / unit
    unit *= _orientation((y - centre) / unit, keys)
    y = np.clip((y - centre) / unit, -linear.LARGEST, linear.LARGEST)
    if predictions is None:
        order = np.lexsort((y, *design.T[:0:-1]))
    else:
        predictions = np.clip((predictions - centre) / unit, -linear.LARGEST, linear.LARGEST)
        order = np.lexsort((y, predictions))
        predictions = predictions[order]
    y, design = y[order], design[order]
    findings = _examine(y, design, predictions)

    back = np.argsort(order)
    log_odds = without_shares(findings.odds)[back]
    if concern := findings.concern(asked):
        warn(concern, ScreenWarning)
    warn_of_long_tails(columns, findings.misplaced[back])
    why = reasons.of_rows(findings.coded, findings.misplaced)[back]
    return ScreenReport(log_odds, findings, float(np.sign(unit))), why
