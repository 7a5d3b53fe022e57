"""What every family tells. η is the linear predictor, offset included."""

from abc import ABC, abstractmethod

import numpy as np
import pandas as pd
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.inputs import arrays


class Family(ABC):
    """The conditions are `errors` times each regressor, and the gradient of a convex loss."""

    method: str  # the estimator that other software would use
    target: str  # what is fitted, in words
    linear = False  # whether the errors are y - η, which instruments and demeaning need
    in_units_of_y = True  # whether η is; otherwise a change of 1 is a large one
    pilot: str | None = None  # the screen's, or None if errors are bounded, and only X is screened
    lowest, highest = -np.inf, np.inf  # of y
    out_of_range = ""  # what to say of {name} in {rows}

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Return the fitted value of y."""
        return eta

    @abstractmethod
    def errors(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return what multiplies each row's regressors in the conditions."""

    @abstractmethod
    def symbolic_errors(self, y: TensorVariable, eta: TensorVariable) -> TensorVariable:
        """Return the same as a graph."""

    @abstractmethod
    def level(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> float:
        """Return about the constant that fits best beside the offset."""

    def check_response(self, y: np.ndarray, name: str = "y", index: pd.Index | None = None) -> None:
        """Refuse values that no fit could reach. ``index`` labels the rows."""
        if (outside := (y < self.lowest) | (y > self.highest)).any():
            rows = f"{arrays.listing(np.flatnonzero(outside), 'row')} (counting from 0)"
            if index is not None:
                rows = arrays.listing(index[outside].tolist(), "row")
            raise ValueError(self.out_of_range.format(name=name, rows=rows))


class Link(Family):
    """A mean that is a curve in η. Its errors are (y - μ) μ′ / V(μ), for a working variance V."""

    name: str
    in_units_of_y = False

    @property
    def target(self) -> str:  # type: ignore[override]
        """Name the link."""
        return f"the mean, with the {self.name} link"

    @abstractmethod
    def slopes(self, eta: np.ndarray) -> np.ndarray:
        """Return μ′² / V(μ): how fast an error falls, on average, as η rises."""

    @abstractmethod
    def loss(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return each row's negative quasi-likelihood."""


class Share(Link):
    """A link for 0 and 1, or shares."""

    lowest, highest = 0.0, 1.0

    @property
    def out_of_range(self) -> str:  # type: ignore[override]
        """Name the link."""
        return (
            f"{{name}} lies outside [0, 1] in {{rows}}, and the {self.name} link needs 0 and 1, or "
            "shares. Recode it; divide percentages by 100."
        )

    @abstractmethod
    def predictor(self, mean: float) -> float:
        """Return the η that gives ``mean``."""

    def level(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> float:
        """Return the predictor of the mean share, less the mean offset."""
        mean = float(np.average(y, weights=weights))
        return self.predictor(mean) - float(np.average(offset, weights=weights))
