"""Values of y that many rows share: floors, ceilings, and codes for missing values."""

from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation.scales import spread
from pymc_rbetel.screening.gaps import beyond_gap

# A pile needs this share of the rows, and this many. In a small sample a fifth of the rows will do,
# but never a pair. Fewer ties than that come from rounding.
_SHARE, _ROWS, _SMALL_SHARE, _FEWEST = 0.01, 5, 0.2, 3

# A bound has next to nothing just past it, though gross errors may lie further on.
_NEARBY = 2.001  # spreads of y; a little over 2, so that rounding cannot decide for whole numbers
_LEAK = 0.02  # the rows just past it, over its own
_PAST = 1 / 4  # the share of all rows past it; with more, it is a level amid a discrete y

# Any other pile must hold this share, and this many times the rows of each neighbouring value.
# Lesser heaps are left to `rounding.jitter`.
_INNER_SHARE, _TOWER = 0.15, 5

# A pile is sound within this multiple of the other values' reach, plus `_PER_SHARE` times its
# share of the rows. Higher values keep more real zeros, and more codes that lie close.
_REACH, _PER_SHARE = 1.5, 10
_BRIDGE = 0.03  # the largest share of the rows on the way to it that is taken for gross errors

_UNEXPLAINED = 0.05  # of the variance of membership: the regressors all but name the pile's rows
_FURTHEST = 0.98  # a quantile of the other rows' fitted values, which a censored row seldom passes
_ROUNDING = 1e-9  # in spreads of y


def _adjoins(value: float, share: float, rest: np.ndarray) -> bool:
    """Tell whether a pile lies near the other values. The more it holds, the further it may."""
    if share >= 0.5 or not len(rest):
        return True
    rest = rest[~beyond_gap(rest)]
    centre, levels = np.median(rest), np.unique(rest)
    if len(levels) == 1:
        return True
    distance, toward = abs(value - centre), np.sign(value - centre) * (rest - centre)
    # A few gross errors on the way are no bridge, so the pile's own number of them is passed over.
    passed = int(min(share, _BRIDGE) * len(rest))
    reach = np.max(np.sort(toward[toward < distance])[::-1][passed:], initial=spread(rest))
    return bool(distance <= (_REACH + _PER_SHARE * share) * (reach + np.median(np.diff(levels))))


class Piles(NamedTuple):
    """The rows that share their value of y with many others."""

    bound: np.ndarray  # at a floor or a ceiling
    inner: np.ndarray  # at a value that towers over its neighbours
    coded: np.ndarray  # at either, but far from the other values


def find_piles(y: np.ndarray) -> Piles:
    """Sort the piles into those that belong to the bulk and those that stand far off."""
    levels, level_of, counts = np.unique(y, return_inverse=True, return_counts=True)
    kinds = Piles(*np.zeros((3, len(levels)), bool))
    nearby, padded = _NEARBY * spread(y), np.pad(counts, 1)
    many = np.flatnonzero(
        counts >= max(_SHARE * len(y), min(_ROWS, _SMALL_SHARE * len(y)), _FEWEST)
    )
    # The outermost come first, so that a code is gone before a floor is judged.
    for k in many[np.argsort(-np.abs(levels[many] - np.median(y)), kind="stable")]:
        others, close = counts * ~kinds.coded, np.abs(levels - levels[k]) < nearby
        bound = any(
            others[side] @ close[side] <= _LEAK * counts[k] and others[side].sum() < _PAST * len(y)
            for side in (slice(k), slice(k + 1, None))
        )
        if bound or counts[k] >= max(
            _INNER_SHARE * len(y), _TOWER * padded[k], _TOWER * padded[k + 2]
        ):
            rest = y[(level_of != k) & ~kinds.coded[level_of]]
            if _adjoins(levels[k], counts[k] / (counts[k] + len(rest)), rest):
                (kinds.bound if bound else kinds.inner)[k] = True
            else:
                kinds.coded[k] = True
    return Piles(*(kind[level_of] for kind in kinds))


def explained(y: np.ndarray, piles: Piles, design: np.ndarray) -> Piles:
    """Take a far pile for a bound if the regressors say which rows are in it."""
    bound = piles.bound.copy()
    for level in np.unique(y[piles.coded]) if design.shape[1] > 1 else ():
        pile, columns = y == level, np.arctan(design)
        left = pile - columns @ np.linalg.lstsq(columns, pile.astype(float))[0]
        if left.var() < _UNEXPLAINED * pile.var():
            bound |= pile
    return Piles(bound, piles.inner, piles.coded & ~bound)


def censored(y: np.ndarray, bound: np.ndarray, fitted: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """Return the rows of ``bound``, less any pile that is a cluster of leverage points.

    The rows at a true floor are not the very ones that the fit puts furthest above it.
    """
    kept = bound.copy()
    for level in np.unique(y[bound]):
        away, pile = np.sign(np.median(y[rest]) - level), y == level
        if np.median(away * fitted[pile]) > np.quantile(away * fitted[rest], _FURTHEST) + _ROUNDING:
            kept[pile] = False
    return kept
