"""The arrays of a linear model, read and checked together."""

from typing import NamedTuple

import numpy as np

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.inputs import arrays, rank


class Linear(NamedTuple):
    """The present values of y, X, Z and the log odds."""

    y: np.ndarray
    X: np.ndarray
    Z: np.ndarray
    log_odds: np.ndarray


def require_enough_instruments(p: int, q: int) -> None:
    """Refuse a model that its instruments cannot identify."""
    if q < p:
        raise ValueError(
            f"There are fewer instruments ({q} columns of Z) than coefficients ({p} columns of "
            "X). Add instruments; Z must also hold the intercept and each exogenous regressor."
        )


def read_linear(
    y: TensorLike, X: TensorLike | None, Z: TensorLike | None, log_odds: TensorLike | None
) -> Linear:
    """Check the data. X defaults to an intercept, Z to X, and the log odds to infinity."""
    named = {"y": y, "X": X, "Z": Z, "log_odds": log_odds}
    given = {name: tensors.current_value(x) for name, x in named.items() if x is not None}
    if free := [name for name, value in given.items() if value is None]:
        raise ValueError(f"{free[0]} must be data: an array, a table or a pm.Data.")
    values = {
        name: (arrays.as_matrix if name.isupper() else arrays.as_vector)(value, name)
        for name, value in given.items()
    }
    arrays.require_same_rows(**given)
    for name in values.keys() & {"X", "Z"}:
        labels = arrays.column_labels(given[name], values[name].shape[1])
        rank.require_full_rank(values[name], name, labels)
    n = len(values["y"])
    design = values.get("X", np.ones((n, 1)))
    instruments = values.get("Z", design)
    require_enough_instruments(design.shape[1], instruments.shape[1])
    return Linear(values["y"], design, instruments, values.get("log_odds", np.full(n, np.inf)))
