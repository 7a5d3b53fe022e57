"""The fitted value along one variable, averaged over some rows, and the data on the same scale."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rbetel.families import LINKS
from pymc_rbetel.regression import display
from pymc_rbetel.regression.fitted import Fitted
from pymc_rbetel.regression.prediction import error_variance
from pymc_rbetel.regression.questions.averages import Average, Predictor
from pymc_rbetel.regression.questions.columns import Moved
from pymc_rbetel.regression.questions.variables import Variable, Variables

_MOST_ROWS = 50_000  # in an average. A sample of these is off by about a pixel at most


class Scale(NamedTuple):
    """The response as it is drawn, each row's weight in an average, and the offset left in it."""

    label: str
    y: np.ndarray
    weights: np.ndarray
    offset: np.ndarray


def _scale(fitted: Fitted, variable: Variable) -> Scale:
    design = fitted.design
    rows, options, label = design.by_label, design.options, design.parts.response
    if options.trials is not None:
        label = f"{label} / {options.trials}"
    if options.offset not in (None, variable.name):
        none = np.zeros(len(rows.y))
        if options.family.in_units_of_y:
            return Scale(f"{label} - {options.offset}", rows.y - rows.offset, rows.weights, none)
        if options.family is LINKS["log"]:
            label, exposure = f"{label} / exp({options.offset})", np.exp(rows.offset)
            return Scale(label, rows.y / exposure, rows.weights * exposure, none)
    return Scale(label, rows.y, rows.weights, rows.offset)


class Curves:
    """Curves along one ``variable``."""

    def __init__(self, fitted: Fitted, variables: Variables, variable: Variable) -> None:
        self._fitted, self._moved = fitted, Moved(variables, variable, variable.keys)
        self.scale = _scale(fitted, variable)
        self._predictor = Predictor(fitted, self.scale.offset)
        self._absorbed = None
        if (effects := fitted.prepared.effects) is not None:
            self._absorbed = effects.at([x for x, _ in fitted.design.factors.values()])[0]

    def at(self, settings: pd.Series, rows: np.ndarray, prob: float, curves: int) -> pd.DataFrame:
        """Summarise the average over ``rows`` at each setting. The ``curves`` share the time."""
        weights, moved = self.scale.weights[rows] / self.scale.weights[rows].sum(), self._moved
        noise = weights @ weights
        if len(rows) > _MOST_ROWS:
            rows = np.random.default_rng(0).choice(rows, _MOST_ROWS, p=weights)
            weights = np.full(_MOST_ROWS, 1 / _MOST_ROWS)
        average = Average(self._predictor, rows, weights, moved.places, curves * len(settings))
        draws = np.column_stack([average.value(*x) for x in moved.at(settings, rows)])
        if self._absorbed is None:
            return display.describe(draws, prob)
        # Demeaning took out the rows' level, and its noise with it.
        beta = self._fitted.draws.reshape(len(draws), -1)
        means = weights @ self._absorbed[rows, : 1 + beta.shape[1]]
        draws += (means[0] - beta @ means[1:])[:, None]
        noise *= error_variance(self._fitted.prepared)
        return display.normal_table(draws.mean(axis=0), np.sqrt(draws.var(axis=0) + noise), prob)
