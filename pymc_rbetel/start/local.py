"""Minimise a negative log density near a point, in units of standard errors."""

import numpy as np
from scipy import optimize

from pymc_rbetel.start.tails import Function

# A start need only lie in the bulk: a slope of 0.1 is a tenth of a standard error from a normal's
# mode. Steps of 0.01 pass over the kinks of a Huber condition, and the cap bounds the time.
_SMOOTH = {"method": "BFGS", "options": {"gtol": 0.1, "eps": 1e-2, "maxiter": 15}}
# A staircase has no slope, and is too rough to be worth more precision.
_STEPPED = {"method": "Powell", "options": {"ftol": 1e-2, "xtol": 0.1}}
_WALL = 1e6  # a rise that stands for infinity, which SciPy's line searches cannot take


def minimise(cost: Function, size: int, jumps: bool) -> np.ndarray:
    """Return a point whose ``cost`` is below that at 0, or else 0."""
    origin = np.zeros(size)
    here = cost(origin)
    found = optimize.minimize(
        lambda z: min(cost(z) - here, _WALL), origin, **(_STEPPED if jumps else _SMOOTH)
    )
    return found.x if found.fun < 0 else origin
