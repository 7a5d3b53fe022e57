"""Take columns from a pandas or polars frame, in the few types that formulaic reads well."""

import difflib
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymc_rbetel.inputs import arrays
from pymc_rbetel.inputs.labels import one_spelling

# A pandas or polars DataFrame, or a mapping from names to columns.
Frame: TypeAlias = Any

_NUMBERS = {"floating", "integer", "mixed-integer-float", "decimal"}


def _from_polars(column: Any) -> pd.Series:
    if column.dtype.base_type().__name__ == "Enum":
        return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories.to_list()))
    plain = column.dtype.is_float() or (column.dtype.is_integer() and not column.null_count())
    return pd.Series(column.to_numpy()) if plain else pd.Series(column.to_list(), dtype=object)


class Table:
    """A frame's column names and row labels, and its columns on demand."""

    def __init__(self, data: Frame) -> None:
        if isinstance(data, Mapping):
            one_row = bool(data) and all(np.ndim(x) == 0 for x in data.values())
            data = pd.DataFrame({k: [x] for k, x in data.items()} if one_row else dict(data))
        elif isinstance(data, pd.Series):
            data = data.to_frame().T.infer_objects()
        if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
            data = data.lazy().collect()
            self.index = pd.RangeIndex(len(data))
        elif isinstance(data, pd.DataFrame):
            self.index = data.index
        else:
            raise ValueError(
                f"data is a {type(data).__name__}. Pass a pandas or polars DataFrame, with the "
                "columns that the formula names."
            )
        if not len(data):
            raise ValueError("data has no rows. Check how it was filtered.")
        self._data = data
        self.names = list(data.columns)

    def require(self, name: Any, role: str) -> None:
        """Refuse a name that is not exactly one column's."""
        if self.names.count(name) > 1:
            raise ValueError(f"data has several columns named {name!r}. Rename all but one.")
        if name in self.names:
            return
        if name in self.index.names:
            remedy = "It is in the index, so pass data.reset_index()."
        else:
            known = {str(x).lower(): x for x in self.names}
            nearest = difflib.get_close_matches(str(name).lower(), known, 1, 0)[0]
            remedy = f"The nearest name is {known[nearest]!r}."
            if not str(known[nearest]).isidentifier() and role == "The formula":
                remedy += " Put such a name in `backticks`."
        raise ValueError(f"{role} names the column {name!r}, which data does not have. {remedy}")

    def take(self, names: Iterable[Any]) -> pd.DataFrame:
        """Return some columns, with the rows numbered from 0."""
        if isinstance(self._data, pd.DataFrame):
            return self._data[list(names)].reset_index(drop=True)
        columns = {name: _from_polars(self._data[name]) for name in names}
        return pd.DataFrame(columns, index=self.index)

    def at(self, positions: np.ndarray) -> pd.DataFrame:
        """Return a copy of some rows, with every column."""
        if isinstance(self._data, pd.DataFrame):
            return self._data.iloc[positions].copy()
        own = self._data[positions.tolist()] if len(positions) else self._data.head(0)
        return pd.DataFrame({name: _from_polars(own[name]) for name in self.names})

    def rows(self, positions: Collection[int]) -> str:
        """Name some rows by their labels."""
        return arrays.listing(self.index[np.asarray(positions)].tolist(), "row")


def as_written(name: object) -> str:
    """Return a column's name as a formula writes it."""
    return str(name) if str(name).isidentifier() else f"`{name}`"


