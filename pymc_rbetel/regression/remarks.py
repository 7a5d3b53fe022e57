"""What a sound fit tells without a warning: a tail that it kept, and why it departs from HC3.

A fit warns of large departures. A user who compares will ask about lesser ones too.
"""

import logging

import numpy as np

from pymc_rbetel.estimation.jackknife import FITTED_EXACTLY, HIGH_LEVERAGE
from pymc_rbetel.estimation.sandwich import influence_by_row
from pymc_rbetel.inputs import arrays
from pymc_rbetel.logs import log
from pymc_rbetel.regression import display, preparation
from pymc_rbetel.regression.fitted import Fitted

# In HC3's standard errors: a little short of the 1, 0.7 and 1.5 that count as agreement.
_SHIFT, _NARROW, _WIDE = 0.9, 0.75, 1.4
_FEWEST_DRAWS = 400  # with fewer, a width is too noisy to be told from those limits
_UNSURE = 0.1  # a probability of being an outlier, from which a row visibly moves the posterior
_MOST_ROWS = 50_000  # beyond them a posterior is near its sandwich, and the fit would take memory
_FEW = 20  # rows that carry a variance; with more, their mean is nearly normal
_PROB = 0.95


def kept_tail(prepared: preparation.Prepared) -> str | None:
    """Count the far rows that were kept as an amount's long tail."""
    if not (count := prepared.spared):
        return None
    return f"{count} far row{'s' * (count > 1)} kept, as a log of the response explains the tail"


def _has_hc3(fitted: Fitted) -> bool:
    design = fitted.design
    others = design.groups, design.counts, design.dummies, design.parts.instruments
    plain = all(x is None for x in (*others, design.options.quantile))
    return plain and not (design.lags or design.groupings) and len(design.index) <= _MOST_ROWS


def _cause(fitted: Fitted, kept: np.ndarray, steps: np.ndarray, leverage: np.ndarray) -> str:
    labels, shares = fitted.design.index[kept], steps**2 / (steps @ steps)
    top = int(shares.argmax())
    row = arrays.listing(labels[[top]].tolist(), "row")
    if leverage[top] > HIGH_LEVERAGE:
        return (
            f"{row} has a leverage of {leverage[top]:.2f}, and gives {shares[top]:.0%} of HC3's "
            "variance. Check it, or take the logarithm of a skewed regressor"
        )
    if (unsure := fitted.outlier_probabilities()[kept] > _UNSURE).any():
        return f"some draws leave out {arrays.listing(labels[unsure].tolist(), 'row')}"
    if (carriers := 1 / (shares @ shares)) > _FEW:
        return "the posterior allows for more variance than that term's own residuals show"
    return (
        f"about {carriers:.0f} rows carry its variance, {row} the most, and so the "
        "posterior has longer tails than a normal"
    )


@np.errstate(divide="ignore", invalid="ignore")
def departure(fitted: Fitted, own_priors: bool) -> str | None:
    """Name the term that departs most from the kept rows' ordinary fit, and the cause."""
    design, draws = fitted.design, fitted.draws.reshape(-1, fitted.draws.shape[-1])
    if own_priors or not _has_hc3(fitted) or len(draws) < _FEWEST_DRAWS:
        return None
    rows = design.rows.where(kept := ~fitted.flagged())
    rows = rows._replace(Z=rows.X)
    try:
        fit = preparation.ordinary(design, rows)
    except ValueError:  # the kept rows have no ordinary estimate to depart from
        return None
    steps, leverage = influence_by_row(rows, fit)
    if leverage.max() > 1 - FITTED_EXACTLY:  # HC3 is not defined
        return None
    steps /= (1 - leverage)[:, None]
    ours = display.describe(draws, _PROB)
    theirs = display.normal_table(fit.coef, np.linalg.norm(steps, axis=0), _PROB)
    shifts = (np.abs(ours["mean"] - fit.coef) / theirs["sd"]).to_numpy()
    widths = ((ours["upper"] - ours["lower"]) / (theirs["upper"] - theirs["lower"])).to_numpy()
    excess = np.max([shifts / _SHIFT, _NARROW / widths, widths / _WIDE], axis=0)
    if not excess[j := int(excess.argmax())] > 1:
        return None
    how = f"has {widths[j]:.1f} times the width of HC3's interval"
    if shifts[j] > _SHIFT:
        how = f"lies {shifts[j]:.1f} of HC3's errors from the ordinary estimate"
    return f"{design.terms[j]} {how}: {_cause(fitted, kept, steps[:, j], leverage)}"


def announce(fitted: Fitted, own_priors: bool) -> None:
    """Log the remarks in one line, unless the fit has had its line about rows set aside."""
    if not (log.isEnabledFor(logging.INFO) and (fitted.prepared.spared or _has_hc3(fitted))):
        return
    found = (
        []
        if fitted.flagged().any()
        else [kept_tail(fitted.prepared), departure(fitted, own_priors)]
    )
    if text := ". ".join(filter(None, found)):
        log.info(text)
