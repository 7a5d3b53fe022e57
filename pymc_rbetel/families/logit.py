"""The logit link."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable
from scipy import special

from pymc_rbetel.families.base import Share


class Logit(Share):
    """Logistic regression's scores: μ = 1 / (1 + exp -η), and V = μ (1 - μ)."""

    name, method = "logit", "Logit"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Return μ."""
        return special.expit(eta)

    def predictor(self, mean: float) -> float:
        """Return the log odds."""
        return float(special.logit(mean))

    def errors(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return y - μ."""
        return y - special.expit(eta)

    def symbolic_errors(self, y: TensorVariable, eta: TensorVariable) -> TensorVariable:
        """Return y - μ."""
        return y - pt.sigmoid(eta)

    def slopes(self, eta: np.ndarray) -> np.ndarray:
        """Return μ (1 - μ)."""
        return special.expit(eta) * special.expit(-eta)

    def loss(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return the cross-entropy."""
        return np.logaddexp(0, eta) - y * eta
