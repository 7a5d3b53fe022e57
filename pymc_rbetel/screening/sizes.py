"""Judge rows by the size of a residual that has no sign, among rows of their own kind."""

import numpy as np
from scipy import special

from pymc_rbetel.screening.mixture.verdict import Verdict, judge
from pymc_rbetel.screening.pilots.base import Pilot
from pymc_rbetel.screening.rounding import jitter

_BODY = (
    0.6  # the quantile that sets the scale: high enough to be steady, and below a large minority
)
_AT_BODY = float(special.ndtri((1 + _BODY) / 2))  # a normal's size there
_COMMON = 1 / 3  # the share of the rows with one value, from which that value makes a kind of row
_FEWEST_IN_LEVEL = 5  # rows that show the spread of a level of a factor
_DIGITS = 7  # of a size's log; the rest depends on the path of the fit, and would part ties
_LUMPY = 0.05  # the share of tied sizes beyond the body, from which their heaps are no clusters


def kinds_of(numbers: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    """Return ways to part the rows, as codes: by each index, and by each very common value."""
    found = [np.unique(x, return_inverse=True)[1] for x in labels.T]
    for x in numbers.T:
        values, counts = np.unique(x, return_counts=True)
        if counts.max() >= _COMMON * len(x):
            found.append((x != values[counts.argmax()]).astype(int))
    return found


def _typical(sizes: np.ndarray, codes: np.ndarray, count: int) -> np.ndarray:
    """Return the body's size for each code, or 0 where too few rows show it."""
    rows = np.bincount(codes, minlength=count)
    ordered = np.append(sizes[np.lexsort((sizes, codes))], 0)
    typical = ordered[np.cumsum(rows) - rows + (_BODY * (rows - 1)).astype(int)]
    return np.where(rows >= (1 if count <= 2 else _FEWEST_IN_LEVEL), typical, 0)


def standardised(sizes: np.ndarray, rows: np.ndarray, kinds: list[np.ndarray]) -> np.ndarray:
    """Scale the sizes like a standard normal's, by the ``rows`` of the widest kind that each is of.

    Rare events, the few values that are not 0, and a noisy category all have large conditions.
    """
    own = sizes[rows]
    scale = np.full(len(sizes), np.quantile(own, _BODY) or own.max() or 1.0)
    for codes in kinds:
        scale = np.maximum(scale, _typical(own, codes[rows], codes.max() + 1)[codes])
    return sizes / scale * _AT_BODY


def judge_sizes(sizes: np.ndarray, rows: np.ndarray, lengths: np.ndarray, d: int) -> Verdict:
    """Weigh `standardised` sizes, in rising order, against a bulk that the ``rows`` show.

    Only the tail can hold errors. So the mixture gets a normal's quantiles for the body, and signs
    that alternate. ``lengths`` are those of the whitened rows of g, which has ``d`` columns.
    """
    sizes = np.exp(np.round(np.log(np.maximum(sizes, 1e-300)), _DIGITS))
    own, count = sizes[rows], int(rows.sum())
    body = np.arange(count) < max(np.searchsorted(own, _AT_BODY), _BODY * count)
    normal = special.ndtri(0.5 + (np.arange(count) + 0.5) / (2 * count))
    own = np.where(body, normal, np.sort(np.abs(own + jitter(own, 1.0))))
    untied = sizes.copy()
    untied[rows] = own * np.where(np.arange(count)[::-1] % 2, -1, 1)
    lumpy = np.unique(sizes[rows][~body], return_counts=True)[1].max() > max(_LUMPY * count, 2)
    stretch, none = np.maximum(lengths, 1e-100) / np.maximum(sizes, 1e-100), np.zeros_like(rows)
    pilot = Pilot(np.zeros(len(sizes)), stretch, rows, none, none, d)
    return judge(sizes * stretch, untied * stretch, pilot, bool(lumpy))
