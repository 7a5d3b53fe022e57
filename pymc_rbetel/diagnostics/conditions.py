"""Compare the posterior with what the conditions alone say."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import stats

from pymc_rbetel.diagnostics.finished import Finished
from pymc_rbetel.results.estimate import Estimate
from pymc_rbetel.start.tails import FAR

_REJECTED = 1e-3  # a p-value, so that a sound model warns once in a thousand fits
_MUCH = 0.3  # of the posterior: with this much far out, its quartiles are not the data's
_WORSE = 5.0  # a rise in -2 log R that no second root of the conditions would show


def _far(estimate: Estimate, draws: np.ndarray) -> str | None:
    if not estimate.identified:
        return None
    distance = (np.abs(draws - estimate.x) / np.linalg.norm(estimate.spread, axis=1)).max(
        axis=1, initial=0
    )
    if np.mean(distance > FAR) < _MUCH:
        return None
    # Another root of the conditions is far away too, and no cause for doubt.
    far = draws[distance > FAR]
    least = min(map(estimate.deviance, [np.median(far, axis=0), *far[:: len(far) // 10 + 1]]))
    if not least > estimate.minimum(estimate.deviance) + _WORSE:
        return None
    cause = (
        "So the prior decides it, or ties in the response do. Widen the priors, or add uniform "
        "noise of one step to a response that is counted or rounded."
        if estimate.space.jumps
        else "So the prior decides it, or the volume that large residuals leave to the other "
        "parameters. With instruments add rb.instrument_prior; if it is there, they are too weak. "
        "Otherwise widen the priors."
    )
    return (
        f"The posterior sits far from where the conditions hold: {len(far) / len(draws):.0%} of "
        f"it is about {np.median(distance[distance > FAR]):.0f} standard errors from their own "
        f"estimate. {cause}"
    )


def _rejected(estimate: Estimate, draws: np.ndarray) -> str | None:
    if estimate.df < 1 or estimate.deviance(estimate.x) < (
        limit := stats.chi2.isf(_REJECTED, estimate.df)
    ):
        return None
    if not (statistic := estimate.minimum(estimate.deviance)) > limit:
        return None
    return (
        f"The overidentifying conditions are rejected: -2 log R is at least {statistic:.1f}, on "
        f"{estimate.df} degree(s) of freedom. No θ meets them all, so the intervals mean little. "
        "Drop a doubtful condition or instrument; see rb.overid_test and rb.implied_weights."
    )


def _in_every_subset(
    check: Callable[[Estimate, np.ndarray], str | None], fit: Finished
) -> Iterator[str]:
    """Yield a finding only if it holds in each of a few draws of the kept rows, which vary."""
    for subset in fit.subsets:
        if (message := check(fit.estimate(subset), fit.draws)) is None:
            return
    yield message or ""


def far(fit: Finished) -> Iterator[str]:
    """Tell if much of the posterior lies where the conditions plainly fail."""
    return _in_every_subset(_far, fit)


def rejected(fit: Finished) -> Iterator[str]:
    """Tell if no θ meets all the conditions."""
    return _in_every_subset(_rejected, fit)
