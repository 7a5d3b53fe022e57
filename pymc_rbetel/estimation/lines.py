"""Searches along one line: for a step's length, a lower cost, or a change of sign.

The functions searched may be infinite, flat or stepped, and have any units.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

_MOST_TRIES = 40  # enough for `_LEAP` to span 20 orders of magnitude, and then to bisect
_JUMP = 1.01  # lengths this close, with changes on both sides of the band, have a jump between
_POWER = 0.75  # between 1, which suits a change that is linear, and 1/2, for a quadratic one
_MOST_STRETCH = 1e3  # in one try, since the change is no power of the length that far off
_LEAP = 30.0  # the stretch after a change of 0 or infinity, which says nothing of how far to go
_LONGEST = 1e20  # beyond the units of any data: nothing changes along this line

_MOST_DOUBLED = 16  # times the step; beyond that a fresh Jacobian is the better guide
_SHRINK = 3  # of a step that fails; faster than halving, as steps overshoot by orders of magnitude
_MOST_SHRINKS = 20  # down to 3e-10 of the step

_BRACKETS = 4.0 ** np.arange(-3, 22)  # from 1/64 to 4e12 steps: a plateau hides its own width
_PRECISION = 1e-3  # of a step; Gauss-Newton goes on from there


class Band(NamedTuple):
    """The changes that a step may make."""

    low: float
    high: float


class Descent(NamedTuple):
    """A multiple of a step, and the cost there."""

    length: float
    cost: float


def find_length(change: Callable[[float], float], length: float, band: Band) -> float:
    """Find a length whose ``change`` lies in ``band``. Return 0 if nothing changes."""
    short, long = 0.0, np.inf
    for _ in range(_MOST_TRIES):
        value = change(length)
        if band.low <= value <= band.high:
            return length
        if value < band.low:
            short = length
        else:
            long = length
        if long < _JUMP * short:
            return long if np.isfinite(change(long)) else short
        if short and long < np.inf:
            length = float(np.sqrt(short * long))
        elif 0 < value < np.inf:
            stretch = (np.sqrt(band.low * band.high) / value) ** _POWER
            length *= float(np.clip(stretch, 1 / _MOST_STRETCH, _MOST_STRETCH))
        else:
            length *= _LEAP if value < band.low else 1 / _LEAP
        if length > _LONGEST:
            break
    return 0.0


def descend(
    cost: Callable[[np.ndarray], float], x: np.ndarray, step: np.ndarray, current: float
) -> Descent:
    """Return a multiple of ``step`` whose cost is below ``current``, or else 0."""
    length, reached = 1.0, cost(x + step)
    if reached < current:
        while length < _MOST_DOUBLED and (further := cost(x + 2 * length * step)) < reached:
            length, reached = 2 * length, further
        return Descent(length, reached)
    for _ in range(_MOST_SHRINKS):
        length /= _SHRINK
        if (reached := cost(x + length * step)) < current:
            return Descent(length, reached)
    return Descent(0.0, current)


def crossing(
    residual: Callable[[np.ndarray], np.ndarray], x: np.ndarray, step: np.ndarray
) -> float:
    """Return the multiple of ``step`` at which ``residual`` turns against its value at x, or 0."""
    here, short = residual(x), 0.0

    def agreement(length: float) -> float:
        nonlocal short
        if not (value := residual(x + length * step) @ here) > 0:
            return value if -np.inf < value < 0 else -1.0
        short = max(short, length)
        return min(value, np.finfo(float).max)

    long = next((length for length in _BRACKETS if agreement(length) < 0), None)
    if long is None or not here @ here > 0:
        return 0.0
    # The root itself may lie past a jump, on another plateau, so keep the last length before it.
    optimize.brentq(agreement, short, long, xtol=_PRECISION, disp=False)
    return short
