"""Find where doubted rows gather: at the ends of a variable, or in one category.

Errors strike rows at random, so the count in any part of the data is hypergeometric.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

_FEWEST = 4  # rows; three at one end are as likely a kind of their own, and show no shape
# Among many rows a handful at one end are often one cluster, or leverage points, and move little.
_LEAST_SHARE, _ENOUGH = 0.02, 10  # of all rows, and a count that will do among any number
_MOST_OF_THEM = 2 / 3  # of the doubted rows; the rest may be true errors, elsewhere
_DENSER = 5  # times the share that is doubted elsewhere; among many rows any trend is significant
CHANCE = 0.005  # that errors at random gather so well in any of the places that were tried


class Gathering(NamedTuple):
    """The part of the data in which the doubted rows are least likely to lie by chance."""

    log_chance: float  # allowing for the other parts that were tried
    inside: np.ndarray


def _fewest(n: int) -> float:
    return min(max(_FEWEST, _LEAST_SHARE * n), _ENOUGH)


def _best(found: np.ndarray, sizes: np.ndarray, doubted: np.ndarray) -> tuple[float, int]:
    """Choose among parts with ``sizes`` rows, of which ``found`` are doubted."""
    n, count = len(doubted), int(doubted.sum())
    dense = found * (n - sizes) > _DENSER * (count - found) * sizes
    able = np.flatnonzero(dense & (found >= max(_fewest(n), _MOST_OF_THEM * count)))
    if not len(able):
        return 0.0, 0
    # In a part so dense the first term is nearly the whole tail.
    chances = stats.hypergeom.logpmf(found[able], n, count, sizes[able])
    return float(chances.min() + np.log(len(found))), int(able[chances.argmin()])


def _at_top(x: np.ndarray, doubted: np.ndarray) -> Gathering:
    cuts = np.unique(x[doubted])
    found, sizes = (len(own) - np.searchsorted(np.sort(own), cuts) for own in (x[doubted], x))
    log_chance, best = _best(found, sizes, doubted)
    return Gathering(log_chance, x >= cuts[best])


def at_ends(x: np.ndarray, doubted: np.ndarray) -> Gathering:
    """Try the high end of ``x``, the low end, and both together."""
    outward = np.abs(stats.rankdata(x) - (len(x) + 1) / 2)
    tried = [_at_top(own, doubted) for own in (x, -x, outward)]
    best = min(tried, key=lambda each: each.log_chance)
    return best._replace(log_chance=best.log_chance + np.log(len(tried)))


def in_category(codes: np.ndarray, doubted: np.ndarray) -> Gathering:
    """Try each of some categories, which are numbered from 0."""
    sizes = np.bincount(codes)
    log_chance, best = _best(np.bincount(codes[doubted], minlength=len(sizes)), sizes, doubted)
    return Gathering(log_chance, codes == best)


def worth_looking(doubted: np.ndarray) -> bool:
    """Tell whether enough rows are doubted to gather anywhere."""
    return bool(doubted.sum() >= _fewest(len(doubted)))
