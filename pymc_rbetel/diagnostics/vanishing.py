"""Conditions that fade away from the estimate, and so leave the pseudo-rows alone in charge."""

import numpy as np

from pymc_rbetel.diagnostics.finished import Finished
from pymc_rbetel.graphs.products import as_product
from pymc_rbetel.terms.automatic import pilot_mix

_FADED = 0.25  # of the variance at the estimate: half the sd, which a residual's shift seldom gives
_NOTABLE = 0.01  # of the draws: enough to move an end of a 95% interval
_DRAWS = 200  # each costs one evaluation of g


def fading(fit: Finished) -> str | None:
    """Tell if, in some draws, a mix of the conditions is far smaller than at the pilot fit.

    Sound scores do that too, so it can only explain what another check has found.
    """
    space, draws = fit.space, fit.draws[:: max(len(fit.draws) // _DRAWS, 1)]
    for k, term in enumerate(space.terms):
        if not term.options or (mix := pilot_mix(term.options[-1])) is None:
            continue
        if space.affine or as_product(term.g) is not None:  # columns of data stay as they are
            continue
        kept = space.masks(fit.point)[k] == 1
        rows = (space.moments(fit.layout.put(fit.point, x))[k][kept] @ mix for x in draws)
        if (share := np.mean([np.linalg.eigvalsh(g.T @ g)[0] < _FADED for g in rows])) > _NOTABLE:
            return (
                f"The conditions of {term.name!r} fade toward 0 in {share:.0%} of the posterior, "
                "as a curve's scores can, and regularize='auto' may take them for met there. "
                "Multiply the residuals by functions of the data alone, or narrow the priors."
            )
    return None
