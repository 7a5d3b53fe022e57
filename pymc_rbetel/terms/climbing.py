"""The mode of a likelihood whose scores are the conditions. Their false roots are no modes."""

from collections.abc import Callable

import numpy as np
from pytensor.tensor.variable import TensorVariable
from scipy import optimize

from pymc_rbetel.graphs.parameters import Parameters

Climb = Callable[[np.ndarray], np.ndarray]


def climber(log_densities: TensorVariable | None, theta: Parameters) -> Climb | None:
    """Return a function from the rows to keep to the vector of θ at their mode."""
    if log_densities is None:
        return None
    at, allowed = theta.function(log_densities), theta.support()

    @np.errstate(all="ignore")
    def climb(kept: np.ndarray) -> np.ndarray:
        def loss(x: np.ndarray) -> float:
            value = -at(x)[kept].sum() if allowed(x) else np.inf
            return float(np.arcsinh(value)) if np.isfinite(value) else 1e3

        return optimize.minimize(loss, theta.initial, method="Powell").x

    return climb
