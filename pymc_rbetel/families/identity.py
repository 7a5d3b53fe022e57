"""The mean as a linear function."""

import numpy as np
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.families.base import Family


class Identity(Family):
    """Least squares."""

    method, target = "OLS", "the mean, with the identity link"
    linear, pilot = True, "linear"

    def errors(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return y - η."""
        return y - eta

    def symbolic_errors(self, y: TensorVariable, eta: TensorVariable) -> TensorVariable:
        """Return y - η."""
        return y - eta

    def level(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> float:
        """Return the mean."""
        return float(np.average(y, weights=weights) - np.average(offset, weights=weights))
