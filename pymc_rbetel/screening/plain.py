"""The screen that takes the good residuals to be normal."""

import numpy as np

from pymc_rbetel.estimation.mm import data_values, fit_mm, location_scale, positive_scale
from pymc_rbetel.exceptions import ScreenWarning, warn
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.inputs import arrays
from pymc_rbetel.screening.misfit import misfit


def screen(
    y: TensorLike, X: TensorLike | None = None, cutoff: float = 2.0, *, scale: float | None = None
) -> np.ndarray:
    """Return each row's prior log odds of being good, from a robust fit.

    With rᵢ the standardised residual from the median, or from `mm_regression` if X is
    given, they are (cutoff² − rᵢ²) / 2. This is our extension, not part of the paper. It
    assumes that the good residuals are normal with one variance. Otherwise it trims sound
    rows, and can bias every coefficient. `adaptive_screen` does not assume that.

    Parameters
    ----------
    y : array_like of shape (n,)
        The response.
    X : array_like of shape (n, p), optional
        The regressors, with their own intercept column. For instruments, use `adaptive_screen`.
    cutoff : float, default 2.0
        The residual, in robust standard deviations, at which the evidence is even.
    scale : float, optional
        The good errors' standard deviation, in place of its robust estimate. It is
        needed where that estimate is zero.

    Returns
    -------
    ndarray of shape (n,)
        The ``log_odds`` for `RBETEL` or `Inclusion`.

    Warns
    -----
    ScreenWarning
        If the residuals are plainly skewed, heteroscedastic or split in two, or y has a
        pile at a floor or a ceiling.
    """
    cutoff = arrays.as_positive(cutoff, "cutoff")
    if scale is not None:
        scale = arrays.as_positive(data_values(scale, "scale"), "scale")
    values = arrays.as_vector(data_values(y, "y"), "y")
    if X is None:
        residuals, scale = values - np.median(values), scale or location_scale(values)
    else:
        fit = fit_mm(y, X, scale)
        residuals, scale = fit.residuals, scale or positive_scale(y, fit)
    if cause := misfit(values, residuals):
        warn(
            f"rb.screen takes the good residuals to be normal with one variance, but {cause}. "
            "It may then drop sound rows or keep bad ones, and bias the fit. Use "
            "rb.adaptive_screen, which learns their shape.",
            ScreenWarning,
        )
    # The cap keeps the square finite; the odds are 0 long before it.
    return (cutoff**2 - np.minimum(np.abs(residuals) / scale, 1e150) ** 2) / 2
