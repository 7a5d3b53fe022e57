"""Points from which a pilot should begin, before it tries origins blindly."""

from collections.abc import Callable

import numpy as np
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.estimation.approach import approach
from pymc_rbetel.graphs.differences import differences
from pymc_rbetel.graphs.parameters import Parameters
from pymc_rbetel.graphs.questions import count_bends
from pymc_rbetel.terms.climbing import climber
from pymc_rbetel.terms.hints import Hints

Leads = Callable[[np.ndarray], list[np.ndarray]]

_HEARD = 0.1  # the weight above which a row counts for a likelihood, which takes rows whole


def leads(g: TensorVariable, theta: Parameters, hints: Hints) -> Leads:
    """Return a function from the rows' weights to the points that are worth a first try."""
    if (climb := climber(hints.log_densities, theta)) is not None:
        return lambda weights: [climb(weights > _HEARD)]
    if theta.fitted or not count_bends(theta.variables, g):
        return lambda weights: []
    functions = [theta.function(x) for x in differences(theta.variables, theta.by_row([g]))]
    g_at = theta.function(g)
    return lambda weights: approach(g_at, functions, weights, theta.initial, theta.allowed)
