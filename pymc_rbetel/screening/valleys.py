"""Find the largest sizes that a valley parts from the rest, however long the others' tail is.

In a tail of index ξ, k times the log ratio of the k-th largest size to the next is exponential
with mean ξ (Rényi). A valley is a run of such spacings that is far wider than those below it.
Unlike a single gap, it is still there when a few errors lie within it. A small sample hardly shows
its tail, so there a long one may lose its largest row.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pymc_rbetel.screening.gaps import plainly_apart
from pymc_rbetel.screening.sizes import AT_BODY, BODY

_MOST_APART = 0.4  # of the rows; the good ones must stay a clear majority
_LOWEST = 0.65  # the share of the rows, from the top, whose spacings can show a tail
_LEAST_BELOW = 20  # spacings below a valley that show the tail's index; more if more lie above
_PRIOR_SPACINGS, _PRIOR_POWER = 3, 1.2  # those start from a tail a little longer than a normal's
_NORMAL_INDEX = 0.25  # at a normal's largest 7%. Its body's larger index does not go on outward
_GROWTH = 0.5  # of the power: a tail that is longer than a normal's gets longer still, further out
_DEPTH = 3.5  # times the tail's spacing: where a wider group takes over, spacings double or treble
_WIDTH = 1.3  # the least ratio across a valley; among many rows, far smaller ones are significant
FAR = 4.0  # the least size beyond a valley, in sds of the rows below it
_CLEAR = 1 / 3  # the share of a valley from which one gap is its floor
_CHANCE = 0.03  # at which the largest row is as likely good as not; k rows need √k times less
_SHARPNESS = 3.0  # log odds for each nat of evidence: a row in doubt widens every interval
_STRAY = 0.02  # the rows that are expected to be wrong although nothing speaks against them


class _Valley(NamedTuple):
    evidence: float  # in nats; at 0 the rows beyond are as likely good as not
    first: int  # the rows above its upper end
    last: int  # and those above its lower end


def _untied(x: np.ndarray) -> np.ndarray:
    """Spread equal values, in falling order, evenly down toward the next."""
    first = np.flatnonzero(np.r_[True, x[1:] < x[:-1]])
    return np.interp(np.arange(len(x)), first, x[first])


def _index_below(spacings: np.ndarray, n: int, cuts: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the tail's index below each cut, its growth beyond, and the spacings it rests on.

    The sizes there are taken for a power of a normal's, which is 1 or more.
    """
    beyond = (np.arange(len(spacings)) + 1.5) / (2 * n + 2)
    z = -special.ndtri(beyond)
    normal = beyond / (z * stats.norm.pdf(z))
    powers, indices = (np.r_[0, np.cumsum(x)] for x in (spacings / normal, normal))
    ends = np.minimum(cuts + np.maximum(cuts, _LEAST_BELOW), len(spacings))
    count = ends - cuts + _PRIOR_SPACINGS
    power = (powers[ends] - powers[cuts] + _PRIOR_SPACINGS * _PRIOR_POWER) / count
    index = np.minimum((indices[ends] - indices[cuts]) / (ends - cuts), _NORMAL_INDEX)
    return np.maximum(power, 1) * index, np.maximum(power, 1) ** _GROWTH, count


def _deepest(sizes: np.ndarray, most: int) -> _Valley | None:
    """Look for a valley with at most so many of the falling ``sizes`` above it."""
    n = len(sizes)
    x = _untied(np.log(sizes[: min(int(_LOWEST * n) + 1, np.count_nonzero(sizes))]))
    spacings = -np.diff(x) * np.arange(1, len(x))
    if not len(cuts := np.arange(1, min(most, len(spacings) - 1) + 1)):
        return None
    total, (index, growth, below) = np.r_[0, np.cumsum(spacings)], _index_below(spacings, n, cuts)
    far = sizes[cuts - 1] * AT_BODY > FAR * sizes[cuts + ((1 - BODY) * (n - cuts)).astype(int)]
    found = []
    for length in 2 ** np.arange(int(np.log2(len(cuts))) + 1):
        k = cuts[far & (cuts >= length)]
        depth = (total[k] - total[k - length]) / length / index[k - 1]
        if (real := (depth > _DEPTH) & (x[k - length] - x[k] > np.log(_WIDTH))).any():
            k, depth = k[real], depth[real]
            surprise = -stats.f.logsf(depth / growth[k - 1], 2 * length, 2 * below[k - 1])
            evidence = surprise + np.log(_CHANCE / np.sqrt(k))
            best = int(k[evidence.argmax()])
            found.append(_Valley(evidence.max(), best - int(length) + 1, best))
    return max(found, default=None)


def _cut(sizes: np.ndarray, valley: _Valley) -> int:
    """Count the rows beyond a valley. Below a clear gap in it lie the good rows' own largest."""
    gaps = -np.diff(np.log(sizes[valley.first - 1 : valley.last + 1]))
    cut = valley.first + gaps.argmax() if gaps.max() > _CLEAR * gaps.sum() else valley.last
    cut = plainly_apart(sizes[: cut + 1])
    return int(np.searchsorted(-sizes, -sizes[cut - 1], "right"))


def odds_of(sizes: np.ndarray) -> np.ndarray:
    """Return the log odds that each of the standardised ``sizes`` belongs to the bulk."""
    n, order = len(sizes), np.argsort(-sizes)
    odds, apart = np.full(n, np.log(n / _STRAY)), 0
    while valley := _deepest(rest := sizes[order[apart:]], int(_MOST_APART * n) - apart):
        beyond = order[: (apart := apart + _cut(rest, valley))]
        odds[beyond] = np.minimum(odds[beyond], -_SHARPNESS * valley.evidence)
        if valley.evidence < 0:
            break
    return odds
