"""The factors of a formula: their values in the fitted rows, and in rows to predict."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rbetel.regression import frame
from pymc_rbetel.regression.formula import matrices, planning, steps, values
from pymc_rbetel.regression.formula.dependence import Failed
from pymc_rbetel.regression.formula.evaluation import Evaluation, Purpose
from pymc_rbetel.regression.formula.syntax import Syntax, keys_in
from pymc_rbetel.regression.formula.units import Panel
from pymc_rbetel.regression.formula.values import Value


class Evaluated(NamedTuple):
    """The rows, as positions, in which every factor has a value, and those values by key."""

    rows: np.ndarray
    factors: dict[str, Value]
    undefined: dict[str, np.ndarray]  # the rows without one, by the label of the factor


class Factors:
    """A formula's factors, which learn from the ``usable`` rows of ``columns``.

    Lags reach the other rows too, and a mean beneath a lag takes all that are ``weighted``.
    """

    def __init__(
        self,
        syntax: Syntax,
        columns: pd.DataFrame,
        usable: np.ndarray,
        weighted: np.ndarray,
        panel: Panel,
    ) -> None:
        self._syntax, self._regressors = syntax, keys_in(syntax.predictors)
        keys = list(
            dict.fromkeys([syntax.response, *keys_in(syntax.predictors + syntax.instruments)])
        )
        self._whole = {name for key in keys for name in syntax.factors[key].levels}
        names = dict.fromkeys(x for key in keys for x in syntax.factors[key].columns.values())
        own = {name: frame.of_one_kind(columns[name], usable) for name in names}
        self._columns = pd.DataFrame(own, index=columns.index)
        self._all = Evaluation(
            self._columns, np.arange(len(columns)), Purpose.FIT, panel=panel, count=weighted
        )
        self._steps = {key: self._plan(key, usable) for key in keys}
        self._usable = np.flatnonzero(usable)

    def fit(self) -> Evaluated:
        """Learn from the usable rows that have every value, and return those."""
        first = self._evaluate(self._all.on(self._usable), self._steps)
        if not (first.undefined and len(first.rows)):
            return first
        # The rows without a value must not teach the transforms either.
        second = self._evaluate(self._all.on(first.rows), self._steps)
        if second.undefined:  # as np.log(x - x.min()) would lose a row in every pass
            second = self._evaluate(self._all.on(self._usable), self._steps)
        return second._replace(undefined=first.undefined)

    def _plan(self, key: str, usable: np.ndarray) -> steps.Step | steps.Column:
        factor = self._syntax.factors[key]
        try:
            return planning.plan(factor, self._columns, usable, self._whole)
        except Failed as error:
            if factor.hint:
                raise Failed(f"{str(error).rstrip('.')}. {factor.hint}") from error
            for name in factor.columns.values():
                frame.refuse_numbers_as_text(self._columns[name][usable])
            raise

    def _evaluate(self, evaluation: Evaluation, keys: Iterable[str]) -> Evaluated:
        found = {key: evaluation.value(self._steps[key]) for key in keys}
        gaps = {
            key: values.missing([x], evaluation.n) | evaluation.unknown(self._steps[key])
            for key, x in found.items()
        }
        kept = np.flatnonzero(~np.any([np.zeros(evaluation.n, bool), *gaps.values()], axis=0))
        return Evaluated(
            evaluation.rows[kept],
            {key: matrices.tidy(values.take(x, kept)) for key, x in found.items()},
            {self._syntax.label(k): evaluation.rows[gap] for k, gap in gaps.items() if gap.any()},
        )

    def _in_row(self) -> list[steps.Step | steps.Column]:
        return [x for key in self._regressors for x in steps.in_row(self._steps[key])]

    @property
    def columns(self) -> pd.DataFrame:
        """The frame's columns that the formula reads, in all of its rows."""
        return self._columns

    def own_columns(self) -> list[str]:
        """Return the columns that the regressors need in a row itself, and not only as lags."""
        return list(dict.fromkeys(x.name for x in self._in_row() if isinstance(x, steps.Column)))

    def needs_unit(self) -> bool:
        """Tell whether the regressors have a lag that does not name its own unit."""
        todo = [self._steps[key] for key in self._regressors]
        while todo:
            if isinstance(step := todo.pop(), steps.Step):
                if step.in_sequence and step.unit is None:
                    return True
                todo += step.inputs.values()
        return False

    def root(self, key: str) -> steps.Step | steps.Column:
        """Return a factor's last step."""
        return self._steps[key]

    def as_fitted(self, rows: np.ndarray) -> Evaluation:
        """Return the evaluation of some rows of the fitted frame, which learns nothing new."""
        return self._all.on(rows, Purpose.PREDICT)

    def among_fitted(self, rows: np.ndarray) -> Evaluated:
        """Return the regressors' factors in other rows of the fitted frame, where they exist."""
        rows = rows[
            ~values.missing([self._columns[x].take(rows) for x in self.own_columns()], len(rows))
        ]
        return self._evaluate(self._all.on(rows, Purpose.SALVAGE), self._regressors)

    def read(self, columns: pd.DataFrame, names: Iterable[str], panel: Panel) -> Evaluation:
        """Return the evaluation of a new frame, whose columns take the fitted ones' types."""
        own = {
            name: _like(columns[name], self._columns[name], name in self._whole) for name in names
        }
        rows = np.arange(len(columns))
        return Evaluation(
            pd.DataFrame(own, index=columns.index), rows, Purpose.PREDICT, panel=panel
        )

    def with_lags(self, new: Evaluation) -> np.ndarray:
        """Return the rows of a new frame that it holds every lag of."""
        lags = [new.value(x) for x in self._in_row() if isinstance(x, steps.Step) and x.in_sequence]
        return np.flatnonzero(~values.missing(lags, new.n, infinite=False))

    def among_new(self, new: Evaluation, rows: np.ndarray) -> Evaluated:
        """Return the regressors' factors in some rows of a new frame."""
        return self._evaluate(new.on(rows), self._regressors)


def _like(column: pd.Series, fitted: pd.Series, whole: bool) -> pd.Series:
    """Return a column to predict from, in the type of the fitted one."""
    kind, gaps = frame.kind_of(fitted), column.isna().to_numpy()
    if kind == "date":
        return frame.like_times(column, fitted)
    if kind in ("text", "category"):
        known = fitted.cat.categories if kind == "category" else pd.Index(fitted.dropna().unique())
        at = np.full(len(column), -1)
        at[~gaps] = frame.require_levels(f"Column {column.name!r}", column[~gaps], known)
        own = pd.Categorical.from_codes(
            at, dtype=fitted.dtype if kind == "category" else pd.CategoricalDtype(known)
        )
        return pd.Series(own, name=column.name).astype(fitted.dtype)
    numbers = pd.Series(frame.numbers(column, "a regressor"), name=column.name)
    if kind == "boolean" and numbers[~gaps].isin([0, 1]).all():
        return numbers.astype("boolean")
    if whole and pd.api.types.infer_dtype(fitted) == "integer" and (numbers[~gaps] % 1 == 0).all():
        exact = pd.api.types.infer_dtype(column) == "integer"  # long ids do not survive as floats
        return (column if exact else numbers).astype("Int64")
    return numbers
