"""Compare a regularised posterior with the estimate and the sandwich of its own conditions.

The sandwich includes the pseudo-rows, so with the jackknife's it is about HC3's.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymc_rbetel.diagnostics import causes, vanishing
from pymc_rbetel.diagnostics.finished import Finished
from pymc_rbetel.estimation.jackknife import HIGH_LEVERAGE
from pymc_rbetel.inputs import vocabulary
from pymc_rbetel.kernels.solver.sums import Form
from pymc_rbetel.results.estimate import Estimate
from pymc_rbetel.screening.models import kept_rows

# Sound fits stay within 0.6 standard errors and 1.6 times the width, and none beyond 2 or 3 may
# pass in silence. These lie between, with room for the noise of a hundred draws from each chain.
_MOST_SHIFT, _MOST_WIDTH = 1.5, 2.3
_LEAST_WIDTH = 0.6  # of the plain sandwich's: a 95% interval would then cover under 0.76
_INFORMATIVE = 0.5  # a prior's precision over the data's, which narrows an interval by a fifth
_FEWEST_DRAWS = 100  # fewer leave two draws beyond each end of the interval
_TAIL = 0.025
_DOMINANT = 2  # times the mean leverage, the usual mark of a row that stands out


def _departures(fit: Finished, estimate: Estimate) -> np.ndarray:
    """Return each parameter's shift in standard errors, and its width over the sandwich's."""
    errors = np.linalg.norm(estimate.spread, axis=1)
    low, median, high = np.quantile(fit.draws, [_TAIL, 0.5, 1 - _TAIL], axis=0)
    found = np.array([np.abs(median - estimate.x), (low - high) / (2 * special.ndtri(_TAIL))])
    return found / errors * estimate.identified


def _plain_widths(fit: Finished, estimate: Estimate) -> np.ndarray:
    """Return each width over the sandwich's without pseudo-rows, which scores can inflate.

    They are infinite if the prior has a say in them.
    """
    steps = [
        Form(form.index, form.settings[:1]).scatter(g @ estimate.influence.gain(k))
        for k, (g, form) in enumerate(zip(estimate.rows(estimate.x), estimate.forms, strict=True))
    ]
    axes = np.linalg.qr(np.vstack(steps), mode="r")
    points = estimate.x + np.vstack([0 * estimate.x, axes, -axes])
    here, *around = (fit.space.rest(fit.layout.put(estimate.point, x)) for x in points)
    if not (estimate.identified and sum(here - x for x in around) < _INFORMATIVE):
        return np.full(len(estimate.x), np.inf)
    low, high = np.quantile(fit.draws, [_TAIL, 1 - _TAIL], axis=0)
    return (low - high) / (2 * special.ndtri(_TAIL) * np.linalg.norm(axes, axis=0))


def _cause(fit: Finished, estimate: Estimate) -> str:
    """Give the likeliest cause, and its remedy."""
    words = vocabulary.current()
    otherwise = f"or give informative {words.priors}"
    if message := vanishing.fading(fit):
        return message
    # Weak instruments make the Jacobian nearly singular, and so give high leverages too.
    if causes.may_have_instruments(fit.space, fit.layout, fit.point, estimate.spread):
        return (
            "That happens with weak instruments, or too few rows or groups. Report the whole "
            f"posterior, and not a mean and an sd. Find stronger instruments, {otherwise}."
        )
    for term, form, own in zip(
        fit.space.terms, estimate.forms, causes.leverages(estimate), strict=True
    ):
        if own[top := int(own.argmax())] > max(HIGH_LEVERAGE, _DOMINANT * own.mean()):
            where = words.rows([top], term.name)
            if len(form.codes):
                where = words.group(int(np.argmax(form.codes == top)), term.name)
            return (
                f"Much rests on {where}, which has a high leverage. Check it, take the logarithm "
                f"of a skewed regressor, merge rare categories, {otherwise}."
            )
    few = "groups" if any(len(form.codes) for form in estimate.forms) else "rows"
    return (
        f"Too few {few} or events inform it, so the prior decides how far it reaches. Merge rare "
        f"categories, drop {words.parameter}s, {otherwise}."
    )


def _comparable(fit: Finished) -> bool:
    regularised = all(term.form().tau for term in fit.space.terms)
    enough = len(fit.draws) >= _FEWEST_DRAWS
    return regularised and enough and not fit.space.jumps and len(fit.modes) <= 1


def undecided(fit: Finished) -> Iterator[str]:
    """Tell if intervals are wide because draws keep rows that the mode sets aside."""
    if not (_comparable(fit) and fit.modes and fit.space.indicators):
        return
    mode, words, places = dict(fit.modes[0].point), vocabulary.current(), []
    for name in (s.name for s in fit.space.indicators):
        # A start may lack rows that the screen only half doubts, which nobody takes for errors.
        if np.ptp(log_odds := fit.space.priors(fit.point)[name].log_odds):
            mode[name] = mode[name] | kept_rows(log_odds)
        kept = np.any([point[name] for point in fit.latest], axis=0)
        if len(rows := np.flatnonzero(kept & (mode[name] == 0))):
            places.append(words.rows(rows, name))
    if not places:
        return
    widths = _departures(fit, Estimate(fit.space, mode, fit.draws.std(axis=0) / 2))[1]
    if len(wide := np.flatnonzero(widths > _MOST_WIDTH)):
        yield (
            f"The posterior is unsure whether to keep {' and '.join(places)}, and covers both "
            f"answers. So it is up to {widths.max():.1f} times as wide in the {fit.named(wide)} "
            f"as without. Check the data there, and then drop what is wrong or {words.keep_all}."
        )


def cramped(fit: Finished) -> Iterator[str]:
    """Tell of intervals that are too narrow where the conditions fade."""
    if not (_comparable(fit) and (cause := vanishing.fading(fit))):
        return
    widths = np.zeros(fit.layout.size)
    for estimate in map(fit.estimate, fit.subsets):
        widths = np.maximum(widths, _plain_widths(fit, estimate))
        if not len(narrow := np.flatnonzero(widths < _LEAST_WIDTH)):
            return
    yield (
        f"The posterior is only {widths[narrow].min():.1f} times as wide as the sandwich's "
        f"interval in the {fit.named(narrow)}. {cause}"
    )


def astray(fit: Finished) -> Iterator[str]:
    """Tell which parameters lie off the estimate, or spread far beyond the sandwich."""
    if not _comparable(fit):
        return
    limits, least = np.array([[_MOST_SHIFT], [_MOST_WIDTH]]), np.full((2, fit.layout.size), np.inf)
    for subset in fit.subsets:  # the kept rows vary, and a finding must hold for each draw of them
        least = np.minimum(least, _departures(fit, fit.estimate(subset)))
        if not (least > limits).any():
            return
    estimate, words, (shifts, widths) = fit.estimate(0), vocabulary.current(), least
    shifted, wide = (
        np.argsort(-x)[: np.count_nonzero(x > limit)]
        for x, limit in zip(least, limits, strict=True)
    )
    if len(shifted) and words.own_priors and causes.prior_pulls(estimate):
        return
    faults = []
    if len(shifted):
        faults.append(
            f"lies up to {shifts[shifted[0]]:.1f} standard errors off in the {fit.named(shifted)}"
        )
    if len(wide):
        faults.append(f"is up to {widths[wide[0]]:.1f} times as wide in the {fit.named(wide)}")
    yield (
        f"The posterior departs from {words.estimate} and its jackknife interval: it "
        f"{', and '.join(faults)}. {_cause(fit, estimate)}"
    )
