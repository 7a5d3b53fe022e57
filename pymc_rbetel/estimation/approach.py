"""Approach a root of curved conditions by least squares on the differences within them.

A sum of squares leads downhill from nearly anywhere, while the conditions themselves flatten and
have false roots. An inner difference, such as time less a midpoint, only places its parameters
amid the data. The outer ones then fit the curve.
"""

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


@np.errstate(all="ignore")
def approach(
    differences: Sequence[Function], weights: np.ndarray, initial: np.ndarray, allowed: Allowed
) -> list[np.ndarray]:
    """Fit the ``differences`` in turn, from the inmost. List the best point for the last."""
    best, least, confirmed = [], np.inf, 0
    for x in filter(allowed, origins(initial) if differences else ()):
        for difference in differences:
            x, cost, sharp = _fitted(_weighted(difference, weights), x, allowed)
        if cost < least - _SAME:
            best, least, confirmed = [x], cost, 0
        confirmed += (same := abs(cost - least) <= _SAME)
        if same and confirmed >= (_CONFIRMED if sharp else _CONFIRMED_FLAT):
            break
    return best
