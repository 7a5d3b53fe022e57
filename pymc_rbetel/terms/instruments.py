"""The prior that keeps a model with instruments from drifting to large residuals."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.variable import TensorVariable
from scipy import special

from pymc_rbetel.estimation.reading import read_linear
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.inputs import rank
from pymc_rbetel.likelihood.prepare import on_matrices, register_on_matrices
from pymc_rbetel.moments.data import read, read_coefficients
from pymc_rbetel.terms.staleness import Frozen

register_on_matrices("exogenous", rank.spanned_columns)
_SAME_ROLES = CheckAndRaise(
    ValueError,
    "After pm.set_data, Z no longer holds the columns of X that instrument_prior took to be "
    "exogenous. Set X and Z together, or build the model again.",
)


def instrument_prior(
    name: str,
    y: TensorLike,
    X: TensorLike,
    Z: TensorLike,
    beta: TensorLike,
    log_odds: TensorLike | None = None,
) -> TensorVariable:
    """Add Jeffreys' prior for a linear model with instruments to the current model.

    Far from the estimate the likelihood levels off, while large residuals leave each control
    more room. With many controls that volume takes the posterior's mass. This factor cancels it:
    −(p/2) log Σ pᵢ ẽᵢ², where ẽ is y − X beta after the exogenous columns are projected out, and
    pᵢ = expit(log_oddsᵢ). It multiplies the prior on ``beta``, which is still needed.

    Parameters
    ----------
    name : str
        The Potential's name.
    y, X, Z, beta : array_like or tensor
        As for `moments.instrumental`. The exogenous columns are those of X that Z spans.
    log_odds : array_like or tensor of shape (n,), optional
        As for `RBETEL`, so that gross errors do not count. By default all rows count fully.

    Returns
    -------
    TensorVariable
        The Potential.
    """
    data = read_linear(y, X, Z, log_odds)
    beta, exogenous = read_coefficients(beta, data.X.shape[1]), rank.spanned_columns(data.X, data.Z)
    root = np.sqrt(special.expit(data.log_odds))[:, None]
    basis, triangle = np.linalg.qr(data.X[:, exogenous] * root)
    endogenous = np.flatnonzero(~exogenous)
    if any(tensors.is_symbolic(x) for x in (y, X, log_odds)):
        design = read(X, "X", 2).tensor
        weight = (
            1 if log_odds is None else pt.sqrt(pt.sigmoid(read(log_odds, "log_odds", 1).tensor))
        )
        columns = pt.concatenate([read(y, "y", 1).tensor[None], design[endogenous]]) * weight
        if exogenous.any():
            controls = (
                pt.dot(tensors.fixed(np.linalg.inv(triangle).T), design[np.flatnonzero(exogenous)])
                * weight
            )
            columns -= pt.linalg.solve(controls @ controls.T, controls @ columns.T).T @ controls
    else:
        values = np.column_stack([data.y, data.X[:, endogenous]]) * root
        columns = tensors.fixed(np.linalg.qr(values - basis @ (basis.T @ values), mode="r").T)
    residuals = (
        columns[0] - pt.dot(beta[endogenous], columns[1:]) if len(endogenous) else columns[0]
    )
    log_prior = -data.X.shape[1] / 2 * pt.log(pt.sqr(residuals).sum())
    if tensors.is_symbolic(X) or tensors.is_symbolic(Z):
        now = on_matrices("exogenous", len(exogenous), *map(tensors.as_columns, (X, Z)))
        log_prior = _SAME_ROLES(log_prior, pt.all(pt.eq(now, 1.0 * exogenous)))
    potential = pm.Potential(name, tensors.for_compiling(log_prior))
    known = pm.modelcontext(None).data_vars
    potential.tag.frozen_prior = Frozen("instrument_prior", known, log_prior, len(data.y))
    return potential
