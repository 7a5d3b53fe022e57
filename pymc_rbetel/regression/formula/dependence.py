"""Find out which other rows a piece of code looks at, by running it on parts of the data.

Its name cannot tell, as it may be the user's own function.
"""

import warnings
from collections.abc import Callable, Mapping
from enum import Enum, auto
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymc_rbetel.regression.formula import values
from pymc_rbetel.regression.formula.values import Value

# Code, as a function of named values with a given number of rows.
Function: TypeAlias = Callable[[Mapping[str, Value], int], Value]


class Failed(ValueError):
    """A formula's code raised an error."""


class Reach(Enum):
    """What a row's value depends on."""

    ROW = auto()  # that row alone
    WINDOW = auto()  # its neighbours, without which it is missing: a lag, a moving average
    RUN = auto()  # its place in the sequence, in any other way: a cumulative sum
    SAMPLE = auto()  # the other rows in any order: a rank, a z-score
    TRANSFORM = auto()  # what one of formulaic's stateful transforms has learned
    STATISTIC = auto()  # it has no rows, but sums them up: a mean


def on_rows(function: Function, inputs: Mapping[str, Value], rows: np.ndarray) -> Value | None:
    """Return what a function gives for some rows alone, or None if it fails."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return function({name: values.take(x, rows) for name, x in inputs.items()}, len(rows))
    except Failed:
        return None


def _agree(part: Value | None, whole: Value, rows: np.ndarray) -> bool:
    return part is not None and bool(values.equal(part, values.take(whole, rows)).all())


def _stands_alone(function: Function, inputs: Mapping[str, Value], n: int, whole: Value) -> bool:
    """Tell whether the rows keep their values in other company: low, high, or none."""
    subsets = [np.arange(n // 2), *(np.array([k]) for k in (0, n // 2, n - 1))]
    for column in (x for value in inputs.values() for x in values.columns_of(value).values()):
        numbers = pd.api.types.is_numeric_dtype(column)
        order = np.argsort(column.to_numpy(float) if numbers else values.codes([column], n))
        subsets += [order[: n // 2], order[n // 2 :], order[:1], order[-1:]]
    # Code may fail on a few rows for other reasons, as when it asks for a level that they lack.
    tried = [(rows, x) for rows in subsets if (x := on_rows(function, inputs, rows)) is not None]
    return bool(tried) and all(_agree(part, whole, rows) for rows, part in tried)


def _in_a_window(function: Function, inputs: Mapping[str, Value], n: int, whole: Value) -> bool:
    """Tell whether each stretch of rows gives the same values, or none."""
    stretches = [(1, n), (n // 4, n // 2), (n // 2, n - 1), (3 * n // 4, n)]
    for value in inputs.values():
        # A running total of a rare event shows only in a stretch that starts after one.
        codes = values.codes([value], n)
        rarest = int(np.argmin(np.bincount(codes)[codes]))
        stretches += [(rarest + 1, n)] * (rarest + 1 < n)
    for start, stop in stretches:
        if (part := on_rows(function, inputs, rows := np.arange(start, stop))) is None:
            if start == 1:
                return False
            continue
        agree = values.equal(part, values.take(whole, rows))
        if not (agree | values.missing([part], len(rows), infinite=False)).all():
            return False
    return True


def reach_of(function: Function, inputs: Mapping[str, Value], n: int) -> Reach:
    """Return what the values of a function of ``n`` rows depend on."""
    every, order = np.arange(n), np.random.default_rng(0).permutation(n)
    if n < 2 or (whole := on_rows(function, inputs, every)) is None:
        return Reach.ROW
    if _agree(shuffled := on_rows(function, inputs, order), whole, order):
        return Reach.ROW if _stands_alone(function, inputs, n, whole) else Reach.SAMPLE
    if shuffled is None:
        return Reach.RUN
    if not _agree(on_rows(function, inputs, every), whole, every):  # it draws random numbers
        return Reach.SAMPLE
    # In sorted data a rank could pass for a count, so the rest is asked of the shuffled rows.
    mixed = {name: values.take(x, order) for name, x in inputs.items()}
    if _in_a_window(function, mixed, n, shuffled) and _in_a_window(function, inputs, n, whole):
        return Reach.WINDOW
    given = values.codes(list(mixed.values()), n)
    if 0 < given.max() == values.codes([given, shuffled], n).max() < n // 2:
        return Reach.SAMPLE  # it numbers the levels as they appear
    if (start := on_rows(function, mixed, every[: n // 2])) is None:
        return Reach.SAMPLE
    if _agree(start, shuffled, every[: n // 2]):
        return Reach.RUN
    # If the same inputs get the same set of values, the order only broke ties.
    pairs = values.codes(
        [np.r_[given[np.argsort(order)], given], values.join([whole, shuffled])], 2 * n
    )
    return Reach.SAMPLE if np.array_equal(np.sort(pairs[:n]), np.sort(pairs[n:])) else Reach.RUN


def own_unit(function: Function, inputs: Mapping[str, Value], n: int) -> str | None:
    """Return the input within whose labels the code stays, as ``x.groupby(firm).shift()`` does."""
    whole = on_rows(function, inputs, np.arange(n))
    for name, value in inputs.items():
        units = values.codes([value], n)
        if whole is not None and 0 < units.max() < n - 1:
            order = np.argsort(-units, kind="stable")
            if _agree(on_rows(function, inputs, order), whole, order):
                return name
    return None


def only_counts(function: Function, inputs: Mapping[str, Value], n: int) -> bool:
    """Tell whether the code counts the rows and takes no values, as ``np.arange(len(x))`` does."""
    whole = on_rows(function, inputs, np.arange(n))
    moved = on_rows(function, inputs, np.random.default_rng(0).permutation(n))
    given = values.codes(list(inputs.values()), n)
    return whole is not None and bool(given.any()) and _agree(moved, whole, np.arange(n))


def shift_of(function: Function, inputs: Mapping[str, Value], n: int) -> int | None:
    """Return by how many rows the code moves its one input down, if that is all it does."""
    every = np.arange(n)
    if len(inputs) != 1:
        return None
    ((name, value),) = inputs.items()
    moved = on_rows(function, {name: pd.Series(every, dtype=float)}, every)
    if not (isinstance(moved, pd.Series) and moved.dtype == float):
        return None
    steps = (every - moved).dropna().unique()
    if len(steps) != 1 or not steps[0].is_integer():
        return None
    source = pd.Series(every).shift(int(steps[0]), fill_value=-1).to_numpy()
    return int(steps[0]) if _agree(on_rows(function, inputs, every), value, source) else None
