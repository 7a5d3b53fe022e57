"""Evaluate the steps of factors on some rows of a frame."""

import contextlib
from collections.abc import Mapping
from enum import Enum, auto

import numpy as np
import pandas as pd

from pymc_rbetel.regression import frame
from pymc_rbetel.regression.formula import dependence, values
from pymc_rbetel.regression.formula.dependence import Failed, Reach
from pymc_rbetel.regression.formula.steps import Column, Step, sequences
from pymc_rbetel.regression.formula.units import Panel
from pymc_rbetel.regression.formula.values import Value


class Purpose(Enum):
    """Why rows are evaluated."""

    TRIAL = auto()  # to see what the code does
    FIT = auto()  # the steps learn from them
    PREDICT = auto()
    SALVAGE = auto()  # to predict, with a missing value wherever the code fails


class Unpredictable(ValueError):
    """A factor has no value for a row apart from the fitted ones."""


def _unpredictable(step: Step) -> Unpredictable:
    return Unpredictable(
        f"The term {step.label!r} cannot be computed for new rows, as a row's value depends on "
        "the other rows. Write center(x) or scale(x), which keep the fitted rows' mean and sd, or "
        "give fixed limits, as in pd.cut(x, [0, 1, 5]). Or else compute it as a column of both "
        "frames, and fit again."
    )


def _where_possible(step: Step, inputs: Mapping[str, Value], rows: np.ndarray) -> list[tuple]:
    """Return the stretches of ``rows`` that a step does not fail on, each with its value."""
    if (value := dependence.on_rows(step, inputs, rows)) is not None:
        return [(rows, value)]
    halves = np.array_split(rows, 2) if len(rows) > 1 else []
    return [x for half in halves for x in _where_possible(step, inputs, half)]


def _gathered(pieces: list[tuple], n: int) -> Value:
    """Put the values for several sets of rows in their places among ``n``."""
    if not pieces:
        return pd.Series(np.full(n, np.nan))
    rows, places = np.concatenate([rows for rows, _ in pieces]), np.full(n, -1)
    places[rows] = np.arange(len(rows))
    return values.take(values.join([value for _, value in pieces]), places)


