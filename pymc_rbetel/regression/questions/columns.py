"""The columns of the linear predictor that some factors enter, after a variable has changed."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas as pd

from pymc_rbetel.regression.formula import values
from pymc_rbetel.regression.formula.evaluation import Purpose
from pymc_rbetel.regression.formula.syntax import keys_in
from pymc_rbetel.regression.formula.values import Value
from pymc_rbetel.regression.new_rows import recoded
from pymc_rbetel.regression.questions.slopes import slopes
from pymc_rbetel.regression.questions.variables import Variable, Variables

_CELLS = 4_000_000  # rows times columns at a time, which bounds the memory


class Moved:
    """The columns that move with a ``variable`` through the factors with ``keys``.

    Attributes
    ----------
    places : ndarray
        Their places among the regressors, then the columns of the bars, and last the offset.
    """

    def __init__(self, variables: Variables, variable: Variable, keys: Collection[str]) -> None:
        self._variables, self._variable, self._keys = variables, variable, keys
        design, self._terms, places, start = variables.design, [], [], 0
        for coding in design.codings:
            terms = {x: own for x, own in coding.by_term.items() if set(keys_in([x])) & set(keys)}
            names = [name for own in terms.values() for name in own]
            places += list(start + coding.fitted.columns.get_indexer(names))
            self._terms += [(coding, list(terms))] * bool(terms)
            start += coding.fitted.shape[1]
        self._needed = keys_in(x for _, terms in self._terms for x in terms)
        self.is_offset = variable.name == design.options.offset
        self.places = np.array(places + [start] * self.is_offset, int)

    def _matrix(self, new: pd.Series, rows: np.ndarray, purpose: Purpose) -> np.ndarray:
        """Return the columns in ``rows``. They are NaN where a factor has no value."""
        variables, n = self._variables, len(rows)
        factors: Mapping[str, Value] = {
            key: variables.unchanged(key, rows) for key in self._needed if key not in self._keys
        } | variables.changed(self._variable, new, self._keys, rows, purpose)
        factors, known = recoded(variables.design, factors, n, strict=False)
        parts = [coding.matrix(factors, n, terms) for coding, terms in self._terms]
        matrix = np.column_stack([*parts, *[new.to_numpy()] * self.is_offset]).astype(float)
        matrix[~known | values.missing([matrix], n)] = np.nan
        return matrix

    def _cells(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return one row of each set whose columns agree at any value, and each row's set."""
        codes = self._variables.alike(self._needed, self._variable, rows)
        return rows[np.unique(codes, return_index=True)[1]], codes

    def at(self, settings: pd.Series, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, for each of the variable's ``settings``, the places and values of the columns.

        Those that are 0 in every row are left out, as most dummies are.
        """
        first, cell = self._cells(rows)
        size = max(_CELLS // (len(first) * len(self.places)), 1)
        for start in range(0, len(settings), size):
            own = settings.iloc[start : start + size]
            matrix = self._matrix(own.repeat(len(first)), np.tile(first, len(own)), Purpose.PREDICT)
            for block in np.split(matrix, len(own)):
                used = (block != 0).any(axis=0)
                yield self.places[used], block[:, used][cell]

    def slopes(self, rows: np.ndarray) -> np.ndarray:
        """Return each column's derivative by the variable."""
        variable = self._variable

        def among(own: np.ndarray) -> np.ndarray:
            return slopes(
                lambda x, at: self._matrix(pd.Series(x), own[at], Purpose.SALVAGE),
                variable.numbers[own],
                variable.distinct,
            )

        pieces = np.array_split(rows, -(-len(rows) * len(self.places) // _CELLS))
        return np.vstack([among(own) for own in pieces])
