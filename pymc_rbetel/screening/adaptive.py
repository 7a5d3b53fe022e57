"""The screen that learns the shape of the good residuals, for users' arrays."""

import numpy as np

from pymc_rbetel.estimation.mm import data_values, read_design
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.inputs import arrays
from pymc_rbetel.screening import stages
from pymc_rbetel.screening.reasons import Screened
from pymc_rbetel.screening.report import ScreenReport


def _screen(
    y: TensorLike,
    X: TensorLike | None,
    Z: TensorLike | None,
    fitted: TensorLike | None,
    asked: bool = True,
) -> tuple[ScreenReport, np.ndarray]:
    """Check the user's data, and run the stages."""
    if fitted is not None and (X is not None or Z is not None):
        raise ValueError(
            "fitted= takes the place of the screen's own fit on X and Z. Pass either X (and Z), "
            "or fitted."
        )
    if Z is not None and X is None:
        raise ValueError("Z needs X. Pass the regressors as X, and the instruments as Z.")
    named = {"y": y, "X": X, "Z": Z, "fitted": fitted}
    data = {k: data_values(v, k) for k, v in named.items() if k == "y" or v is not None}
    response = arrays.as_vector(data["y"], "y")
    designs = [read_design(data["y"], data[k], k) for k in ("X", "Z") if k in data]
    predictions = None if fitted is None else arrays.as_vector(data["fitted"], "fitted")
    arrays.require_same_rows(**data)
    columns = np.hstack([np.empty((len(response), 0)), *designs])
    return stages.run(response, columns, predictions, asked)


def routine_screen(
    y: TensorLike,
    X: TensorLike | None = None,
    *,
    Z: TensorLike | None = None,
    fitted: TensorLike | None = None,
) -> Screened:
    """Run `adaptive_screen` for a front end, which screens whether or not there is a need."""
    report, reasons = _screen(y, X, Z, fitted, asked=False)
    return Screened(report.log_odds, reasons)


def adaptive_screen(
    y: TensorLike,
    X: TensorLike | None = None,
    *,
    Z: TensorLike | None = None,
    fitted: TensorLike | None = None,
) -> np.ndarray:
    """Return each row's prior log odds of being good, whatever the good errors' shape.

    It learns the bulk of the residuals from a robust fit, which may be skewed, heavy-tailed
    or heteroscedastic, and doubts only the rows that this bulk cannot explain. Ties at a
    floor or a ceiling are kept. Codes for missing values and gross errors in a regressor are
    doubted. The same rows give the same result, in any order and any units. This is our
    extension, not part of the paper.

    Parameters
    ----------
    y : array_like of shape (n,)
        The response.
    X : array_like of shape (n, p), optional
        The regressors. The screen's own fit always has an intercept.
    Z : array_like of shape (n, d), optional
        The instruments. y is then fitted on the columns of X and Z together.
    fitted : array_like of shape (n,), optional
        For any other model, the predictions of your own robust fit, in place of X and Z.

    Returns
    -------
    ndarray of shape (n,)
        The ``log_odds`` for `RBETEL` or `Inclusion`.

    Raises
    ------
    ValueError
        If the data are not finite numbers, X or Z is collinear, or the rows are too few.
    RuntimeError
        If no mixture converges.

    Warns
    -----
    ScreenWarning
        If y is too discrete to learn a shape from, or a large share of the rows lies apart.
        If rows are doubted for a regressor that may only have a long tail.

    See Also
    --------
    screen_report : The same log odds, with what was learned and a plot.
    """
    return _screen(y, X, Z, fitted)[0].log_odds


def screen_report(
    y: TensorLike,
    X: TensorLike | None = None,
    *,
    Z: TensorLike | None = None,
    fitted: TensorLike | None = None,
) -> ScreenReport:
    """Run `adaptive_screen`, with the same arguments, and keep what it learned.

    Returns
    -------
    ScreenReport
        Print it, plot it, or pass its ``log_odds`` to `RBETEL`.
    """
    return _screen(y, X, Z, fitted)[0]
