"""Mass that the survey saw before the fit, and the chains did not."""

from collections.abc import Iterator

import numpy as np

from pymc_rbetel.diagnostics.finished import Finished
from pymc_rbetel.start.tails import FAR

_NOTABLE = 0.02  # of the posterior: about what one side of a 95% interval leaves out
_FEWEST_DRAWS = 100  # fewer could miss that much by chance
_ROUGHNESS = 5  # the factor by which the survey's guess at a mass may be off


def missed(fit: Finished) -> Iterator[str]:
    """Tell if the chains hardly went toward the survey's largest far part."""
    plan, tails, draws = fit.plan, fit.tails, fit.draws
    if plan is None or tails is None or tails.share < _NOTABLE or len(draws) < _FEWEST_DRAWS:
        return
    along = np.linalg.lstsq(plan.spread.T, tails.direction, rcond=0)[0]
    if np.mean((draws - plan.centre) @ along > FAR - 1) <= tails.share / _ROUGHNESS:
        yield (
            f"The chains missed a long tail or a second mode, which holds about {tails.share:.0%} "
            "of the posterior, as with weak instruments. Do not trust R-hat. Leave the steps to "
            "rb.sample, which jumps there, and sample for longer."
        )
