"""What a pilot takes, and what it gives."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rbetel.estimation.rows import Rows
from pymc_rbetel.inputs import rank


def _independent(matrix: np.ndarray) -> np.ndarray:
    return np.delete(matrix, rank.collinear_columns(matrix), 1)


class Problem(NamedTuple):
    """A model's data, before any demeaning. A pilot ignores the rows' weights."""

    rows: Rows
    columns: np.ndarray  # the regressors, then the instruments that are not among them
    instrumented: bool
    factors: Sequence[np.ndarray]  # the absorbed ones, with their levels numbered from 0

    def where(self, chosen: np.ndarray) -> "Problem":
        """Return some of the rows, without the categories that they lack."""
        rows, columns = self.rows.where(chosen), self.columns[chosen]
        if not chosen.all():
            rows = rows._replace(X=_independent(rows.X), Z=_independent(rows.Z))
            columns = _independent(columns)
        factors = [pd.factorize(codes[chosen])[0] for codes in self.factors]
        return self._replace(rows=rows, columns=columns, factors=factors)


class Predictions(NamedTuple):
    """A model's robust fit. A row that is neither judged nor misplaced is kept."""

    y: np.ndarray
    fitted: np.ndarray
    judged: np.ndarray  # the rows for the mixture
    misplaced: np.ndarray  # the rows with a gross error in a regressor


class Passes(NamedTuple):
    """A fit that resists gross errors, and a sharper one for the rows that its verdict keeps."""

    first: Predictions
    refit: Callable[[np.ndarray], Predictions]


class Pilot(NamedTuple):
    """What the mixture needs of a robust fit. Each array has a value for every row."""

    fitted: np.ndarray
    stretch: np.ndarray  # a residual's standard deviation over that of a typical error
    informative: np.ndarray  # the rows whose residuals show the errors' shape
    exact: np.ndarray  # the rows that the fit meets exactly, which are ties of another kind
    misplaced: np.ndarray  # the rows with a gross error in a regressor
    columns: int
