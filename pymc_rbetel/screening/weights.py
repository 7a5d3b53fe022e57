"""The screen under very unequal weights.

Each row has one vote, as a weight does not make an error real. But a majority with next to no
weight must not judge the rows that decide the estimate.
"""

import contextlib
import warnings
from collections.abc import Callable

import numpy as np

from pymc_rbetel.exceptions import ScreenWarning, warn
from pymc_rbetel.screening.reasons import Screened

_LIGHT = 0.1  # of the total weight: rows that share this little hardly move the estimate
_HEAVY_LOSS = 0.25  # of the total weight: without this much, the estimate is for another population
_OUT_OF_PROPORTION = 2  # times their share of the rows; equal weights would lose that share itself


def _heavy_rows(weights: np.ndarray) -> np.ndarray:
    """Tell which rows are left once the lightest, with `_LIGHT` of the weight, are set apart."""
    ordered = np.sort(weights)
    return weights >= ordered[np.searchsorted(np.cumsum(ordered), _LIGHT * ordered.sum(), "right")]


def among_peers(screen: Callable[[np.ndarray], Screened], weights: np.ndarray) -> Screened:
    """Judge every row. ``screen`` judges chosen rows, among themselves."""
    heavy, everything = _heavy_rows(weights), np.ones(len(weights), bool)
    own = None
    if heavy.mean() < 0.5:
        with contextlib.suppress(ValueError):  # too few to be judged among themselves
            own = screen(heavy)
    if own is None:
        return screen(everything)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = screen(everything)
    found.log_odds[heavy], found.reasons[heavy] = own
    return found


def warn_of_lost_weight(doubted: np.ndarray, weights: np.ndarray, name: object) -> None:
    """Warn if the ``doubted`` rows hold much of the weight, and far more than their share."""
    lost = weights @ doubted / weights.sum()
    if lost > max(_HEAVY_LOSS, _OUT_OF_PROPORTION * doubted.mean()):
        warn(
            f"The screen doubts {doubted.sum()} of {len(doubted)} rows, but they hold {lost:.0%} "
            f"of the weights {name!r}, so the fit describes the lighter rows. If "
            "they are a sound stratum, add a term for it, or pass robust=False.",
            ScreenWarning,
        )
