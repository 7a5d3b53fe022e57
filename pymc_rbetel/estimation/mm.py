"""Robust fits and scales of users' data."""

from typing import Any, NamedTuple

import numpy as np

from pymc_rbetel.estimation import bisquare
from pymc_rbetel.estimation.scales import MAD_TO_SD
from pymc_rbetel.exceptions import DataWarning, warn
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.inputs import arrays, rank
from pymc_rbetel.inputs.arrays import ArrayLike

# Columns that differ by less are mixed apart first, as the normal equations square this ratio.
_NEARLY_COLLINEAR = 1e-5
_ROUNDING = 1e-13  # a scale this far below the size of y is rounding error
_ZERO_SCALE = (
    "The robust scale is zero, because more than half of y {}. Pass scale=, the standard "
    "deviation of the good rows' errors, to rb.screen or to the moment function."
)


class MMResult(NamedTuple):
    """The result of `mm_regression`.

    Attributes
    ----------
    coef : ndarray of shape (p,)
        The coefficients.
    scale : float
        The S-estimate of the errors' standard deviation.
    se : ndarray of shape (p,)
        Huber's standard errors, as R's ``MASS::rlm`` gives them. They use all of X, so
        they are too small when the fit rejects many rows of high leverage.
    residuals : ndarray of shape (n,)
        y − X coef.
    """

    coef: np.ndarray
    scale: float
    se: np.ndarray
    residuals: np.ndarray


def data_values(data: TensorLike, name: str) -> Any:
    """Return the present value of an array, a table or a ``pm.Data``."""
    value = tensors.current_value(data)
    if value is None:
        raise ValueError(f"{name} must be data: an array, a table or a pm.Data.")
    return value


def location_scale(y: TensorLike) -> float:
    """Return 1.4826 times the median absolute deviation, or refuse if that is zero."""
    values = arrays.as_vector(y, "y")
    scale = MAD_TO_SD * float(np.median(np.abs(values - np.median(values))))
    if scale == 0:
        raise ValueError(_ZERO_SCALE.format("is one value"))
    return scale


def positive_scale(y: TensorLike, fit: MMResult) -> float:
    """Return the scale of a fit to ``y``, or refuse if it is zero or rests on ties in y."""
    location_scale(data_values(y, "y"))
    if fit.scale == 0:
        raise ValueError(_ZERO_SCALE.format("lies exactly on one plane"))
    return fit.scale


def regression_scale(y: TensorLike, X: TensorLike) -> float:
    """Return the MM scale, or refuse if it is zero."""
    return positive_scale(y, fit_mm(y, X, None))


def read_design(y: ArrayLike, X: ArrayLike, name: str) -> np.ndarray:
    """Return a finite matrix of full rank that has the rows of ``y``."""
    design = arrays.as_matrix(X, name)
    arrays.require_same_rows(**{"y": y, name: X})
    rank.require_full_rank(design, name, arrays.column_labels(X, design.shape[1]))
    return design


def fit_mm(y: TensorLike, X: TensorLike, scale: float | None) -> MMResult:
    """Fit the MM regression, at a given ``scale`` or else at the S-estimate."""
    y, X = data_values(y, "y"), data_values(X, "X")
    return fit_checked(arrays.as_vector(y, "y"), read_design(y, X, "X"), scale)


def fit_checked(response: np.ndarray, design: np.ndarray, scale: float | None) -> MMResult:
    """Do the same for arrays that have been checked."""
    # The search is random but seeded. Sorted rows make it blind to their order too.
    order = np.lexsort((response, *design.T[::-1]))
    given, mix = design, rank.separating_mix(design, _NEARLY_COLLINEAR)
    mix, design = (np.eye(design.shape[1]), design) if mix is None else (mix, design @ mix)
    units = np.array([np.median(np.abs(column[column != 0])) for column in design.T])
    rows, mix = design / units, mix / units
    floor = _ROUNDING * float(np.median(np.abs(response[response != 0]))) if response.any() else 1.0
    coef, s_scale = bisquare.s_estimate(response[order], rows[order], floor)
    if scale is None:
        # Terms that cancel one another leave more rounding error than y alone has.
        rounding = floor + bisquare.CANCELLATION * np.median(np.abs(given) @ np.abs(mix @ coef))
        if s_scale <= rounding:
            exact = np.abs(response - rows @ coef) <= rounding
            return MMResult(mix @ coef, 0.0, np.zeros(len(coef)), (response - rows @ coef) * ~exact)
        scale = s_scale
    coef = bisquare.m_estimate(response[order], rows[order], coef, scale)
    residuals = response - rows @ coef
    errors = bisquare.standard_errors(rows, residuals, scale, mix)
    return MMResult(mix @ coef, scale, errors, residuals)


def mm_regression(y: TensorLike, X: TensorLike) -> MMResult:
    """Fit Yohai's MM regression: breakdown point 1/2, and 95% efficiency for normal errors.

    The same rows give the same fit, in any order.

    Parameters
    ----------
    y : array_like of shape (n,)
        The response.
    X : array_like of shape (n, p)
        The regressors, with their own intercept column.

    Returns
    -------
    MMResult
        ``coef``, ``scale``, ``se`` and ``residuals``.

    Raises
    ------
    ValueError
        If the data are not finite numbers, or X is collinear.

    Warns
    -----
    DataWarning
        If most rows lie exactly on one plane. That plane is the fit, with a scale and
        standard errors of 0.
    """
    fit = fit_mm(y, X, None)
    if fit.scale == 0:
        warn(
            f"The fit is exact for {np.count_nonzero(fit.residuals == 0)} of {len(fit.residuals)} "
            "rows, so its scale and standard errors are 0, and it ignores all other rows. If "
            "these are ties in y, such as zeros, fit the mean with RBETEL instead.",
            DataWarning,
        )
    return fit
