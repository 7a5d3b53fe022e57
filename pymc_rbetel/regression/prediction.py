"""The fitted mean or quantile of some rows."""

import numpy as np
import pandas as pd

from pymc_rbetel.regression import display, preparation
from pymc_rbetel.regression.fitted import Fitted
from pymc_rbetel.regression.frame import Frame
from pymc_rbetel.regression.levels.results import Predictor
from pymc_rbetel.regression.new_rows import NewRows, new_rows, used_rows

_CELLS = 2_000_000  # draws times rows at a time, which bounds the memory


def error_variance(prepared: preparation.Prepared) -> float:
    """Return the variance of a kept row's error, beside absorbed effects."""
    assert prepared.effects is not None
    weights, leverage = prepared.kept.weights, prepared.effects.leverage
    return float(weights @ prepared.fit.errors**2 / (weights @ (1 - np.minimum(leverage, 1))))


def _table(fitted: Fitted, rows: NewRows, new: bool, prob: float) -> pd.DataFrame:
    design, effects = fitted.design, fitted.prepared.effects
    draws = fitted.draws.reshape(-1, len(design.terms))
    index, X, offset, levels = rows
    X, Z = np.hsplit(X, [len(design.terms)])
    if effects is not None:
        own, noise = effects.at(levels)
        if new and len(levels) > 1:
            preparation.require_linked(design, effects, levels, index)
            noise = noise + effects.linking_noise(levels)
        X, offset = X - own[:, 1 : 1 + X.shape[1]], offset + own[:, 0]
    mean, size = design.options.family.mean, max(_CELLS // len(draws), 1)
    varying = Predictor(fitted.idata, design.groupings) if design.groupings else None

    def described(k: slice) -> pd.DataFrame:
        eta = draws @ X[k].T + offset[k]
        if varying is not None:
            eta += varying(Z[k], [codes[k] for codes in levels])
        return display.describe(mean(eta), prob)

    table = pd.concat(described(slice(k, k + size)) for k in range(0, len(X), size))
    if effects is not None:
        variance = table["sd"].to_numpy() ** 2 + noise * error_variance(fitted.prepared)
        table = display.normal_table(table["mean"].to_numpy(), np.sqrt(variance), prob)
    return table.set_axis(index)


def predict(fitted: Fitted, new_data: Frame | None, prob: float) -> pd.DataFrame:
    """Return the table of `Regression.predict`."""
    return _table(fitted, new_rows(fitted.design, new_data), new_data is not None, prob)


def of_used_rows(fitted: Fitted, rows: np.ndarray) -> np.ndarray:
    """Return the posterior means for some of the fitted rows. A wild one's may be infinite."""
    if not len(rows):
        return np.zeros(0)
    with np.errstate(over="ignore", invalid="ignore"):
        return _table(fitted, used_rows(fitted.design, rows), False, 0.5)["mean"].to_numpy()
