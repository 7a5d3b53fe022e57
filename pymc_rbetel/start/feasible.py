"""Find a feasible θ near an estimate that may lie outside the hull."""

import itertools

import numpy as np

from pymc_rbetel.estimation import gmm
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.start.scope import Centre, Scope

# Distances of random tries, in standard errors, the nearest first. Every choice of rows gets a
# glance. A hunt comes only before giving up, so it can afford to look further and more densely.
_GLANCE = np.geomspace(0.5, 8, 10)
_HUNT = np.geomspace(0.5, 40, 80)


def probe(scope: Scope, point: Point, fit: gmm.Fit, hunt: bool) -> Centre | None:
    """Return the first feasible θ at or around ``fit``, with the rest as in ``point``."""
    size = scope.theta.size
    distances = (_HUNT if hunt else _GLANCE) if size else ()
    draws = (distance * scope.rng.standard_normal(size) for distance in distances)
    for z in itertools.chain([np.zeros(size)], draws):
        moved = scope.theta.put(point, fit.place(z))
        if (log_density := scope.space.log_density(moved)) > -np.inf:
            return Centre(moved, fit.spread, log_density)
    return None
