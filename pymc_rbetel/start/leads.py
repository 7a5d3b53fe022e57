"""Origins that are better than the priors' centre, for conditions that are curved."""

import numpy as np

from pymc_rbetel.estimation.approach import approach
from pymc_rbetel.estimation.conditions import Function
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.differences import differences
from pymc_rbetel.graphs.functions import Point, PointFunction
from pymc_rbetel.graphs.lags import with_data_sliced
from pymc_rbetel.start.scope import Scope
from pymc_rbetel.terms.automatic import pilot_point


def pilot_points(scope: Scope) -> list[Point]:
    """Return the pilot fit of each term, which is empty without ``regularize="auto"``."""
    return [pilot_point(term.options[-1]) if term.options else {} for term in scope.space.terms]


def of_pilots(scope: Scope) -> np.ndarray:
    """Return θ at those fits."""
    known = {name: x for point in pilot_points(scope) for name, x in point.items()}
    return scope.theta.get(scope.base | known)


def least_squares(scope: Scope) -> list[np.ndarray]:
    """List the θ that fits the residuals within the first term's g, on the rows that it keeps."""
    space, structure, layout = scope.space, scope.space.structure, scope.theta
    if space.jumps or not layout.size:
        return []

    def of_vector(function: PointFunction) -> Function:
        return lambda x: function(layout.put(scope.base, x))[0]

    def allowed(x: np.ndarray) -> bool:
        return space.rest(layout.put(scope.base, x)) > -np.inf

    theta = structure.parameters
    graphs = differences(theta, with_data_sliced([space.terms[0].g], theta))
    functions = [of_vector(structure.compile([x], mode=tensors.INTERPRETED)) for x in graphs]
    weights = 1.0 * space.masks(scope.base)[0]
    return approach(of_vector(space.moments), functions, weights, scope.usual, allowed)
