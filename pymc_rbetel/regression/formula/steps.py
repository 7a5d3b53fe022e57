"""One step of a factor's code, and what it has learned from the fitted rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from pymc_rbetel.regression.formula import values
from pymc_rbetel.regression.formula.dependence import Failed, Reach
from pymc_rbetel.regression.formula.names import BUILT_IN
from pymc_rbetel.regression.formula.values import Value

STATE = "__state__"  # the name under which a stateful transform's code finds what it learned


@dataclass(frozen=True)
class Column:
    """A column, as code sees it."""

    name: str
    whole: bool  # whole numbers stay whole, as they label categories
    as_times: bool  # date objects become pandas' own times


@lru_cache(maxsize=1024)
def _compiled(code: str) -> CodeType:
    return compile(code, "<formula>", "eval")


@dataclass(eq=False)
class Step:
    """Code whose names stand for ``inputs`` with rows, ``statistics`` and the ``context``."""

    label: str  # of the factor
    code: str
    context: Mapping[str, Any]
    inputs: dict[str, "Step | Column"]
    statistics: dict[str, "Step"]
    reach: Reach = Reach.ROW
    elementwise: bool = False  # by Python's or NumPy's own rules, so there is nothing to check
    compares: bool = False  # it turns a missing value into False
    fills: bool = False  # it makes use of rows with missing inputs
    unit: str | None = None  # the input whose labels it stays within
    learned: Any = field(default=None, repr=False)

    @property
    def in_sequence(self) -> bool:
        """Whether the order of the rows matters."""
        return self.reach in (Reach.WINDOW, Reach.RUN)

    def raw(self, inputs: Mapping[str, Value], state: dict | None = None) -> Any:
        """Run the code. A stateful transform learns into ``state``, or applies what is there."""
        names = {name: step.learned for name, step in self.statistics.items()}
        names |= {**BUILT_IN, **self.context, **inputs, STATE: state}
        try:
            with np.errstate(all="ignore"):
                return eval(_compiled(self.code), names)
        except Exception as error:
            raise Failed(f"{self.label!r} gives {type(error).__name__}: {error}") from error

    def __call__(self, inputs: Mapping[str, Value], n: int) -> Value:
        """Return a value for each of ``n`` rows, in their order."""
        result = self.raw(inputs, self.learned if self.reach is Reach.TRANSFORM else None)
        inner = values.unwrapped(result)
        if pd.api.types.is_scalar(inner) and inner is not None:
            inner = pd.Series([inner] * n)
        elif isinstance(inner, pd.Index | range | tuple):
            inner = pd.Series(inner)
        if not values.has_rows(inner, n):
            raise Failed(f"{self.label!r} does not give one value for each row.")
        if isinstance(inner, pd.Series | pd.DataFrame) and not in_order(inner):
            # pandas keeps a row's label when it sorts or groups. A look-up has its keys instead.
            labels = inner.index.get_level_values(-1)
            keys = (x for x in inputs.values() if isinstance(x, pd.Series))
            looked_up = any(np.array_equal(labels, x) for x in keys)
            if labels.dtype.kind == "i" and not looked_up:
                order = np.argsort(labels)
                inner = inner.take(order) if np.array_equal(labels[order], range(n)) else inner
            inner = inner.reset_index(drop=True)
        return values.wrapped(inner, result)


def in_order(value: Value) -> bool:
    """Tell whether a value's labels, if it has any, are the rows' positions."""
    if not isinstance(value, pd.Series | pd.DataFrame):
        return True
    return value.index.nlevels == 1 and value.index.equals(pd.RangeIndex(len(value)))


def in_row(node: Step | Column) -> Iterator[Step | Column]:
    """Yield what a row's value is made from, down to its columns and its lags."""
    yield node
    if isinstance(node, Step) and not node.in_sequence:
        for source in node.inputs.values():
            yield from in_row(source)


def sequences(node: Step | Column) -> list[Step]:
    """Return the lags, and their like, that a row's value is made from."""
    return [x for x in in_row(node) if isinstance(x, Step) and x.in_sequence]
