"""One line that says how many rows were set aside, and what that did."""

import numpy as np

from pymc_rbetel.refits.base import Posterior

MATERIAL = 1.0  # posterior sds: a shift that a reader of the interval would notice
_MOST_DIGITS = 17  # all that a double has
_PLAIN = 1e-4, 1e7  # the sizes that read better without an exponent


def counted(flagged: int, rows: int) -> str:
    """Begin the line."""
    return f"{flagged} of {rows} rows set aside"


def without_estimate(count: str, cause: object) -> str:
    """Say why there is nothing to compare."""
    return f"{count}; with them there is no estimate to compare, as {cause}"


def _place(value: float) -> int:
    """Return the power of 10 of the first digit."""
    return int(np.floor(np.log10(abs(value)))) if value else 0


def _rounded(value: float, place: int) -> str:
    """Write a number down to the digit for 10 ** ``place``."""
    if not (value := round(float(value), -min(place, 0))):
        return "0"
    place = max(place, _place(value) - _MOST_DIGITS + 1)
    if _PLAIN[0] <= abs(value) < _PLAIN[1]:
        return f"{value:.{max(-place, 0)}f}"
    return f"{value:.{max(_place(value) - place, 1)}e}"


def _change(posterior: Posterior, all_rows: np.ndarray, j: int) -> str:
    """Give both numbers, to a digit that resolves the sd and tells them apart."""
    pair, shift = (all_rows[j], posterior.mean[j]), posterior.distances(all_rows)[j]
    place = _place(min(posterior.sd[j], abs(pair[0] - pair[1]) or np.inf))
    place -= min(map(_place, pair)) <= place  # a single digit says too little
    with_them, without = (_rounded(x, place) for x in pair)
    size = _rounded(shift, _place(shift) - 1)
    return f"{posterior.names[j]} would be {with_them} and not {without} ({size} sd)"


def _is_intercept(name: str) -> bool:
    return name.lower() == "intercept" or name.lower().endswith("[intercept]")


def compared(
    count: str, posterior: Posterior, all_rows: np.ndarray, kept: np.ndarray | None
) -> str:
    """Name the entry that moves most. A slope that moves materially goes before an intercept.

    ``kept`` is the estimate without the rows, if the user's priors may have pulled the posterior.
    """
    if np.isnan(all_rows).all():
        return without_estimate(count, "the conditions alone determine no parameter")
    if np.isnan(shifts := posterior.distances(all_rows)).all():
        return count
    named = [int(np.nanargmax(shifts))]
    slopes = np.where([*map(_is_intercept, posterior.names)], 0, np.nan_to_num(shifts))
    if slopes.max() >= MATERIAL and not slopes[named[0]]:
        named.insert(0, int(slopes.argmax()))
    pulled = kept is not None and (posterior.distances(kept)[named] >= MATERIAL).any()
    changes = ", and ".join(_change(posterior, all_rows, j) for j in named)
    return f"{count}; with them{' and no prior' * bool(pulled)}, {changes}"
