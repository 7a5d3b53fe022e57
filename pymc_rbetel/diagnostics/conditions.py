"""Compare the posterior with what the conditions alone say."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import stats

from pymc_rbetel.diagnostics.causes import may_have_instruments
from pymc_rbetel.diagnostics.finished import Finished
from pymc_rbetel.inputs import vocabulary
from pymc_rbetel.results.estimate import Estimate
from pymc_rbetel.start.tails import FAR

_REJECTED = 1e-3  # a p-value, so that a sound model warns once in a thousand fits
_MUCH = 0.3  # of the posterior: with this much far out, its quartiles are not the data's
_WORSE = 5.0  # a rise in -2 log R that no second root of the conditions would show


def _why_far(fit: Finished, estimate: Estimate) -> str:
    words = vocabulary.current()
    if fit.space.jumps:
        cause = "ties in the response do"
        remedy = "add uniform noise of one step to a response that is counted or rounded"
    elif may_have_instruments(fit.space, fit.layout, fit.point, estimate.spread):
        cause = f"the volume that large residuals leave to the other {words.parameter}s"
        remedy = "find stronger instruments"
        if words.hand_written:
            remedy = "with instruments add rb.instrument_prior; if it is there, they are too weak"
    else:
        cause = "too few rows, events or groups inform it"
        remedy = f"merge rare categories, drop {words.parameter}s or add data"
        if words.hand_written and not any(form.tau for form in estimate.forms):
            remedy = "pass regularize='auto'"
    check = "Check the priors" if words.own_priors else f"Give it informative {words.priors}"
    return f"So the prior decides it, or {cause}. {check}, or {remedy}."


def _far(fit: Finished, estimate: Estimate) -> str | None:
    if not estimate.identified:
        return None
    draws, words = fit.draws, vocabulary.current()
    distances = np.abs(draws - estimate.x) / np.linalg.norm(estimate.spread, axis=1)
    distance = distances.max(axis=1, initial=0)
    if np.mean(distance > FAR) < _MUCH:
        return None
    # Another root of the conditions is far away too, and no cause for doubt.
    far = draws[distance > FAR]
    least = min(map(estimate.deviance, [np.median(far, axis=0), *far[:: len(far) // 10 + 1]]))
    if not least > estimate.minimum(estimate.deviance) + _WORSE:
        return None
    shares = np.mean(distances > FAR, axis=0)
    worst = np.argsort(-shares)[: max(np.count_nonzero(shares >= _MUCH), 1)]
    return (
        f"The posterior sits far from {words.where_met}: {len(far) / len(draws):.0%} of it is "
        f"about {np.median(distance[distance > FAR]):.0f} standard errors away, above all in the "
        f"{fit.named(worst)}. {_why_far(fit, estimate)}"
    )


def _rejected(fit: Finished, estimate: Estimate) -> str | None:
    if vocabulary.current().instruments is False:  # a lost rank is then no spare condition
        return None
    if estimate.df < 1 or estimate.deviance(estimate.x) < (
        limit := stats.chi2.isf(_REJECTED, estimate.df)
    ):
        return None
    if not (statistic := estimate.minimum(estimate.deviance)) > limit:
        return None
    condition = vocabulary.current().condition
    return (
        f"The overidentifying {condition}s are rejected: the test's χ² is at least "
        f"{statistic:.1f}, on {estimate.df} degree(s) of freedom. No estimate suits them all, so "
        f"the intervals mean little. Drop a doubtful {condition}; see rb.overid_test and "
        "rb.implied_weights."
    )


def _in_every_subset(
    check: Callable[[Finished, Estimate], str | None], fit: Finished
) -> Iterator[str]:
    """Yield a finding only if it holds in each of a few draws of the kept rows, which vary."""
    for subset in fit.subsets:
        if (message := check(fit, fit.estimate(subset))) is None:
            return
    yield message or ""


def far(fit: Finished) -> Iterator[str]:
    """Tell if much of the posterior lies where the conditions plainly fail."""
    return _in_every_subset(_far, fit)


def rejected(fit: Finished) -> Iterator[str]:
    """Tell if no θ meets all the conditions."""
    return _in_every_subset(_rejected, fit)
