"""The probit link."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable
from scipy import special

from pymc_rbetel.families.base import Share

_FAR_TAIL = -25.0  # an η from which Φ² would soon underflow, and the series is good to 1e-11


def _mills(eta: np.ndarray) -> np.ndarray:
    """Return φ(η) / Φ(η)."""
    return np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))


def _symbolic_mills(eta: TensorVariable) -> TensorVariable:
    """Return the same without erfcx, which JAX lacks and Numba cannot cache."""
    near, far = pt.maximum(eta, _FAR_TAIL), pt.minimum(eta, _FAR_TAIL)
    ratio = np.sqrt(2 / np.pi) * pt.exp(-near * near / 2) / pt.erfc(-near / np.sqrt(2))
    u = 1 / (far * far)
    return pt.switch(eta > _FAR_TAIL, ratio, -far * (1 + u * (1 - u * (2 - u * (10 - 74 * u)))))


class Probit(Share):
    """Probit regression's scores: μ = Φ(η), and V = μ (1 - μ)."""

    name, method = "probit", "Probit"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Return Φ(η)."""
        return special.ndtr(eta)

    def predictor(self, mean: float) -> float:
        """Return the normal quantile."""
        return float(special.ndtri(mean))

    def errors(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return (y - μ) φ(η) / V, in a form that holds far into the tails."""
        return y * _mills(eta) - (1 - y) * _mills(-eta)

    def symbolic_errors(self, y: TensorVariable, eta: TensorVariable) -> TensorVariable:
        """Return the same as a graph."""
        return y * _symbolic_mills(eta) - (1 - y) * _symbolic_mills(-eta)

    def slopes(self, eta: np.ndarray) -> np.ndarray:
        """Return φ(η)² / V."""
        return _mills(eta) * _mills(-eta)

    def loss(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return the cross-entropy."""
        return -y * special.log_ndtr(eta) - (1 - y) * special.log_ndtr(-eta)
