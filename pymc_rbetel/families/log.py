"""The log link, for counts and other amounts."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable
from scipy import special

from pymc_rbetel.families.base import Link

_LARGEST = 300.0  # an η whose mean can still be squared


class Log(Link):
    """Poisson regression's scores: μ = exp η, and V = μ."""

    name, method, pilot, lowest = "log", "Poisson", "counts", 0.0
    out_of_range = (
        "{name} is negative in {rows}, and the log link needs counts or amounts of 0 or more. "
        "Remove any codes for missing values, or use the identity link."
    )

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Return exp η."""
        return np.exp(eta)

    def errors(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return y - μ."""
        return y - self.slopes(eta)

    def symbolic_errors(self, y: TensorVariable, eta: TensorVariable) -> TensorVariable:
        """Return y - μ."""
        return y - pt.exp(eta)

    def slopes(self, eta: np.ndarray) -> np.ndarray:
        """Return μ."""
        return np.exp(np.minimum(eta, _LARGEST))

    def loss(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return μ - y η."""
        return np.exp(eta) - y * eta

    def level(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> float:
        """Return the log of the total over the total exposure."""
        return float(np.log(weights @ y) - special.logsumexp(offset, b=weights))
