"""Approach a root of curved conditions by least squares on the differences within them.

A sum of squares leads downhill from nearly anywhere, while the conditions themselves flatten and
have false roots. An inner difference, such as time less a midpoint, only places its parameters
amid the data. The outer ones then fit the curve. That leaves scales and shapes, whose scores fade
as they grow, and so draw Newton's method outward. Their signs still tell where the root is.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from pymc_rbetel.estimation.conditions import Allowed, Function, origins

_EVALUATIONS = 60  # of each difference, besides its Jacobians: a fit that needs more has strayed
_SAME = 1e-3  # a relative difference in the sum of squares, within which two fits are one
# Origins that must reach the best fit before the rest are spared, and if that may be a plateau.
_CONFIRMED, _CONFIRMED_FLAT = 2, 6
_FLAT = 1e-6  # the least singular value of a Jacobian with unit columns that is no plateau's
_UNMOVED = 1e-9  # a relative change that is only rounding
# Logs of factors, mostly downward, as a vague prior centres above the data. Two shapes may wait for
# each other, so it is done twice, and then finely: a scale's score turns within a factor of two.
_SWEEPS = (np.arange(-20.0, 8.0),) * 2 + (np.linspace(-1, 1, 11),)
_BALANCED = 0.15  # a leaning from which Newton's method can go on
_MOST_FREE = 10  # parameters; more are no scales or shapes


class _Minimum(NamedTuple):
    x: np.ndarray
    cost: float = np.inf  # the log of the sum of squares
    sharp: bool = False  # whether it determines every parameter


def _fitted(difference: Function, x: np.ndarray, allowed: Allowed) -> _Minimum:
    unit = np.abs(first := difference(x)).max() or 1.0
    if not np.isfinite(unit):
        return _Minimum(x)

    def at(x: np.ndarray) -> np.ndarray:
        return difference(x) / unit if allowed(x) else np.full(len(first), np.inf)

    try:
        fit = optimize.least_squares(at, x, x_scale="jac", gtol=None, max_nfev=_EVALUATIONS)
    except (ValueError, np.linalg.LinAlgError):  # a Jacobian at the edge of the support
        return _Minimum(x)
    columns = np.nan_to_num(fit.jac / np.linalg.norm(fit.jac, axis=0))
    sharp = np.linalg.matrix_rank(columns, _FLAT) == len(x)
    return _Minimum(fit.x, float(np.log(fit.cost) + 2 * np.log(unit)), bool(sharp))


def _weighted(difference: Function, weights: np.ndarray) -> Function:
    """Weigh a difference, if it has the rows of g. That of a whole series has more."""
    kept = weights > 0

    def at(x: np.ndarray) -> np.ndarray:
        value = difference(x)
        return (value[kept].T * weights[kept] if len(value) == len(kept) else value).ravel()

    return at


def _least_squares(
    differences: Sequence[Function], initial: np.ndarray, allowed: Allowed
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the ``differences`` in turn. Return the best point for the last, and its origin."""
    best, least, confirmed = (initial, initial), np.inf, 0
    for origin in filter(allowed, origins(initial) if differences else ()):
        x = origin
        for difference in differences:
            x, cost, sharp = _fitted(difference, x, allowed)
        if cost < least - _SAME:
            best, least, confirmed = (x, origin), cost, 0
        confirmed += (same := abs(cost - least) <= _SAME)
        if same and confirmed >= (_CONFIRMED if sharp else _CONFIRMED_FLAT):
            break
    return best


def _leaning(g: np.ndarray) -> np.ndarray:
    """Return how far each condition lies on one side of 0, from 0 to 1, whatever its size."""
    return np.nan_to_num(np.abs(g.sum(axis=0)) / np.abs(g).sum(axis=0), nan=1.0)


def _balanced(g: Function, x: np.ndarray, free: np.ndarray, allowed: Allowed) -> np.ndarray:
    """Try each ``free`` parameter over many magnitudes, until all conditions take both signs."""

    def cost(x: np.ndarray) -> float:
        return float(np.square(_leaning(g(x))).sum()) if allowed(x) else np.inf

    for logs, j in itertools.product(_SWEEPS, free if len(free) <= _MOST_FREE else ()):
        if _leaning(g(x)).max() < _BALANCED:
            break
        values = np.r_[x[j], x[j] * np.exp(logs), x[j] + logs]  # it may be a size, or its log
        x = min((np.where(np.arange(len(x)) == j, value, x) for value in values), key=cost)
    return x


@np.errstate(all="ignore")
def approach(
    g: Function,
    differences: Sequence[Function],
    weights: np.ndarray,
    initial: np.ndarray,
    allowed: Allowed,
) -> list[np.ndarray]:
    """List a point near a root of the weighted g, unless none is better than the ``initial`` one.

    The ``differences`` come inmost first.
    """
    x, origin = _least_squares([_weighted(f, weights) for f in differences], initial, allowed)
    free, kept = np.flatnonzero(np.isclose(x, origin, rtol=_UNMOVED, atol=0)), weights > 0
    x = _balanced(lambda x: g(x)[kept] * weights[kept, None], x, free, allowed)
    return [] if np.array_equal(x, initial) else [x]
