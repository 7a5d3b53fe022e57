"""Solve conditions that have jumps, through ever narrower blurs of their comparisons.

Far from the estimate such conditions are flat, and near it they are a staircase. With a
logistic curve in place of each comparison they are nearly linear while the curve is wide, and
each solution is a good start for the next narrower one.
"""

from collections.abc import Callable

import numpy as np

from pymc_rbetel.estimation import gmm

_FIRST_COVER = 0.9  # of the rows lie within the first blur: g is nearly linear, outliers aside
_NARROWING = 3  # from one blur to the next; faster takes fewer fits, each begun further off
_MOST_BLURS = 40  # narrow by 19 orders of magnitude, which is more than a double resolves
_NEAR_ENOUGH = 1.5  # times the narrowest blur, which moves a little with each fit
# A blur is half the gaps' typical size, times a power of the rows for each parameter. These are a
# kernel's usual rates: for a density, which sets the spread, and for a distribution function.
_SPREAD_RATE, _PLACE_RATE = -1 / 5, -1 / 3


def narrow(
    x: np.ndarray,
    count: int,
    gaps_at: Callable[[np.ndarray, np.ndarray], list[np.ndarray]],
    fit: Callable[[np.ndarray, np.ndarray], gmm.Fit],
) -> gmm.Fit:
    """Narrow ``count`` blurs step by step. Both functions take a point and the blurs' widths."""
    gaps, spread = gaps_at(x, np.ones(count)), np.empty(0)
    widths = np.array([np.quantile(np.abs(gap), _FIRST_COVER) or 1.0 for gap in gaps])
    for _ in range(_MOST_BLURS):
        found = fit(x, widths)
        gaps = gaps_at(x := found.x, widths)
        typical = np.array([np.median(np.abs(gap - np.median(gap))) for gap in gaps])
        rows = max(gap.size for gap in gaps) / len(x)
        # A wider blur shows the curvature better, and a narrower one the place.
        if not spread.size or np.any(widths > typical * rows**_SPREAD_RATE / 2):
            spread = found.spread
        if not np.any(widths > _NEAR_ENOUGH * (least := typical * rows**_PLACE_RATE / 2)):
            break
        widths = np.maximum(widths / _NARROWING, least)
    return found._replace(spread=spread)