def kind_of(column: pd.Series) -> str:
    """Return "number", "boolean", "category", "text" or "date"."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "category"
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind in _NUMBERS or kind == "empty":
        return "number"
    if kind.startswith(("date", "time", "period")):
        return "date"
    return "boolean" if kind == "boolean" else "text"


def missing(column: pd.Series) -> np.ndarray:
    """Tell which entries are missing or infinite."""
    if kind_of(column) == "number":
        return ~np.isfinite(column.to_numpy(float, na_value=np.nan))
    return column.isna().to_numpy()


def refuse_numbers_as_text(column: pd.Series) -> None:
    """Refuse text that would become a category for each number in it."""
    if kind_of(column) != "text":
        return
    text = column.dropna().astype(str)
    parsed = pd.to_numeric(text.str.replace(r"[\s,$€£%]", "", regex=True), errors="coerce").notna()
    if parsed.mean() > 0.5 and (parsed.all() or text[parsed].nunique() > 10):
        other = "" if parsed.all() else f" Other entries include {text[~parsed].iloc[0]!r}."
        raise ValueError(
            f"Column {column.name!r} holds numbers stored as text, such as "
            f"{text[parsed].iloc[0]!r}.{other} Convert it with pandas.to_numeric, or wrap it in "
            "C() if they are categories."
        )


def plain(column: pd.Series, labels: bool) -> pd.Series:
    """Return a column as floats, booleans or categories. Whole-number ``labels`` stay whole."""
    kind, complete = kind_of(column), not column.isna().any()
    if kind == "category":
        return column
    if kind == "boolean" and complete:
        return column.astype(bool)
    if kind in ("number", "boolean"):
        whole = labels and complete and pd.api.types.infer_dtype(column) == "integer"
        values = column.to_numpy(np.int64) if whole else column.to_numpy(float, na_value=np.nan)
        return pd.Series(values, column.index, name=column.name)
    return column if kind == "date" else column.astype(str).astype(object).where(column.notna())


def numbers(column: pd.Series, role: str) -> np.ndarray:
    """Return a column that must hold numbers."""
    refuse_numbers_as_text(column)
    return arrays.to_floats(column, f"Column {column.name!r}, given as {role},")


def of_one_kind(column: pd.Series, usable: np.ndarray) -> pd.Series:
    """Return a column that is of the same kind in any rows as in the ``usable`` ones."""
    column, kind = one_spelling(column), kind_of(column[usable])
    if kind == "text":
        return plain(column, False)
    if kind == "number" and kind_of(column) == "text":
        return pd.to_numeric(column, errors="coerce")
    return column


def as_times(column: pd.Series) -> pd.Series:
    """Turn Python's dates and durations, which polars hands over, into those of pandas."""
    kind = pd.api.types.infer_dtype(column) if column.dtype == object else ""
    if kind == "timedelta":
        return pd.to_timedelta(column)
    return pd.to_datetime(column) if kind in ("date", "datetime") else column


def like_times(column: pd.Series, fitted: pd.Series) -> pd.Series:
    """Return dates in the form, and the time zone, of the ``fitted`` ones."""
    column, theirs = as_times(column), as_times(fitted)
    if theirs.dtype.kind == "M" and kind_of(column) == "text":
        column = pd.to_datetime(column, format="ISO8601")
    if getattr(theirs.dtype, "tz", None) and getattr(column.dtype, "tz", None):
        column = column.dt.tz_convert(theirs.dt.tz)
    if column.dtype.kind == "M" and pd.api.types.infer_dtype(fitted) == "date":
        return column.dt.date
    return column.astype(object) if fitted.dtype == object else column


def places(column: pd.Series, known: pd.Index) -> np.ndarray:
    """Return each row's place among the ``known`` levels, or -1."""
    both = pd.Series([*known.tolist(), *column.tolist()], dtype=object)
    if kind_of(both) == "date":
        both = as_times(both)
    codes = pd.factorize(one_spelling(both))[0]
    lookup = np.full(len(both) + 1, -1)
    lookup[codes[: len(known)]] = np.arange(len(known))
    return lookup[codes[len(known) :]]


def require_levels(what: str, column: pd.Series, known: pd.Index) -> np.ndarray:
    """Return each row's place among the levels that the model was fitted to."""
    if ((found := places(column, known)) < 0).any():
        new = arrays.listing(column[found < 0].unique().tolist(), "level")
        raise ValueError(
            f"{what} has the new {new}, which the model was not fitted to. Recode those "
            f"rows to one of the known {arrays.listing(known.tolist(), 'level')}, or remove them."
        )
    return found
