"""Points from which a pilot should begin, before it tries origins blindly."""

from collections.abc import Callable

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.traversal import io_toposort
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.estimation.approach import approach
from pymc_rbetel.estimation.conditions import Function, origins
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.parameters import Parameters
from pymc_rbetel.graphs.questions import count_bends
from pymc_rbetel.terms.climbing import climber
from pymc_rbetel.terms.hints import Hints

Leads = Callable[[np.ndarray], list[np.ndarray]]

_HEARD = 0.1  # the weight above which a row counts for a likelihood, which takes rows whole


def _differences(g: TensorVariable, theta: Parameters) -> list[TensorVariable]:
    """Return each array of data less predictions in ``g``, the inmost first.

    Of ``y - a - b * x`` it is the whole, and not ``y - a``.
    """
    found: list[TensorVariable] = []
    for node in io_toposort(theta.variables, theta.observing([g])):
        op, result = getattr(node.op, "scalar_op", None), node.outputs[0]
        if not isinstance(op, ps.Sub | ps.Add) or tensors.is_data(result):
            continue
        begun = [x for x in found if any(x is given for given in node.inputs)]
        data = [x for x in node.inputs if not all(x.type.broadcastable) and tensors.is_data(x)]
        if begun or (data and isinstance(op, ps.Sub)):
            found = [*(x for x in found if not any(x is given for given in begun)), result]
    return found


def leads(g: TensorVariable, theta: Parameters, hints: Hints) -> Leads:
    """Return a function from the rows' weights to the points that are worth a first try."""
    if (climb := climber(hints.log_densities, theta)) is not None:
        return lambda weights: [climb(weights > _HEARD)]
    curved = not theta.fitted and count_bends(theta.variables, g)
    functions = [theta.function(x) for x in (_differences(g, theta) if curved else ())]

    def among(weights: np.ndarray, function: Function) -> Function:
        kept = weights > 0

        def at(x: np.ndarray) -> np.ndarray:
            value = function(x)
            return (value[kept].T * weights[kept] if len(value) == len(kept) else value).ravel()

        return at

    def points(weights: np.ndarray) -> list[np.ndarray]:
        differences = [among(weights, function) for function in functions]
        x = approach(differences, origins(theta.initial), theta.support()) if functions else None
        return [] if x is None else [x]

    return points
