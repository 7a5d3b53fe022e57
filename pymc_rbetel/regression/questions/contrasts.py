"""Tables of the coefficients, and of linear expressions in them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_rbetel import names
from pymc_rbetel.regression import display
from pymc_rbetel.regression.fitted import Fitted
from pymc_rbetel.regression.levels import stored
from pymc_rbetel.regression.levels.groupings import spread_names
from pymc_rbetel.regression.questions import expressions, ratios


def _names(fitted: Fitted) -> list[str]:
    return [*fitted.design.terms, *spread_names(fitted.design.groupings)]


def _draws(fitted: Fitted) -> np.ndarray:
    if not (groupings := fitted.design.groupings):
        return fitted.draws
    return np.dstack([fitted.draws, stored.spread_draws(fitted.idata, groupings)])


def _as_ratios(logs: np.ndarray, prob: float) -> np.ndarray:
    """Return the mean, the sd and the interval of each column's exponential.

    An intercept far from the data may overflow, and its figures are then infinite.
    """
    logs = logs.reshape(-1, logs.shape[-1])
    top = logs.max(axis=0)
    scaled = display.describe(np.exp(logs - top), prob)[["mean", "sd"]].to_numpy()
    with np.errstate(over="ignore", divide="ignore"):
        ends = np.quantile(logs, display.tails(prob), axis=0).T
        return np.exp(np.hstack([np.log(scaled) + top[:, None], ends]))


def summary(fitted: Fitted, prob: float, exponentiate: bool) -> pd.DataFrame:
    """Return the table of `Regression.summary`. The levels' spreads are never exponentiated."""
    table = display.summary(_draws(fitted), pd.Index(_names(fitted), name=names.TERM), prob)
    if exponentiate:
        logs = ratios.log_base(fitted.design) * fitted.draws
        table.iloc[: logs.shape[-1], :4] = _as_ratios(logs, prob)
    return table


def contrast(
    fitted: Fitted, texts: str | Sequence[str], prob: float, exponentiate: bool
) -> pd.DataFrame:
    """Return the table of `Regression.contrast`."""
    found, draws = expressions.read(texts, _names(fitted)), _draws(fitted)
    values = np.dstack([draws[..., x.places] @ x.weights + x.constant for x in found])
    table = display.summary(values, pd.Index([x.label for x in found], name="contrast"), prob)
    if exponentiate:
        table.iloc[:, :4] = _as_ratios(ratios.log_base(fitted.design) * values, prob)
    return table
