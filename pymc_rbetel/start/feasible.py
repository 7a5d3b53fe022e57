"""Find a feasible θ near an estimate that may lie outside the hull."""

from collections.abc import Iterator

import numpy as np
from scipy import optimize

from pymc_rbetel.estimation import gmm
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.kernels.solver import entries
from pymc_rbetel.start.scope import Centre, Scope

# Distances of random tries, in standard errors, the nearest first. Every choice of rows gets a
# glance. A hunt comes only before giving up, so it can afford to look further and more densely.
_GLANCE = np.geomspace(0.5, 8, 10)
_HUNT = np.geomspace(0.5, 40, 80)
_SIMPLEX = 2  # standard errors: the first simplex spans the bulk of the estimate's distribution
_FINEST = 0.01  # standard errors; a hull thinner than that is not worth starting in
_EVALUATIONS, _EVALUATIONS_EACH = 50, 30  # and for each parameter: bounds the wait for an error
_WORST = 1e300  # stands for infinity, as Nelder-Mead subtracts its values


def _shortfall(scope: Scope, point: Point) -> float:
    """Return -log R with one more row that always brings 0 inside (Chen et al., 2008)."""
    space = scope.space
    value = 0.0 if space.rest(point) > -np.inf else np.inf
    for g, mask, form in zip(space.moments(point), space.masks(point), scope.forms, strict=True):
        active = form.kept_sums(g, mask)
        if not np.isfinite(active).all():
            return _WORST
        value -= entries.value(np.vstack([active, -active.mean(axis=0)]))
    return min(value, _WORST)


def probe(scope: Scope, point: Point, fit: gmm.Fit, hunt: bool) -> Centre | None:
    """Return the first feasible θ at or around ``fit``, with the rest as in ``point``."""
    size = scope.theta.size

    def at(z: np.ndarray) -> Point:
        return scope.theta.put(point, fit.place(z))

    def candidates() -> Iterator[np.ndarray]:
        yield np.zeros(size)
        if not size:
            return
        for width in _HUNT if hunt else _GLANCE:
            yield width * scope.rng.standard_normal(size)
        if hunt:
            options = {
                "initial_simplex": np.vstack([np.zeros(size), _SIMPLEX * np.eye(size)]),
                "maxfev": _EVALUATIONS + _EVALUATIONS_EACH * size,
                "xatol": _FINEST,
            }
            yield optimize.minimize(
                lambda z: _shortfall(scope, at(z)),
                np.zeros(size),
                method="Nelder-Mead",
                options=options,
            ).x

    for z in candidates():
        if (log_density := scope.space.log_density(at(z))) > -np.inf:
            return Centre(at(z), fit.spread, log_density)
    return None