class Evaluation:
    """The values of steps in the ``rows`` of ``columns``, which are positions.

    A lag looks at every row as it stands, so it comes from the evaluation ``whole``. That one
    has the ``panel``, and is told which rows ``count`` in a mean or a transform beneath a lag.
    """

    def __init__(
        self,
        columns: pd.DataFrame,
        rows: np.ndarray,
        purpose: Purpose,
        whole: "Evaluation | None" = None,
        panel: Panel | None = None,
        count: np.ndarray | None = None,
    ) -> None:
        self.columns, self.rows, self.n, self.purpose = columns, rows, len(rows), purpose
        self._whole, self._panel = whole, panel
        self._count = np.ones(self.n, bool) if count is None else count
        self._known: dict[Step | Column, Value] = {}
        self._learns = purpose in (Purpose.TRIAL, Purpose.FIT)

    def on(self, rows: np.ndarray, purpose: Purpose | None = None) -> "Evaluation":
        """Return the evaluation of some rows, which takes its lags from this one."""
        return Evaluation(self.columns, rows, purpose or self.purpose, self)

    def value(self, node: Step | Column) -> Value:
        """Return a value for each row."""
        if node not in self._known:
            own = self._column(node, self.rows) if isinstance(node, Column) else self._step(node)
            self._known[node] = own
        return self._known[node]

    def unknown(self, node: Step | Column) -> np.ndarray:
        """Tell in which rows the value rests on comparing a missing lag, which gives False."""
        gaps = np.zeros(self.n, bool)
        if isinstance(node, Step) and not node.in_sequence:
            for source in node.inputs.values():
                gaps |= self.unknown(source)
                if node.compares and (self._whole is None or sequences(source)):
                    gaps |= values.missing([self.value(source)], self.n, infinite=False)
        return gaps

    def inputs(self, step: Step, chosen: np.ndarray | None = None) -> dict[str, Value]:
        """Return copies of a step's inputs in the ``chosen`` rows, and ready its statistics."""
        for statistic in step.statistics.values() if self._learns else ():
            self.value(statistic)
        at = np.arange(self.n) if chosen is None else np.flatnonzero(chosen)
        # A column of booleans or of whole numbers regains its type once its gaps are gone.
        return {
            name: self._column(x, self.rows[at])
            if isinstance(x, Column) and len(at) < self.n
            else values.take(self.value(x), at)
            for name, x in step.inputs.items()
        }

    def complete(self, step: Step) -> np.ndarray:
        """Tell in which rows a step has all of its inputs."""
        return ~values.missing([self.value(x) for x in step.inputs.values()], self.n)

    def _column(self, column: Column, rows: np.ndarray) -> pd.Series:
        own = frame.plain(self.columns[column.name].take(rows).reset_index(drop=True), column.whole)
        return frame.as_times(own) if column.as_times else own

    def _step(self, step: Step) -> Value:
        if step.in_sequence:
            return self._in_sequence(step)
        complete = self.complete(step)
        if step.reach is Reach.STATISTIC:
            step.learned = step.raw(self.inputs(step, complete & self._count))
            return step.learned
        if step.reach is Reach.SAMPLE:
            if not self._learns:
                raise _unpredictable(step)
            return self._apply(step, complete | step.fills)
        if step.reach is Reach.TRANSFORM:
            if self._learns:
                step.learned = {}
                self._apply(step, complete & self._count)
            # The rows that do not count may lie outside a spline's range.
            return self._apply(step, complete, salvage=not self._count.all())
        return self._by_row(step, complete)

    def _by_row(self, step: Step, complete: np.ndarray) -> Value:
        if complete.all() or self.purpose is Purpose.TRIAL:
            return self._apply(step, complete)
        if self.purpose is Purpose.FIT and not step.elementwise:
            # Some code looks at other rows only to fill gaps.
            reach = dependence.reach_of(step, self.inputs(step), self.n)
            if reach is not Reach.ROW and self._fills(step, complete):
                step.reach, step.fills = reach, True
                return self._step(step)
        with contextlib.suppress(Failed):
            return self._run(step, self.inputs(step), self.n)
        return self._apply(step, complete)

    def _fills(self, step: Step, complete: np.ndarray) -> bool:
        value = dependence.on_rows(step, self.inputs(step), np.arange(self.n))
        return value is not None and not values.missing([value], self.n)[~complete].all()

    def _apply(self, step: Step, chosen: np.ndarray, salvage: bool = False) -> Value:
        """Run a step on the ``chosen`` rows, and leave the others missing."""
        if not chosen.any():
            return _gathered([], self.n)
        try:
            value = self._run(step, self.inputs(step, chosen), int(chosen.sum()))
        except Failed:
            if not (salvage or self.purpose is Purpose.SALVAGE):
                raise
            inputs, rows = self.inputs(step, chosen), np.arange(int(chosen.sum()))
            value = _gathered(_where_possible(step, inputs, rows), len(rows))
        return values.spread(value, chosen)

    def _run(self, step: Step, inputs: dict[str, Value], n: int) -> Value:
        if step.reach is not Reach.ROW or step.elementwise:
            return step(inputs, n)
        if self._learns:
            every = np.arange(n)
            value = step({name: values.take(x, every) for name, x in inputs.items()}, n)
            step.learned = inputs, value, n
            return value
        # Beside the fitted rows, new ones get the same levels and columns. Any dependence on
        # other rows that the fitted ones did not bring out shows here too.
        fitted, known, m = step.learned
        both = step({name: values.join([fitted[name], x]) for name, x in inputs.items()}, m + n)
        value = values.take(both, np.arange(m, m + n))
        alone = dependence.on_rows(step, inputs, np.arange(n))
        same = values.equal(values.take(both, np.arange(m)), known).all()
        if alone is not None and values.columns_of(alone).keys() == values.columns_of(both).keys():
            same &= values.equal(values.join([known, alone]), both).all()
        if not same:
            raise _unpredictable(step)
        return value

    def _in_sequence(self, step: Step) -> Value:
        if self._whole is not None:
            return values.take(self._whole.value(step), self.rows)
        if self._panel is None:
            return self._apply(step, self.complete(step))
        if step.reach is Reach.RUN and not self._learns:
            raise _unpredictable(step)
        inputs = self.inputs(step)
        for name, source in step.inputs.items():
            if (gaps := self.unknown(source)).any():
                inputs[name] = values.take(inputs[name], np.where(gaps, -1, np.arange(self.n)))
        if step.reach is Reach.RUN and dependence.only_counts(step, inputs, self.n):
            return step(inputs, self.n)
        if self._learns:
            step.unit = dependence.own_unit(step, inputs, self.n)
        if step.unit is not None:
            self._panel.require_order(step.label, values.codes([inputs[step.unit]], self.n))
            return step(inputs, self.n)
        units = self._panel.units(step.label)
        self._panel.require_order(step.label, units)
        return step(inputs, self.n) if units is None else _within(step, inputs, units)


def _within(step: Step, inputs: Mapping[str, Value], units: np.ndarray) -> Value:
    """Run a step on each unit's rows by themselves."""
    n = len(units)
    by_unit = pd.Series(np.arange(n)).groupby(np.where(units < 0, np.nan, units))
    if (shift := dependence.shift_of(step, inputs, n)) is not None:
        (value,) = inputs.values()
        return values.take(value, by_unit.shift(shift).fillna(-1).to_numpy(int))
    step({name: values.take(x, np.arange(n)) for name, x in inputs.items()}, n)  # errors show here
    # A unit may be too short for the code, and then has no values.
    each = ((rows, dependence.on_rows(step, inputs, rows)) for rows in by_unit.indices.values())
    return _gathered([(rows, value) for rows, value in each if value is not None], n)
