"""Put sizes on a standard normal's scale, each among the rows of its own kind.

Rare events, the few values that are not 0, a noisy category and the wide end of a fan all have
large conditions, and are sound.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

BODY = 0.6  # the quantile that sets the scale: high enough to be steady, and below a large minority
AT_BODY = float(special.ndtri((1 + BODY) / 2))  # a normal's size there
_COMMON = 1 / 3  # the share of the rows with one value, from which that value makes a kind of row
_FEWEST_IN_LEVEL = 5  # rows that show the spread of a level of a factor
# A column is cut into bands, which follow a fan.
_BANDS, _FEWEST_IN_BAND = 5, 30
_WIDEST_BAND = 30.0  # times the scale of all rows; larger sizes must not excuse each other
_WIDER_PER_ROW = 2.0  # the same for each row of a level, so that 15 rows count as a band does


class Kind(NamedTuple):
    """Some rows' positions, and the largest size that shows their scale, over the overall one."""

    rows: np.ndarray
    widest: float


def _parts(codes: np.ndarray, fewest: int, widest: float = np.inf) -> list[Kind]:
    groups = pd.Series(codes).groupby(codes).indices.values()
    return [Kind(rows, widest) for rows in groups if len(rows) >= fewest]


def kinds_of(columns: np.ndarray, labels: np.ndarray, responses: Collection[int]) -> list[Kind]:
    """Part the rows by each index, by each very common value, and by bands of each regressor."""
    found = [kind for x in labels.T for kind in _parts(x, _FEWEST_IN_LEVEL)]
    bands = min(_BANDS, len(columns) // _FEWEST_IN_BAND)
    for j, x in enumerate(columns.T):
        values, codes, counts = np.unique(x, return_inverse=True, return_counts=True)
        if counts.max() >= _COMMON * len(x):
            for value in values[counts == counts.max()]:
                found += _parts(x == value, 1)
        if j not in responses and bands > 1 and len(values) > 2:
            # By mid-ranks, so that ties stay together and a change of sign changes nothing.
            place = (2 * np.cumsum(counts) - counts - len(x)) * bands / (2 * len(x))
            band = np.round(place) if bands % 2 else np.sign(place) * np.ceil(np.abs(place))
            found += _parts(band[codes], _FEWEST_IN_BAND // 2, _WIDEST_BAND)
    return found


def level_kinds(codes: np.ndarray) -> list[Kind]:
    """Part the rows by level. In a small one, chance may give the gross errors a majority."""
    found = _parts(codes, _FEWEST_IN_LEVEL)
    return [Kind(rows, min(_WIDER_PER_ROW * len(rows), _WIDEST_BAND)) for rows, _ in found]


def branch_kinds(ways: Sequence[np.ndarray]) -> list[Kind]:
    """Part the rows by the way that each takes at a switch. A condition may be 0 on one way."""
    return [kind for x in ways if np.ptp(x + 0) for kind in _parts(x, 1, _WIDEST_BAND)]


def _body(sizes: np.ndarray) -> float:
    k = int(BODY * (len(sizes) - 1))
    return float(np.partition(sizes, k)[k]) if len(sizes) else 0.0


def standardised(sizes: np.ndarray, rows: np.ndarray, kinds: Sequence[Kind]) -> np.ndarray:
    """Divide by the scale that the ``rows`` show, for the widest kind that each size is of."""
    scale = np.full(len(sizes), overall := _body(sizes[rows]) or sizes[rows].max() or 1.0)
    for own, widest in kinds:
        shown = sizes[own[rows[own]]]
        scale[own] = np.maximum(scale[own], _body(shown[shown <= widest * overall]))
    return sizes / scale * AT_BODY
