"""Tell which rows a lag may reach: those of the same unit, in the order of time."""

import re
from collections.abc import Hashable
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_rbetel.exceptions import DataWarning, warn
from pymc_rbetel.inputs import labels
from pymc_rbetel.regression import frame
from pymc_rbetel.regression.frame import as_written

# In a balanced panel, firms and years differ in nothing but their names and labels.
_WORDS_FOR_TIME = {
    "t", "time", "date", "period", "wave", "decade", "year", "yr", "fyear", "quarter", "qtr",
    "month", "week", "day",
}  # fmt: skip
_CALENDAR_YEARS = (1800, 2100)  # ids seldom lie only here


def _by_hand(unit: object) -> str:
    name = as_written(unit)
    return f"I(x.groupby({name}).shift())"


def _named_as_time(column: pd.Series) -> bool:
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", str(column.name))
    named = any(word.lower().removesuffix("s") in _WORDS_FOR_TIME for word in words)
    return named or labels.time_ranks(pd.Index(column)) is not None


def _holds_years(column: pd.Series) -> bool:
    return frame.kind_of(column) == "number" and column.dropna().between(*_CALENDAR_YEARS).all()


def _nested(inner: pd.Series, outer: pd.Series) -> bool:
    pairs = pd.DataFrame({"inner": inner, "outer": outer}).dropna().drop_duplicates()
    return pairs["inner"].is_unique


class Panel:
    """The layout of a frame's rows.

    Parameters
    ----------
    index : Index
        The rows' labels, which may hold times.
    factors : DataFrame
        The columns of ``groups`` and ``absorb``.
    fitted : Panel, optional
        For rows to predict: the fitted ones, which settle what the unit is.
    """

    def __init__(
        self, index: pd.Index, factors: pd.DataFrame, fitted: "Panel | None" = None
    ) -> None:
        self._index, self._factors, self._fitted = index, factors, fitted
        self.unit: Hashable | None = None  # the column, once a lag has asked for it

    @cached_property
    def _times(self) -> np.ndarray | None:
        line = labels.timeline(self._index)
        return None if line is None else line.times

    @cached_property
    def _clocks(self) -> list[Hashable]:
        """The factors that mark times, and not units."""
        if self._fitted is not None:
            return [name for name in self._fitted._clocks if name in self._factors]
        named = [name for name, x in self._factors.items() if _named_as_time(x)]
        return named or [name for name, x in self._factors.items() if _holds_years(x)]

    def _choose(self, term: str) -> Hashable | None:
        factors = self._factors
        names = [name for name in factors if name not in self._clocks]
        finest = [a for a in names if all(_nested(factors[a], factors[b]) for b in names)]
        if finest:
            return finest[0]
        if names:
            raise ValueError(
                f"The term {term!r} takes values from other rows, and it is not clear whether it "
                f"should stay within {' or '.join(map(repr, names))}. Name the unit in the term, "
                f"as in {_by_hand(names[0])}."
            )
        if self._clocks and (self._times is None or pd.Index(self._times).has_duplicates):
            raise ValueError(
                f"The term {term!r} takes values from other rows, but {self._clocks[0]!r} seems to "
                "hold times, and nothing says which rows form a unit. Pass the unit's column as "
                f"groups, or name it in the term, as in {_by_hand('firm')}. For a single series, "
                "put its dates in the index."
            )
        return None

    def units(self, term: str) -> np.ndarray | None:
        """Return each row's unit, with -1 for none, or None for a single series."""
        if self._fitted is not None:
            self.unit = self._fitted.unit
        elif self.unit is None:
            self.unit = self._choose(term)
        return None if self.unit is None else pd.factorize(self._factors[self.unit])[0]

    def _clock(self, name: Hashable, units: np.ndarray) -> np.ndarray | None:
        """Return a factor's places in time, unless it may start over, as months do."""
        column = self._factors[name]
        ranks = labels.time_ranks(pd.Index(column))
        if ranks is None and frame.kind_of(column) == "number":
            ranks = pd.factorize(column, sort=True)[0]
            if (
                not _holds_years(column)
                and pd.MultiIndex.from_arrays([units, ranks]).has_duplicates
            ):
                return None
        return ranks

    def require_order(self, term: str, units: np.ndarray | None) -> None:
        """Refuse times that go back within a unit."""
        codes = np.zeros(len(self._index), int) if units is None else units
        found = [(None, self._times), *((x, self._clock(x, codes)) for x in self._clocks)]
        for name, times in found:
            if times is None:
                continue
            rows = np.flatnonzero((times >= 0) & (codes >= 0))
            rows = rows[np.argsort(codes[rows], kind="stable")]
            within, steps = np.diff(codes[rows]) == 0, np.diff(times[rows])
            if len(back := np.flatnonzero(within & (steps < 0))):
                shown = self._index if name is None else pd.Index(self._factors[name])
                before, after = shown[rows[back[0] : back[0] + 2]]
                where, sort = ("the index", "") if name is None else (repr(name), repr(name))
                raise ValueError(
                    f"The term {term!r} needs the rows in the order of time, earliest first, but "
                    f"in {where} {after} follows {before}. Sort the data with "
                    f".sort_{'values' if sort else 'index'}({sort})."
                    + " For a panel, pass the unit's column as groups."
                    * (units is None)
                )
            if name is None and np.count_nonzero(within & (steps == 0)) > len(rows) / 2:
                warn(
                    f"The term {term!r} takes values from other rows, and most rows have the same "
                    "time in the index as the one before. If they are different units, pass the "
                    "unit's column as groups.",
                    DataWarning,
                )
            if name is None and not (within & (steps == 0)).any():
                return  # the index has settled the order
