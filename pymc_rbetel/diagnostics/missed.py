"""Mass that the survey saw before the fit, and the chains did not."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymc_rbetel.diagnostics.causes import may_have_instruments
from pymc_rbetel.diagnostics.finished import Finished
from pymc_rbetel.start.modes import log_mass
from pymc_rbetel.start.tails import FAR

_NOTABLE = 0.02  # of the posterior: about what one side of a 95% interval leaves out
_FEWEST_DRAWS = 100  # fewer could miss that much by chance
_ROUGHNESS = 5  # the factor by which the survey's guess at a mass may be off
_UNMISSABLE = 0.1  # a mode's share that a hundred draws of a chain miss once in 40,000 times


def stranded(fit: Finished) -> Iterator[str]:
    """Tell if there are several modes, and no chain went from one to another."""
    if len(fit.modes) < 2 or min(map(len, fit.chains)) < _FEWEST_DRAWS:
        return

    def distances(chain: np.ndarray) -> Iterator[np.ndarray]:
        for mode in fit.modes:
            z = np.linalg.solve(mode.spread, (chain - fit.layout.get(mode.point)).T)
            yield np.linalg.norm(z, axis=0)

    visited = [set(np.argmin([*distances(chain)], axis=0)) for chain in fit.chains]
    shares = special.softmax([log_mass(mode) for mode in fit.modes])
    wanted = set(np.flatnonzero(shares > _UNMISSABLE)).union(*visited)
    if len(wanted) > 1 and all(len(own) == 1 for own in visited):
        yield (
            f"The posterior has a second mode, of {len(wanted)} in all, and no chain went from one "
            "to another. So the draws give the modes wrong weights. Leave out any step or "
            "nuts_sampler of your own, as only the default steps jump between them, or choose one "
            "mode by the priors."
        )


def missed(fit: Finished) -> Iterator[str]:
    """Tell if the chains hardly went toward the survey's largest far part."""
    plan, tails, draws = fit.plan, fit.tails, fit.draws
    if plan is None or tails is None or tails.share < _NOTABLE or len(draws) < _FEWEST_DRAWS:
        return
    along = np.linalg.lstsq(plan.spread.T, tails.direction, rcond=0)[0]
    if np.mean((draws - plan.centre) @ along > FAR - 1) <= tails.share / _ROUGHNESS:
        reach = np.abs(plan.spread @ tails.direction) / np.linalg.norm(plan.spread, axis=1)
        weak = may_have_instruments(fit.space, fit.layout, fit.point, plan.spread)
        cause = "weak instruments" if weak else "few rows, events or groups, or one that dominates"
        yield (
            f"The chains missed a long tail or a second mode, which holds about {tails.share:.0%} "
            f"of the posterior and reaches furthest in the {fit.named([int(reach.argmax())])}, as "
            f"with {cause}. Do not trust R-hat. Sample for longer, and leave out any step or "
            "nuts_sampler of your own, as only the default steps jump there."
        )
