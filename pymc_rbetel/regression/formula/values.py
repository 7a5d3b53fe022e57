"""Select, join and compare values with an entry for each row, of whatever type code returns."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from pandas.api.extensions import ExtensionArray

from pymc_rbetel.regression import frame

# A Series, frame, array or list, or a dict of them, perhaps inside formulaic's FactorValues.
Value: TypeAlias = Any

_ARRAYS = (pd.Series, pd.DataFrame, np.ndarray, ExtensionArray, list)
# Of a column's spread. Running sums and single precision round by less, and no fit would show it.
_ROUNDING = 1e-6


def unwrapped(value: Value) -> Value:
    """Return a value without formulaic's notes on how to code it."""
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def wrapped(value: Value, like: Value) -> Value:
    """Give a value the notes of another."""
    if not isinstance(like, FactorValues):
        return value
    return FactorValues(value, metadata=like.__formulaic_metadata__)


def has_rows(value: Any, n: int) -> bool:
    """Tell whether a value has an entry for each of ``n`` rows."""
    if isinstance(inner := unwrapped(value), dict):
        return bool(inner) and all(has_rows(x, n) for x in inner.values())
    return isinstance(inner, _ARRAYS) and getattr(inner, "ndim", 1) in (1, 2) and len(inner) == n


def is_statistic(value: Any, n: int) -> bool:
    """Tell whether a value sums ``n`` rows up, as a mean, some quantiles or a table do."""
    if pd.api.types.is_scalar(value) or (isinstance(value, np.ndarray) and not value.ndim):
        return True
    return isinstance(value, (*_ARRAYS, pd.Index, tuple, dict)) and len(value) != n


def take(value: Value, rows: np.ndarray) -> Value:
    """Return a copy of some rows, numbered from 0. The position -1 gives a missing entry."""
    inner, gaps = unwrapped(value), rows < 0
    if isinstance(inner, dict):
        result: Value = {key: take(x, rows) for key, x in inner.items()}
    elif isinstance(inner, pd.Series | pd.DataFrame):
        result = inner.reindex(rows) if gaps.any() else inner.take(rows)
        result.index = pd.RangeIndex(len(rows))
    elif isinstance(inner, list):
        result = [None if k < 0 else inner[k] for k in rows]
    elif gaps.any():
        text = isinstance(inner, np.ndarray) and inner.dtype.kind in "US"
        result = pd.api.extensions.take(
            inner.astype(object) if text else inner, rows, allow_fill=True
        )
    else:
        result = inner[rows]
    return wrapped(result, value)


def spread(value: Value, chosen: np.ndarray) -> Value:
    """Put a value's entries in the ``chosen`` rows, and leave the others missing."""
    return value if chosen.all() else take(value, np.where(chosen, np.cumsum(chosen) - 1, -1))


def join(values: Sequence[Value]) -> Value:
    """Put values of one type end to end."""
    inner = [unwrapped(x) for x in values]
    if isinstance(first := inner[0], dict):
        result: Value = {key: join([x[key] for x in inner]) for key in first}
    elif isinstance(first, pd.Series):
        if {x.dtype.kind for x in inner} == {"b", "f"}:
            inner = [x.astype(float) for x in inner]
        result = pd.concat(inner, ignore_index=True)
    elif isinstance(first, pd.DataFrame):
        result = pd.concat(inner, ignore_index=True)
    elif isinstance(first, ExtensionArray):
        result = pd.concat(map(pd.Series, inner)).array
    else:
        result = [y for x in inner for y in x] if isinstance(first, list) else np.concatenate(inner)
    return wrapped(result, values[0])


def columns_of(value: Value) -> dict[Any, pd.Series]:
    """Return a value as named Series."""
    if isinstance(inner := unwrapped(value), dict):
        return {(key, k): y for key, x in inner.items() for k, y in columns_of(x).items()}
    if isinstance(inner, pd.DataFrame) or np.ndim(inner) == 2:
        return dict(pd.DataFrame(inner).items())
    return {None: pd.Series(inner)}


def missing(values: Sequence[Value], n: int, infinite: bool = True) -> np.ndarray:
    """Tell in which of ``n`` rows any value is missing, or else ``infinite``."""
    gaps = np.zeros(n, bool)
    for column in (x for value in values for x in columns_of(value).values()):
        gaps |= frame.missing(column) if infinite else column.isna().to_numpy()
    return gaps


def _equal(ours: pd.Series, theirs: pd.Series) -> np.ndarray:
    if {frame.kind_of(ours), frame.kind_of(theirs)} <= {"number", "boolean"}:
        a, b = (x.to_numpy(float, na_value=np.nan) for x in (ours, theirs))
        finite = b[np.isfinite(b)]
        gaps = np.abs(finite - np.median(finite)) if len(finite) else finite
        size = np.median(gaps[gaps > 0]) if gaps.any() else 0.0
        return np.isclose(a, b, rtol=1e-12, atol=_ROUNDING * size, equal_nan=True)
    codes = pd.factorize(np.concatenate([x.to_numpy(object) for x in (ours, theirs)]))[0]
    return codes[: len(ours)] == codes[len(ours) :]


def equal(ours: Value, theirs: Value) -> np.ndarray:
    """Tell in which rows two values agree but for rounding, in the columns that both have."""
    a, b = columns_of(ours), columns_of(theirs)
    shared = [_equal(a[key], b[key]) for key in a if key in b]
    return np.all(shared, axis=0) if shared else np.zeros(len(ours), bool)


def codes(values: Sequence[Value], n: int) -> np.ndarray:
    """Return a code, from 0, for each distinct row of some values."""
    total = np.zeros(n, np.int64)
    for column in (x for value in values for x in columns_of(value).values()):
        own = pd.factorize(column.astype(str) if column.dtype == object else column)[0]
        total = pd.factorize(total * (own.max(initial=0) + 2) + own)[0]
    return total
