"""Turn data as users hold it into float64 arrays, or say what is wrong with it."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import pandas as pd
import xarray as xr

# Numbers as users hold them: nested lists, NumPy arrays, and pandas, polars or xarray objects.
ArrayLike: TypeAlias = npt.ArrayLike | pd.Series | pd.DataFrame | xr.DataArray


def listing(items: Iterable[Any], noun: str, most: int = 5) -> str:
    """Name the first few items: "row 3", or "rows 3, 7, 9 and 12 more"."""
    items = list(items)
    shown = ", ".join(repr(str(x)) if isinstance(x, str) else str(x) for x in items[:most])
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return f"{noun}{'s' if len(items) > 1 else ''} {shown}{rest}"


def row_labels(data: object) -> pd.Index | None:
    """Return the index that pandas or xarray data carry."""
    if isinstance(data, pd.Series | pd.DataFrame):
        return data.index
    if isinstance(data, xr.DataArray) and data.ndim:
        return data.indexes.get(data.dims[0])
    return None


def column_labels(data: object, count: int) -> list[Any]:
    """Return the column names of ``data``, or else the positions."""
    if isinstance(data, pd.DataFrame):
        return list(data.columns)
    if isinstance(data, xr.DataArray) and data.ndim == 2 and data.dims[1] in data.indexes:
        return list(data.indexes[data.dims[1]])
    return list(range(count))


def _column_to_floats(column: pd.Series, where: str) -> np.ndarray:
    values = column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind not in {"floating", "integer", "mixed-integer-float", "boolean", "decimal", "empty"}:
        text = "text" if "string" in kind or "mixed" in kind or kind == "bytes" else kind
        raise ValueError(
            f"{where} holds {text} values, not real numbers. Convert it to numbers, or "
            "encode categories with pandas.get_dummies(..., drop_first=True)."
        )
    return values.to_numpy(dtype=np.float64, na_value=np.nan)


def to_floats(data: ArrayLike, name: str) -> np.ndarray:
    """Convert to float64. Missing and masked entries become NaN."""
    if isinstance(data, pd.Series):
        return _column_to_floats(data, name)
    if isinstance(data, pd.DataFrame):
        columns = [_column_to_floats(x, f"Column {label!r} of {name}") for label, x in data.items()]
        return np.column_stack(columns) if columns else np.empty(data.shape)
    if np.ma.isMaskedArray(data):
        return np.where(np.ma.getmaskarray(data), np.nan, to_floats(data.data, name))
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"The rows of {name} differ in length. Make it rectangular.") from error
    if array.dtype.kind in "biuf":
        return np.require(array, np.float64, "A")
    if isinstance(data, list | tuple):
        array = np.asarray(data, dtype=object)
    if array.ndim == 2:
        return to_floats(pd.DataFrame(array, columns=column_labels(data, array.shape[1])), name)
    return _column_to_floats(pd.Series(array.ravel()), name).reshape(array.shape)


def require_finite(values: np.ndarray, name: str, original: ArrayLike | None = None) -> None:
    """Refuse NaN and infinity, and name the rows and columns that hold them."""
    bad = ~np.isfinite(values)
    if not bad.any():
        return
    where = ""
    if values.ndim:
        rows = np.flatnonzero(bad.reshape(len(bad), -1).any(axis=1))
        where = f" in {listing(rows, 'row')} (counting from 0)"
        index = row_labels(original)
        if index is not None and not index.equals(pd.RangeIndex(len(index))):
            where += f", with {listing(index[rows], 'label')}"
    if values.ndim == 2:
        labels = column_labels(original, values.shape[1])
        where += f", in {listing([labels[j] for j in np.flatnonzero(bad.any(axis=0))], 'column')}"
    raise ValueError(
        f"{name} is not finite: it has missing (NaN, NA or masked) or infinite values{where}. "
        "Remove or impute them first; no row is dropped for you."
    )


def as_vector(data: ArrayLike, name: str) -> np.ndarray:
    """Return a finite vector. A single column counts as one."""
    values = to_floats(data, name)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"{name} has shape {values.shape}. Pass one value for each row.")
    require_finite(values, name, data)
    return values


def as_matrix(data: ArrayLike, name: str) -> np.ndarray:
    """Return a finite matrix. A vector counts as one column."""
    values = to_floats(data, name)
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or values.size == 0:
        raise ValueError(f"{name} has shape {values.shape}. Pass a matrix of rows by columns.")
    require_finite(values, name, data)
    return values


def as_positive(value: ArrayLike, name: str) -> float:
    """Return a positive, finite number."""
    number = to_floats(value, name)
    if number.size != 1 or not 0 < number.item() < np.inf:
        raise ValueError(f"{name} must be one positive, finite number, but is {value!r}.")
    return number.item()


def as_mask(s: ArrayLike, n: int | None = None) -> np.ndarray:
    """Return indicators as one byte each."""
    values = s if type(s) is np.ndarray and s.dtype.kind in "biu" else to_floats(s, "s")
    if values.ndim != 1 or n not in (None, len(values)):
        rows = "" if n is None else f", but g has {n} rows"
        raise ValueError(f"s has shape {values.shape}{rows}. Its length must be one for each row.")
    mask = values == 1
    if np.count_nonzero(mask) != np.count_nonzero(values):
        rows = listing(np.flatnonzero(~mask & (values != 0)), "row")
        raise ValueError(f"s must be 0 or 1, but is not in {rows}. Weights are not supported.")
    return mask.view(np.int8)


def require_same_rows(**named: Any) -> None:
    """Refuse data whose lengths or indexes disagree."""
    (first, reference), *others = named.items()
    for name, data in others:
        if len(data) != len(reference):
            raise ValueError(
                f"The lengths disagree: {first} has {len(reference)} rows and {name} has "
                f"{len(data)}. Pass the same rows in each."
            )
    indexes = [(name, i) for name, data in named.items() if (i := row_labels(data)) is not None]
    for name, index in indexes[1:]:
        first, expected = indexes[0]
        if not index.equals(expected):
            pairs = enumerate(zip(index, expected, strict=True))
            rows = [i for i, (a, b) in pairs if str(a) != str(b)] or [0]
            raise ValueError(
                f"The indexes of {first} and {name} disagree in {listing(rows, 'row')} (first "
                f"{expected[rows[0]]!r} against {index[rows[0]]!r}). Align them, or pass "
                ".to_numpy() to pair the rows by position."
            )
