"""Store any pandas index as coordinates that netCDF can hold, and read it back."""

import datetime
import re

import numpy as np
import pandas as pd
import xarray as xr

_NAME, _KIND = "index_name", "index_dtype"


def _stored(level: pd.Index) -> tuple[np.ndarray, dict[str, str]]:
    """Return one level as numbers, dates or text, with what is needed to undo that."""
    attributes = {} if level.name is None else {_NAME: str(level.name)}
    if isinstance(level, pd.CategoricalIndex) or level.dtype == object:
        level = pd.Index(level.tolist(), tupleize_cols=False)
    if isinstance(level, pd.PeriodIndex):
        return level.to_timestamp().to_numpy(), attributes | {_KIND: str(level.dtype)}
    if isinstance(level, pd.DatetimeIndex) and level.tz is not None:
        return level.tz_convert(None).to_numpy(), attributes | {_KIND: str(level.tz)}
    values = level.to_numpy()
    return values if values.dtype.kind in "iufMm" else values.astype(str), attributes


def _zone(text: str) -> str | datetime.tzinfo:
    """Return the time zone that prints as ``text``. Those of dateutil and pytz print as code."""
    if file := re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/]*/)?(.*)'\)", text):
        return f"dateutil/{file[1]}"
    if offset := re.fullmatch(r"(tzoffset\(.*, |pytz\.FixedOffset\()(-?\d+)\)", text):
        seconds = int(offset[2]) * (60 if text.startswith("pytz") else 1)
        return datetime.timezone(datetime.timedelta(seconds=seconds))
    return text


def _restored(values: xr.DataArray) -> pd.Index:
    level = pd.Index(values.to_numpy(), name=values.attrs.get(_NAME))
    if (kind := values.attrs.get(_KIND)) is None:
        return level
    if kind.startswith("period["):
        return level.to_period(pd.PeriodDtype(kind).freq)
    level = level.tz_localize("UTC")
    try:
        return level.tz_convert(_zone(kind))
    except (KeyError, ValueError):  # a zone that is unknown here; the instants are the same in UTC
        return level


def as_coordinates(index: pd.Index, dim: str) -> dict[str, xr.Variable]:
    """Return the coordinate ``dim``, and one more for each level of a MultiIndex."""
    if index.nlevels == 1:
        return {dim: xr.Variable(dim, *_stored(index))}
    levels = [_stored(index.get_level_values(k)) for k in range(index.nlevels)]
    positions = {dim: xr.Variable(dim, np.arange(len(index)))}
    return positions | {f"{dim}_level_{k}": xr.Variable(dim, *x) for k, x in enumerate(levels)}


def read_index(values: xr.DataArray) -> pd.Index:
    """Return the labels of the last dimension."""
    dim = values.dims[-1]
    levels: list[pd.Index] = []
    while (name := f"{dim}_level_{len(levels)}") in values.coords:
        levels.append(_restored(values[name]))
    if levels:
        return pd.MultiIndex.from_arrays(levels)
    marked = dim in values.coords and {_NAME, _KIND} & set(values[dim].attrs)
    return _restored(values[dim]) if marked else values.get_index(dim)
