"""Values of y that many rows share: floors, ceilings, and codes for missing values."""

from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation.scales import spread
from pymc_rbetel.screening.gaps import beyond_gap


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
    passed = int(min(share, 0.03) * len(rest))
    reach = np.max(np.sort(toward[toward < distance])[::-1][passed:], initial=spread(rest))
    return bool(distance <= (1.5 + 10 * share) * (reach + np.median(np.diff(levels))))


class Piles(NamedTuple):
    """The rows that share their value of y with many others."""

    bound: np.ndarray  # at a floor or a ceiling
    inner: np.ndarray  # at a value that towers over its neighbours
    coded: np.ndarray  # at either, but far from the other values


def find_piles(y: np.ndarray) -> Piles:
    """Sort the piles into those that belong to the bulk and those that stand far off."""
    levels, level_of, counts = np.unique(y, return_inverse=True, return_counts=True)
    kinds = Piles(*np.zeros((3, len(levels)), bool))
    nearby, padded = 2.001 * spread(y), np.pad(counts, 1)
    many = np.flatnonzero(counts >= max(0.01 * len(y), min(5, 0.2 * len(y)), 3))
    # The outermost come first, so that a code is gone before a floor is judged.
    for k in many[np.argsort(-np.abs(levels[many] - np.median(y)), kind="stable")]:
        # Gross errors may lie past a bound, but hardly any lies just past it.
        others, close = counts * ~kinds.coded, np.abs(levels - levels[k]) < nearby
        bound = any(
            others[side] @ close[side] <= 0.02 * counts[k] and others[side].sum() < len(y) / 4
            for side in (slice(k), slice(k + 1, None))
        )
        if bound or counts[k] >= max(0.15 * len(y), 5 * padded[k], 5 * padded[k + 2]):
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
        if left.var() < 0.05 * pile.var():
            bound |= pile
    return Piles(bound, piles.inner, piles.coded & ~bound)


def censored(y: np.ndarray, bound: np.ndarray, fitted: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """Return the rows of ``bound``, less any pile that is a cluster of leverage points.

    The rows at a true floor are not the very ones that the fit puts furthest above it.
    """
    kept = bound.copy()
    for level in np.unique(y[bound]):
        away, pile = np.sign(np.median(y[rest]) - level), y == level
        if np.median(away * fitted[pile]) > np.quantile(away * fitted[rest], 0.98) + 1e-9:
            kept[pile] = False
    return kept
