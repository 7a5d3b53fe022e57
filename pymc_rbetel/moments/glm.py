"""Moment conditions for a mean with a log or logit link."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.inputs import arrays
from pymc_rbetel.moments.data import read
from pymc_rbetel.moments.keys import conditions, no_default_scale
from pymc_rbetel.moments.linear import predictor

LINKS = ("log", "logit")


def check_response(
    y: np.ndarray, link: str, name: str = "y", index: pd.Index | None = None
) -> None:
    """Refuse values that no mean with this link could have. ``index`` labels the rows."""
    outside = (y < 0) | ((y > 1) & (link == "logit"))
    if outside.any():
        rows = f"{arrays.listing(np.flatnonzero(outside), 'row')} (counting from 0)"
        if index is not None:
            rows = arrays.listing(index[outside].tolist(), "row")
        raise ValueError(
            f"{name} is negative in {rows}, and the log link needs counts or amounts of 0 or more. "
            "Remove any codes for missing values, or use the identity link."
            if link == "log"
            else f"{name} lies outside [0, 1] in {rows}, and the logit link needs 0 and 1, or "
            "shares. Recode it; divide percentages by 100."
        )


def glm(
    y: TensorLike, X: TensorLike, beta: TensorLike, link: str, offset: TensorLike | None = None
) -> TensorVariable:
    """Return the conditions for a mean μ with a link: (y − μ) times each column of X.

    They are the scores of Poisson and logistic regression, but assume nothing beyond the mean.
    So y may be overdispersed, and need not be a whole number.

    Parameters
    ----------
    y : array_like or tensor of shape (n,)
        The response: 0 or more for the log link, and in [0, 1] for the logit.
    X : array_like or tensor of shape (n, p)
        The regressors, with their own intercept column.
    beta : tensor_like of shape (p,)
        The coefficients.
    link : {"log", "logit"}
        link(μ) = X beta + offset.
    offset : array_like or tensor of shape (n,), optional
        A known term, such as the log of each row's exposure.

    Returns
    -------
    TensorVariable of shape (n, p)
    """
    if link not in LINKS:
        raise ValueError(
            f"Unknown link {link!r}. Choose from {LINKS}; for the identity use moments.regression."
        )
    response, design = read(y, "y", 1), read(X, "X", 2)
    if response.values is not None:
        check_response(response.values, link)
    eta = predictor(beta, (), y=response, X=design)
    if offset is not None:
        eta = eta + _offset(offset, response.given)
    mean = pt.exp(eta) if link == "log" else pt.sigmoid(eta)
    checked = response.tensor
    if tensors.is_symbolic(y) and response.values is not None:
        highest = 1 if link == "logit" else np.inf
        message = f"y must lie in [0, {highest}] under this link. Check what pm.set_data gave it."
        checked = CheckAndRaise(ValueError, message)(
            checked, ~pt.any((checked < 0) | (checked > highest))
        )
    g = conditions(checked - mean, response, design, (), None, None, no_default_scale)
    g.tag.convex = True
    return g


def _offset(offset: TensorLike, y: TensorLike | None) -> TensorVariable:
    if np.ndim(offset) == 0:
        if not tensors.is_symbolic(offset):
            arrays.as_vector([tensors.plain(offset)], "offset")
        return tensors.as_double(offset)
    data = read(offset, "offset", 1)
    if data.values is not None and y is not None:
        arrays.require_same_rows(y=y, offset=data.given)
    return data.tensor
