"""Climb from a feasible point to its mode."""

import numpy as np
from scipy import optimize

from pymc_rbetel.start.scope import Centre, Scope, widths_along

# In standard errors. A start need only lie in the bulk: a slope of 0.1 is a tenth of one from a
# normal's mode. Steps of 0.01 pass over the kinks of a Huber condition, and the cap bounds time.
_CLIMB = {"gtol": 0.1, "eps": 1e-2, "maxiter": 15}
_WALL = 1e6  # a fall in log density that stands for infinity, which SciPy's line search cannot take
_MOST_RESCALED = 20  # either way; a width further from the fit's has measured an edge or a plateau


def polish(scope: Scope, centre: Centre) -> Centre:
    """Climb the true density in θ, and measure its width there."""
    x, spread = scope.theta.get(centre.point), centre.spread
    if not len(x) or scope.space.jumps:  # a staircase has no slope to climb
        return centre

    def density(x: np.ndarray) -> float:
        return scope.space.log_density(scope.theta.put(centre.point, x))

    def cost(z: np.ndarray) -> float:
        return min(centre.log_density - density(x + spread @ z), _WALL)

    best = optimize.minimize(cost, np.zeros(len(x)), method="BFGS", options=_CLIMB)
    if best.fun < 0:
        x = x + spread @ best.x
    widths = widths_along(density, x, spread)
    spread = spread * np.where(widths > 0, np.clip(widths, 1 / _MOST_RESCALED, _MOST_RESCALED), 1)
    return Centre(scope.theta.put(centre.point, x), spread, density(x))
