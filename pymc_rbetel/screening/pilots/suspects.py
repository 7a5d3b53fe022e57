"""Find the values of a regressor that may be slips or codes, from that regressor alone."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation.scales import from_median
from pymc_rbetel.screening.gaps import beyond_gap, plainly_apart
from pymc_rbetel.screening.piles import find_piles

# Slips in a long tail leave no gap. They lie beyond this multiple of this quantile of the distances
# from the median, which one value in 200 passes in a lognormal sample with σ = 1.
_FENCE, _BULK = 5.0, 0.9
_GROSS = 5.0  # times the furthest ordinary distance: a slip of units or digits goes further
# A pile at a number that people use as a code, such as -7, 88, 999 or 9998, need only lie this many
# times as far out as the value before it. Any other may be a heap, a ceiling or a top dose.
_CODE, _APART = re.compile(r"-\d+|9+[6-8]?|(\d)\1+"), 1.5
_NINES = 10.0 ** np.arange(2, 13) - 1  # the commonest codes, which need only two rows
_FEW_LEVELS = 12  # a dummy, a rating or a small count has too few values to show a tail
_MOST_CODED = 0.4  # of the rows; a larger pile rivals the other values, and moves their median
_RUNG = np.log(2)  # the least step of a series of doses


class Suspects(NamedTuple):
    """Values of one column that are judged together."""

    rows: np.ndarray
    gross: bool  # whether they are errors unless y shows otherwise, or sound unless it does


def _on_a_ladder(ordinary: np.ndarray, remote: np.ndarray) -> bool:
    """Tell whether the values only go on with a series such as the doses 1, 10, 100."""
    below, above = np.unique(ordinary[ordinary > 0])[-2:], np.unique(remote)
    if len(below) < 2 or above[0] < below[1]:
        return False
    steps = np.diff(np.log(np.r_[below, above]))
    return bool(steps[0] >= _RUNG and steps.max() < 2 * steps[0])


def _far_piles(x: np.ndarray) -> Iterator[float]:
    """Yield each value that many rows share, and that no others lead up to."""
    coded = find_piles(x).coded
    for level in np.unique(x[coded]):
        centre = np.median(x[~coded])
        way = (x[~coded] - centre) / (level - centre)
        apart = _APART if _CODE.fullmatch(f"{level:.15g}") else _GROSS
        if level and not np.any((way > 1 / apart) & (way < 1)):  # a pile at 0 is often real
            yield level


def _codes(x: np.ndarray) -> np.ndarray:
    """Mark far piles, and the codes that are too rare or too near to count as one."""
    levels, counts = np.unique(x, return_counts=True)
    codes = np.isin(x, list(_far_piles(x)))
    if levels[0] < 0 <= levels[1] and levels[0] % 1 == 0:  # the only negative value of an amount
        usual = _GROSS * np.median(np.diff(levels[1:])) if counts[0] > 1 else np.ptp(levels[1:])
        codes |= (x == levels[0]) & (levels[1] - levels[0] > usual)
    if counts[-1] > 1 and levels[-1] in _NINES:
        centre = np.median(x)
        codes |= (x == levels[-1]) & (levels[-1] - centre > _APART * (levels[-2] - centre) > 0)
    if len(levels) <= _FEW_LEVELS:
        distances = np.abs(x - np.quantile(x, 0.5, method="lower"))
        steps = np.unique(distances[distances > 0])
        if (leaps := steps[1:] > _GROSS * steps[:-1]).any():
            codes |= distances > steps[:-1][leaps][-1]
    return codes & (codes.mean() <= _MOST_CODED)


def _beyond_gaps(x: np.ndarray) -> np.ndarray:
    """Cut off what plainly lies apart, and look again."""
    found = np.zeros(len(x), bool)
    while found.mean() < _MOST_CODED and (apart := beyond_gap(x[~found])).any():
        distances = from_median(x[~found])
        falling = np.sort(distances)[::-1][: apart.sum() + 1]
        found[~found] = distances > falling[plainly_apart(falling)]
    return found


def _beyond_fence(x: np.ndarray) -> np.ndarray:
    distances = from_median(x)
    return distances > (_FENCE * np.quantile(distances[distances > 0], _BULK) if np.ptp(x) else 0)


def find_suspects(x: np.ndarray) -> Iterator[Suspects]:
    """Yield each code, then the values beyond a gap, then any others that lie grossly far out."""
    levels = np.unique(x)
    # Any two values make a dummy, and so do 0 and 1 with a mean filled in for the gaps.
    if len(levels) < 3 or (len(levels) == 3 and levels[0] == 0 and levels[2] == 1):
        return
    ordinary = ~_codes(x)
    for level in np.unique(x[~ordinary]):
        yield Suspects(x == level, not _on_a_ladder(x[ordinary], x[x == level]))
    for cut_off in (_beyond_gaps, _beyond_fence):
        rows = np.zeros(len(x), bool)
        rows[ordinary] = cut_off(x[ordinary])
        if not rows.any():
            continue
        rest = x[ordinary & ~rows]
        reach = _GROSS * from_median(rest).max()
        gross = bool(np.median(np.abs(x[rows] - np.median(rest))) > reach)
        # Without a gap, outcomes that leave the line only show that it bends in a long tail.
        if gross or cut_off is _beyond_gaps:
            yield Suspects(rows, gross and not _on_a_ladder(rest, x[rows]))
            ordinary = ordinary & ~rows
