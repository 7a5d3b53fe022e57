"""Climb from a feasible point to its mode."""

import numpy as np

from pymc_rbetel.start import local
from pymc_rbetel.start.scope import Centre, Scope, widths_along

_MOST_RESCALED = 20  # either way; a width further from the fit's has measured an edge or a plateau


def polish(scope: Scope, centre: Centre) -> Centre:
    """Climb the true density in θ, and measure its width there."""
    x, spread = scope.theta.get(centre.point), centre.spread
    if not len(x) or scope.space.jumps:  # a staircase has no slope to climb
        return centre

    def density(x: np.ndarray) -> float:
        return scope.space.log_density(scope.theta.put(centre.point, x))

    x = x + spread @ local.minimise(lambda z: -density(x + spread @ z), len(x), jumps=False)
    widths = widths_along(density, x, spread)
    spread = spread * np.where(widths > 0, np.clip(widths, 1 / _MOST_RESCALED, _MOST_RESCALED), 1)
    return Centre(scope.theta.put(centre.point, x), spread, density(x))
