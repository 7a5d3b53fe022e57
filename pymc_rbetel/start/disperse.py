"""Spread the chains around a mode, so that R-hat has something to compare."""

import numpy as np
from scipy import special

from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.start import pull
from pymc_rbetel.start.scope import Centre, Scope

_MOST_PROBED = 100  # coordinates outside g whose scales are worth measuring
_WIDER = 1.5  # than the posterior; more would test R-hat harder, but leave a small hull more often
_JITTER = 2  # sds either way for the variables outside g, but at most 1, which is PyMC's jitter
# Each failure draws in by 6%, so that a start stays as far out as the hull allows.
_REACHES = np.geomspace(1, 1e-3, 120)
# How far log R may fall. A draw costs `_WIDER`² / 2 for each parameter on average, and the rows
# that it drops cost more, most of all where the conditions fit badly and log R is low already.
_FALL, _FALL_EACH, _FALL_FACTOR = 15, 3, 1.5


def other_widths(scope: Scope, point: Point) -> np.ndarray:
    """Return the conditional scales of the continuous variables outside g."""
    if scope.others.size > _MOST_PROBED:
        return np.ones(scope.others.size)
    widths = scope.prior_widths(scope.others, point)
    return np.where(widths > 0, widths, 1)


def _drop_rows(scope: Scope, point: Point, reach: float) -> Point:
    """Leave out each row with ``reach`` times its prior chance of being left out."""
    point = dict(point)
    for name, prior in scope.space.priors(point).items():
        if name in scope.free:
            chance = reach * special.expit(-special.logit(prior.v) - prior.log_odds)
            dropped = scope.rng.random(len(chance)) < chance
            point[name] = np.where(dropped, 0, point[name]).astype(point[name].dtype)
    return point


def disperse(scope: Scope, centre: Centre, widths: np.ndarray) -> Point:
    """Draw a feasible point around ``centre``, further out than a posterior draw would be.

    ``widths`` are those of the variables outside g.
    """
    space, rng = scope.space, scope.rng
    theta, others = scope.theta.get(centre.point), scope.others.get(centre.point)
    # Feasible is not enough: the very edge of the hull is a poor place to begin.
    log_ratio = centre.log_density - (log_prior := space.rest(centre.point))
    least = _FALL_FACTOR * log_ratio - _FALL - _FALL_EACH * len(theta)
    for reach in _REACHES:
        jitter = np.minimum(_JITTER * widths, 1) * rng.uniform(-1, 1, len(others))
        z = _WIDER * reach * rng.standard_normal(len(theta))
        moved = scope.theta.put(centre.point, theta + centre.spread @ z)
        if not log_prior - space.rest(moved) < z @ z / 2 + pull.CONFLICT:
            continue  # a cliff of the prior, as a log scale has on one side
        point = _drop_rows(scope, scope.others.put(moved, others + reach * jitter), reach)
        if space.log_density(point) - space.rest(point) > least:
            return point
    return centre.point
