"""Indicators that nothing informs: the conditions can be met on any rows, and no screen speaks."""

from collections.abc import Iterator

import numpy as np

from pymc_rbetel.diagnostics.finished import MOST_PARAMETERS, Finished
from pymc_rbetel.inputs import vocabulary
from pymc_rbetel.results.estimate import Estimate

_SPARE = 0.1  # of a degree of freedom, which terms with a common parameter share among them
_PINNED = 4  # the rest of the model knows a parameter with half the conditions' standard error


def _spare(estimate: Estimate, terms: list[int]) -> float:
    """Return how many of these terms' conditions the parameters cannot meet on any rows."""
    influence = estimate.influence
    parts = list(zip(influence.by_term(influence.jacobian.T), influence.inverses, strict=True))
    return sum(parts[k][0].shape[1] - np.vdot(*parts[k]) for k in terms)


def _pinned(estimate: Estimate) -> bool:
    """Tell whether the priors, or another likelihood, leave some condition no parameter to move."""

    def rest(step: np.ndarray | float) -> float:
        return estimate.space.rest(estimate.layout.put(estimate.point, estimate.x + step))

    centre = rest(0.0)
    return not all(2 * centre - rest(x) - rest(-x) < _PINNED for x in estimate.influence.axes.T)


def unguided(fit: Finished) -> Iterator[tuple[str, list[int]]]:
    """Yield the indicators that have neither spare conditions nor log odds, with their terms."""
    space = fit.space
    for name, prior in space.priors(fit.point).items():
        terms = [k for k, t in enumerate(space.terms) if getattr(t.indicators, "name", "") == name]
        if not terms or fit.log_odds(terms[0]) is not None or np.ptp(prior.v) > 0:
            continue
        moments = space.moments(fit.point)
        if not sum(moments[k].shape[1] for k in terms) <= fit.layout.size <= MOST_PARAMETERS:
            continue
        if _spare(estimate := fit.estimate(0), terms) < _SPARE and not _pinned(estimate):
            yield name, terms


def blind(fit: Finished) -> Iterator[str]:
    """Tell which indicators cannot find outliers."""
    words = vocabulary.current()
    for name, _ in unguided(fit):
        yield (
            f"The {words.indicators(name)} cannot find outliers: they have no log odds, and no "
            f"{words.condition} is spare, so the {words.parameter}s can fit any rows. Rows are "
            "then dropped at random, which only widens the intervals. Pass log_odds='auto', add "
            f"a {words.condition}, or {words.keep_all}."
        )
