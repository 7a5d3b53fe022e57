"""Look for the fewest rows without which an estimate passes a value, such as 0.

Broderick, Giordano and Meager (arXiv 2011.14999) rank the rows by their influence, and drop as many
as would pass it if the influences added up. Rows hide and expose each other, though. So here the
influences are worked out anew as rows go, and only what a refit confirms counts.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_rbetel.refits.base import Estimator, NoEstimate, Solution

_MOST_SHARE = 0.5  # of the kept rows: beyond it, the rest would be the exception
_SINGLY = 8  # rows still to go, which are dropped one by one
_LARGEST_BATCH = 0.04  # of the kept rows: the influences change little over it
_HOPELESS = 0.1  # of the way. Half way through, all rows that may yet go must promise more
_MOST_FAILURES = 20  # single rows without which there is no estimate; each costs a refit
_FEW_ROWS, _MORE_STARTS = 50, 4  # among so few, single rows change each other's pulls much
_MOST_SWAPS = 8  # rounds; each gains less than the one before
_CHECKED = 16  # rows in a set, up to which a refit shows that each of them is needed


class _Without(NamedTuple):
    rows: np.ndarray
    fit: Solution
    margin: float  # how far beyond the target it is, or negative


def _shrinking(count: int) -> Iterator[int]:
    """Yield ever smaller batches, down to one row."""
    while count:
        yield count
        count = max(count // 4, 1) if count > 1 else 0


class _Search:
    def __init__(
        self, estimator: Estimator, kept: np.ndarray, j: int, sign: float, target: float
    ) -> None:
        self.estimator, self.kept, self.j, self.sign, self.target = estimator, kept, j, sign, target
        self.open = kept.copy()  # all but the rows that the estimate cannot do without

    def state(self, rows: np.ndarray, fit: Solution) -> _Without:
        beyond = self.sign * (self.target - fit.values[self.j])
        return _Without(rows, fit, beyond - fit.slack[self.j])

    def refit(self, rows: np.ndarray, near: _Without) -> _Without | None:
        """Return None if the entry has no estimate without ``rows``."""
        kept = self.kept.copy()
        kept[rows] = False
        try:
            found = self.state(rows, self.estimator(kept, near.fit))
        except NoEstimate:
            return None
        return found if np.isfinite(found.margin) else None

    @np.errstate(all="ignore")
    def gains(self, now: _Without) -> np.ndarray:
        """Return how much of the margin each row's absence gives."""
        return np.nan_to_num(self.sign * now.fit.pulls(self.j), posinf=0, neginf=0)

    def best(self, now: _Without, gains: np.ndarray, count: int) -> np.ndarray:
        """Return up to ``count`` more rows that would help, the best first."""
        helps = self.open & (gains > 0)
        helps[now.rows] = False
        rows = np.flatnonzero(helps)
        if len(rows) > count:
            rows = rows[np.argpartition(-gains[rows], count)[:count]]
        return rows[np.argsort(-gains[rows], kind="stable")]

    def starts(self, whole: _Without) -> Iterator[_Without]:
        """Yield the whole fit. With few rows a first choice can mislead, so then yield others."""
        yield whole
        if np.count_nonzero(self.kept) <= _FEW_ROWS:
            gains = self.gains(whole) * self.kept
            others = np.setdiff1d(np.flatnonzero(gains), gains.argmax())
            for row in others[np.argsort(-np.abs(gains[others]))[:_MORE_STARTS]]:
                if (found := self.refit(np.array([row]), whole)) is not None:
                    yield found

    def drop(self, now: _Without, most: int) -> _Without | None:
        """Drop the rows that pull hardest, until the target is passed or ``most`` are gone."""
        largest, failures = max(int(_LARGEST_BATCH * np.count_nonzero(self.kept)), 1), 0
        while now.margin <= 0:
            best = self.best(now, gains := self.gains(now), room := most - len(now.rows))
            if not len(best) or failures > _MOST_FAILURES:
                return None
            reach = np.cumsum(gains[best]) / -now.margin
            if _SINGLY < room < len(now.rows) and reach[-1] < _HOPELESS:
                return None
            needed = int(np.searchsorted(reach, 1)) + 1
            for size in _shrinking(1 if needed <= _SINGLY else min(needed // 2, largest)):
                if (found := self.refit(np.r_[now.rows, best[:size]], now)) is not None:
                    now = found
                    break
            else:
                self.open[best[0]], failures = False, failures + 1
        return now

    def put_back(self, now: _Without, gains: np.ndarray) -> _Without | None:
        """Return a smaller set that passes, if the weakest rows promise one."""
        weakest = np.argsort(own := gains[now.rows], kind="stable")
        spare = int(np.sum(np.cumsum(own[weakest]) < now.margin))
        for size in _shrinking(min(spare, len(own) - 1)):
            found = self.refit(np.delete(now.rows, weakest[:size]), now)
            if found is not None and found.margin > 0:
                return found
        return None

    def swap(self, now: _Without, gains: np.ndarray) -> _Without | None:
        """Return as many rows with a wider margin, if some kept ones now pull harder."""
        best = self.best(now, gains, len(now.rows))
        weakest = np.argsort(gains[now.rows], kind="stable")[: len(best)]
        for size in _shrinking(int(np.sum(gains[best] > gains[now.rows[weakest]]))):
            found = self.refit(np.r_[np.delete(now.rows, weakest[:size]), best[:size]], now)
            if found is not None and found.margin > now.margin:
                return found
        return None

    def check_each(self, now: _Without) -> _Without | None:
        """Return a small set less one row, if that passes against all promise."""
        for k in reversed(range(len(now.rows))) if 1 < len(now.rows) <= _CHECKED else ():
            found = self.refit(np.delete(now.rows, k), now)
            if found is not None and found.margin > 0:
                return found
        return None

    def shrink(self, now: _Without) -> _Without:
        """Make a set that passes as small as these moves can."""
        swaps = 0
        while len(now.rows) > 1:
            found = self.put_back(now, gains := self.gains(now))
            if found is None and swaps < _MOST_SWAPS:
                found, swaps = self.swap(now, gains), swaps + 1
            if (found := found or self.check_each(now)) is None:
                break
            now = found
        return now


def rows_to_pass(
    estimator: Estimator, kept: np.ndarray, fit: Solution, j: int, sign: float, target: float = 0.0
) -> np.ndarray | None:
    """Return the rows without which entry j of ``fit``, less ``target``, loses ``sign``.

    They come in the order dropped, and are none if it lacks that sign already. Return None if the
    search finds no such rows.
    """
    search = _Search(estimator, kept, j, sign, target)
    start = search.state(np.empty(0, int), fit)
    if not np.isfinite(start.margin):
        return None
    found = None
    for begun in search.starts(start):
        if found is not None and len(found.rows) <= 1:
            break
        most = int(_MOST_SHARE * np.count_nonzero(kept)) if found is None else len(found.rows) - 1
        if (other := search.drop(begun, most)) is not None:
            found = search.shrink(other)
    return None if found is None else found.rows
