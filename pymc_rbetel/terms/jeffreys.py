"""Jeffreys' factor, ½ log det(Jᵀ Ω⁻¹ J), which cancels the volume far from the estimate."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

_DROPPED = 1e-9  # a row's probability below which no size of error should give it a say


def weighted(g: TensorVariable, log_odds: TensorVariable | None) -> TensorVariable:
    """Return pᵢ gᵢ."""
    if log_odds is None:
        return g
    chance = pt.sigmoid(log_odds)[:, None]
    return pt.switch(chance > _DROPPED, g, 0) * chance


def summed(rows: TensorVariable, index: TensorVariable | None, lags: int) -> TensorVariable:
    """Return the sums over the groups of the solver's ``index``, or over windows, or the rows."""
    n, none = rows.shape[0], pt.zeros((1, rows.shape[1]))
    if index is not None:
        ends = pt.cumsum(pt.concatenate([none, rows[index[1 : n + 1]]]), axis=0)[index[n + 1 :]]
        return ends[1:] - ends[:-1]
    if not lags:
        return rows
    running = pt.cumsum(
        pt.concatenate([none.repeat(lags + 1, 0), rows, none.repeat(lags, 0)]), axis=0
    )
    return running[lags + 1 :] - running[: -lags - 1]


def log_factor(
    variance: TensorVariable, jacobian: TensorVariable | None, share: TensorVariable
) -> TensorVariable:
    """Return the factor's log, and -inf where it cannot be computed.

    Without a ``jacobian`` it is −½ log det Ω, times the ``share`` of the conditions that θ meets.
    """

    def root(matrix: TensorVariable) -> TensorVariable:
        return pt.linalg.cholesky(pt.switch(pt.isinf(matrix) | pt.isnan(matrix), -1.0, matrix))

    lower = root(variance)
    if jacobian is None:
        value = -share * pt.log(pt.diagonal(lower)).sum()
    else:
        white = pt.linalg.solve_triangular(lower, jacobian, lower=True, check_finite=False)
        value = pt.log(pt.diagonal(root(white.T @ white))).sum()
    return pt.switch(pt.isnan(value) | pt.isinf(value), -np.inf, value)
