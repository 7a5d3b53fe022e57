"""The screen that learns the shape of the good residuals."""

import numpy as np
from scipy import special

from pymc_rbetel.estimation.mm import data_values, read_design
from pymc_rbetel.estimation.scales import spread
from pymc_rbetel.exceptions import ScreenWarning, warn
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.inputs import arrays
from pymc_rbetel.screening import pilot, ties
from pymc_rbetel.screening.long_tails import warn_of_long_tails
from pymc_rbetel.screening.report import Findings, ScreenReport
from pymc_rbetel.screening.verdict import judge

_SPARE_ROWS = 7  # beyond the pilot's coefficients, to learn a shape from
_LUMPY = 0.1  # the share of one value of y that rules out normal errors
SURE = 25.0  # the log odds of a verdict that needs no mixture
_FAR = 30.0  # in units of the spread of y, where there is no shape to go by


def _read(
    y: TensorLike, X: TensorLike | None, Z: TensorLike | None, fitted: TensorLike | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return y, the columns of X and Z together, and the user's predictions."""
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
    return response, np.hstack([np.empty((len(response), 0)), *designs]), predictions


def _orientation(y: np.ndarray, columns: np.ndarray) -> float:
    """Return a sign that flips with y, so that y and −y take the very same path."""
    bounded = np.arctan(y)
    for weights in (1.0, *np.arctan(columns.T)):
        if abs(lean := np.mean(bounded * weights)) > 1e-9:
            return float(np.sign(lean))
    return 1.0


def _examine(y: np.ndarray, design: np.ndarray, predictions: np.ndarray | None) -> Findings:
    """Judge rows that are in standard units and in a standard order."""
    rounded = np.round(y, 9)
    piles = ties.explained(rounded, ties.find_piles(rounded), design)
    usable = ~np.any(piles, axis=0)
    line = verdict = None
    if usable.sum() >= _SPARE_ROWS + design.shape[1] and len(np.unique(rounded[usable])) > 2:
        untied = y.copy()
        untied[usable] += ties.jitter(rounded[usable], spread(y))
        if predictions is not None:
            line = pilot.given(y, predictions, usable)
        elif design.shape[1] > 1:
            line = pilot.regress(y, untied, design, usable)
        else:
            line = pilot.constant(usable)
        most = int(np.unique(rounded[~piles.coded], return_counts=True)[1].max())
        if len(np.unique(np.round(untied - line.fitted, 12)[line.informative])) >= _SPARE_ROWS:
            verdict = judge(y, untied, line, lumpy=most >= _LUMPY * len(y) + 3)

    if line is None or verdict is None:
        kept, misplaced, shown = piles.bound | piles.inner, np.zeros(len(y), bool), usable
        odds = np.where(np.abs(y) > _FAR * spread(y[~piles.coded]), -SURE, SURE)
    else:
        # The mixture saw no pile, so it cannot judge one. A floor may lie any distance
        # from the fit, but a value amid the others may not.
        kept = ties.censored(rounded, piles.bound, line.fitted, line.informative) | line.exact
        kept |= piles.inner & (np.abs(verdict.residuals) < 6)
        odds, misplaced, shown = verdict.odds, line.misplaced, line.informative
    odds = np.where(kept, SURE, odds)
    odds = np.where(piles.coded | misplaced, np.minimum(odds, -SURE), odds)
    return Findings(odds, verdict, shown, kept & ~misplaced, piles.coded, misplaced)


def _report(y: np.ndarray, columns: np.ndarray, predictions: np.ndarray | None) -> ScreenReport:
    """Screen checked arrays, and warn of what the user should look at."""
    n, design = len(y), pilot.standardise(columns)
    if n < (needed := _SPARE_ROWS + design.shape[1]):
        raise ValueError(
            f"{n} rows are too few to learn the errors' shape from; this model needs {needed}. "
            "Use rb.screen, which takes the errors to be normal, or keep all rows with BETEL "
            "(robust=False)."
        )
    centre, unit = np.median(y), spread(y)
    if unit == 0:
        raise ValueError("y is one value in every row, so there is nothing to screen. Check y.")
    keys = design[:, 1:] if predictions is None else np.abs(predictions - centre)[:, None] / unit
    unit *= _orientation((y - centre) / unit, keys)
    y = np.clip((y - centre) / unit, -1e60, 1e60)
    if predictions is None:
        order = np.lexsort((y, *design.T[:0:-1]))
    else:
        predictions = np.clip((predictions - centre) / unit, -1e60, 1e60)
        order = np.lexsort((y, predictions))
        predictions = predictions[order]
    y, design = y[order], design[order]
    findings = _examine(y, design, predictions)

    # The model's v supplies the shares again, so take them out.
    doubted = special.expit(-findings.odds).sum()
    log_odds = np.empty(n)
    log_odds[order] = findings.odds - np.log((n - doubted + 2) / (doubted + 1))
    if concern := findings.concern():
        warn(concern, ScreenWarning)
    warn_of_long_tails(columns, findings.misplaced[np.argsort(order)])
    return ScreenReport(log_odds, findings, float(np.sign(unit)))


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
    return _report(*_read(y, X, Z, fitted)).log_odds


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
    return _report(*_read(y, X, Z, fitted))
