"""A quantile as a linear function."""

import numpy as np
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.families.base import Family
from pymc_rbetel.graphs import tensors


class Quantile(Family):
    """The share ``q`` of y lies below η. In a graph, ``symbolic`` may stand for it."""

    method = "Quantile regression"

    def __init__(self, q: float, symbolic: TensorVariable | None = None) -> None:
        self.q, self.target = q, f"the {q:g} quantile"
        self._symbolic = tensors.fixed(q) if symbolic is None else symbolic

    def errors(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return q - 1{y < η}."""
        return self.q - (y < eta)

    def symbolic_errors(self, y: TensorVariable, eta: TensorVariable) -> TensorVariable:
        """Return q - 1{y < η}."""
        return self._symbolic - (y < eta)

    def level(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> float:
        """Return the median, which is near enough for the centre of a weak prior."""
        return float(np.median(y - offset))
