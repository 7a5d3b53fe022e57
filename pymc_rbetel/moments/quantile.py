"""Moment conditions for quantile regression."""

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.estimation.quantile import LARGE_JUMP, TIES_REMEDY, fit_quantile, pile_on_fit
from pymc_rbetel.estimation.reading import read_linear
from pymc_rbetel.estimation.rows import Rows
from pymc_rbetel.exceptions import DataWarning, warn
from pymc_rbetel.families import Quantile
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.inputs import arrays
from pymc_rbetel.moments.family import scores


def read_level(q: TensorLike, name: str) -> float:
    """Return a probability strictly between 0 and 1."""
    value = tensors.current_value(q)
    level = arrays.to_floats([] if value is None or isinstance(value, str) else value, name)
    if level.size != 1 or not 0 < level.item() < 1:
        raise ValueError(
            f"{name} must be one number between 0 and 1, such as 0.5 for the median, but is {q!r}."
        )
    return level.item()


def _warn_of_ties(y: TensorLike, X: TensorLike, q: float) -> None:
    if any(tensors.current_value(part) is None for part in (y, X)):
        return
    values, design, *_ = read_linear(y, X, None, None)
    n, largest = len(values), np.unique(values, return_counts=True)[1].max()
    if largest <= LARGE_JUMP * np.sqrt(n * q * (1 - q)):  # not worth a linear program
        return
    rows = Rows(values, design, design, np.ones(n), np.zeros(n))
    if tied := pile_on_fit(rows, fit_quantile(rows, q).coef, q):
        message = f"y has ties: {tied} of {n} rows lie exactly on the {q:g} quantile."
        warn(f"{message} {TIES_REMEDY}", DataWarning)


def quantile(y: TensorLike, X: TensorLike, beta: TensorLike, q: TensorLike) -> TensorVariable:
    """Return the conditions for a quantile: q − 1{y < X beta}, times each column of X.

    They jump as beta moves, and have no gradient. `sample` sees that, and takes a step that
    needs none.

    Parameters
    ----------
    y : array_like or tensor of shape (n,)
        The response. It should be continuous near the quantile.
    X : array_like or tensor of shape (n, p)
        The regressors, with their own intercept column.
    beta : tensor_like of shape (p,)
        The coefficients.
    q : float or ``pm.Data``
        The share of y that lies below X beta, in (0, 1).

    Returns
    -------
    TensorVariable of shape (n, p)

    Warns
    -----
    DataWarning
        If the quantile rests on a pile of equal responses.
    """
    level, share = read_level(q, "q"), None
    if tensors.is_symbolic(q):
        check = CheckAndRaise(ValueError, "q must lie in (0, 1). Check what pm.set_data gave it.")
        share = check(share := tensors.as_double(q), pt.all((share > 0) & (share < 1)))
    g = scores(Quantile(level, share), y, X, beta)
    _warn_of_ties(y, X, level)
    return g
