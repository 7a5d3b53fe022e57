"""One line that says how many rows were set aside, and what that did."""

import numpy as np

from pymc_rbetel.refits.base import Posterior

MATERIAL = 1.0  # posterior sds: a shift that a reader of the interval would notice
_SLIGHT = 0.1  # posterior sds: less is within the Monte Carlo error of a short chain
_MOST_DIGITS = 16  # after the first; a double has no more
_PLAIN = 1e-4, 1e7  # the sizes that read better without an exponent


def counted(flagged: np.ndarray) -> str:
    """Begin the line, from a flag for each row."""
    return f"{np.count_nonzero(flagged)} of {len(flagged)} rows set aside"


def without_estimate(count: str, cause: object) -> str:
    """Say why there is nothing to compare."""
    return f"{count}; with them there is no estimate to compare, as {cause}"


def _place(value: float) -> int:
    """Return the power of 10 of the first digit."""
    return int(np.floor(np.log10(abs(value)))) if value else 0


def _rounded(value: float, place: int) -> str:
    """Write a number down to the digit for 10 ** ``place``."""
    value, place = (
        round(float(value), -min(place, 0)) + 0.0,
        max(place, _place(value) - _MOST_DIGITS),
    )
    if _PLAIN[0] <= (abs(value) or 10.0**place) < _PLAIN[1]:
        return f"{value:.{max(-place, 0)}f}"
    return f"{value:.{max(_place(value) - place, 1)}e}" if value else "0"


def _change(posterior: Posterior, all_rows: np.ndarray, j: int) -> str:
    """Give both numbers, to a digit that resolves the sd and tells them apart."""
    pair, shift = (all_rows[j], posterior.mean[j]), posterior.distances(all_rows)[j]
    gap = abs(pair[0] - pair[1]) or posterior.sd[j]
    place = _place(min(posterior.sd[j], gap))
    place -= min(map(_place, pair)) <= place  # a single digit says too little
    # Three digits of a wild number are enough.
    with_them, without = (
        _rounded(x, max(place, _place(min(abs(x), gap)) - 2) if x else place) for x in pair
    )
    size = _rounded(shift, _place(shift) - 1) if shift >= _SLIGHT else f"under {_SLIGHT}"
    return f"{posterior.names[j]} would be {with_them} and not {without} ({size} sd)"


def _is_intercept(name: str) -> bool:
    return name.lower() == "intercept" or name.lower().endswith("[intercept]")


def compared(
    count: str,
    posterior: Posterior,
    all_rows: np.ndarray,
    kept: np.ndarray | None,
    signed: np.ndarray | bool = True,
) -> str:
    """Name the entry that moves most. A slope that moves materially goes before any other.

    Outliers nearly always move an intercept, and a scale, which is not ``signed``. ``kept`` is
    the estimate without the rows, if the user's priors may have pulled the posterior.
    """
    if np.isnan(all_rows).all():
        return without_estimate(count, "the conditions alone determine no parameter")
    if np.isnan(shifts := posterior.distances(all_rows)).all():
        return count
    named = [int(np.nanargmax(shifts))]
    slopes = np.where([*map(_is_intercept, posterior.names)], 0, np.nan_to_num(shifts) * signed)
    if slopes.max() >= MATERIAL and not slopes[named[0]]:
        named.insert(0, int(slopes.argmax()))
    pulled = kept is not None and (posterior.distances(kept)[named] >= MATERIAL).any()
    changes = ", and ".join(_change(posterior, all_rows, j) for j in named)
    return f"{count}; with them{' and no prior' * bool(pulled)}, {changes}"
