"""Read the labels of groups and of times, and the number of lags."""

import numbers
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rbetel.exceptions import DataWarning, warn
from pymc_rbetel.inputs import arrays, vocabulary
from pymc_rbetel.inputs.arrays import ArrayLike

# Dates as read_csv leaves them. In these forms the alphabet's order is the calendar's.
_TIME_AS_TEXT = re.compile(r"\d{4}(-?Q[1-4]|-(0[1-9]|1[0-2])(-\d\d([ T]\d\d:[\d:.]+Z?)?)?)")
# Numbers under these names only ever rise with time, whereas months and hours start over.
_NAMES_OF_TIMES = ("year", "date")


def _spellings(distinct: list) -> dict:
    """Map each label that is also there as text, such as 1 beside "1" or "001", to that text."""
    texts = {x for x in distinct if isinstance(x, str)}
    parsed: dict[float, list[str]] = {}
    for text in texts:
        if re.fullmatch(r"\s*-?\d+(\.\d*)?\s*", text):
            parsed.setdefault(float(text) if "." in text else int(text), []).append(text)
    twins = {}
    for x in distinct:
        if isinstance(x, str):
            continue
        # Of several ways to pad a number, only the plainest is surely the same label.
        found = [str(x)] if str(x) in texts else sorted(parsed.get(x, []), key=len)
        if found:
            twins[x] = found[0]
    return twins


def one_spelling(labels: pd.Series, name: str | None = None) -> pd.Series:
    """Merge labels that differ only in their type. Given their ``name``, warn of it."""
    category = isinstance(labels.dtype, pd.CategoricalDtype)
    held = labels.cat.categories if category else labels
    if not pd.api.types.infer_dtype(held).startswith("mixed"):
        return labels
    if not (twins := _spellings(labels.dropna().unique().tolist())):
        return labels
    if name is not None:
        value, text = next(iter(twins.items()))
        warn(
            f"{name} holds some labels both as text and not, such as {text!r} and {value}. Each "
            "such pair counts as one label. Convert them all to one type, or rename those that "
            "are meant to differ.",
            DataWarning,
        )
    return pd.Series([twins.get(x, x) for x in labels], labels.index, object, labels.name)


def _read(labels: ArrayLike, n: int | None, index: pd.Index | None, name: str) -> pd.Series:
    values = labels if isinstance(labels, pd.Series | pd.Categorical) else None
    if values is None:
        array = np.asarray(labels, object if isinstance(labels, list | tuple) else None)
        array = array[:, 0] if array.ndim == 2 and array.shape[1] == 1 else array
        if array.ndim != 1:
            more = " Clustering in two ways at once is not supported." * (name == "groups")
            raise ValueError(f"{name} has shape {array.shape}. Pass one label for each row.{more}")
        values = pd.Series(array).mask(
            np.ma.getmaskarray(labels).ravel()
            if np.ma.is_masked(labels)
            else np.zeros(len(array), bool)
        )
    if n is not None and len(values) != n:
        raise ValueError(
            f"The lengths disagree: g has {n} rows and {name} has {len(values)}. Pass one label "
            "for each row."
        )
    if index is not None:
        arrays.require_same_rows(**{"the data": pd.Series(0, index), name: labels})
    values = one_spelling(pd.Series(values), name)
    if len(missing := np.flatnonzero(values.isna())):
        raise ValueError(
            f"{name} has a missing label in {arrays.listing(missing, 'row')} (counting from 0). "
            "Give each such row a group, if need be one of its own, or remove it."
        )
    return values


def group_codes(
    labels: ArrayLike, n: int | None = None, index: pd.Index | None = None
) -> np.ndarray:
    """Return the groups' numbers, from 0. ``n`` and ``index`` describe the rows to label."""
    return pd.factorize(_read(labels, n, index, "groups"))[0]


def level_codes(
    labels: ArrayLike, n: int | None = None, index: pd.Index | None = None
) -> np.ndarray:
    """Return the same for levels, which are numbered in their sorted order."""
    return pd.factorize(_read(labels, n, index, "labels"), sort=True)[0].astype(np.int64)


def read_lags(lags: object, n: int | None, grouped: bool) -> int:
    """Return the number of lags, 0 for None."""
    if lags is None:
        return 0
    if (
        isinstance(lags, bool)
        or not isinstance(lags, numbers.Real)
        or not (float(lags) >= 0 and float(lags).is_integer())
    ):
        raise ValueError(f"lags must be a whole number, 0 or more, but is {lags!r}.")
    count = int(float(lags))
    if count and grouped:
        raise ValueError(
            "groups and lags do not combine. For a panel use groups alone, which allows any "
            "dependence within a group."
        )
    if n is not None and 2 * count > n:
        raise ValueError(
            f"lags={count} is too long for a series of {n} rows. Use at most half as many lags "
            f"as rows; about {round(n ** (1 / 3))} would be usual."
        )
    return count


def time_ranks(labels: pd.Index) -> np.ndarray | None:
    """Return each label's place in time, with -1 for a missing one, or None if not times."""
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(labels.tolist(), name=labels.name, tupleize_cols=False)
    known = labels.dropna()
    kind = pd.api.types.infer_dtype(known)
    if kind == "string":
        times = all(_TIME_AS_TEXT.fullmatch(x) for x in known)
    elif kind in ("integer", "floating"):
        times = str(labels.name).lower() in _NAMES_OF_TIMES
    else:
        times = kind.startswith(("date", "timedelta", "period"))
    return pd.factorize(labels, sort=True)[0] if times else None


class Timeline(NamedTuple):
    """What an index says of its rows: their `time_ranks`, and codes for its other levels."""

    times: np.ndarray
    units: np.ndarray


def timeline(index: pd.Index | None) -> Timeline | None:
    """Return the times that an index holds in any of its levels, or None."""
    if index is None:
        return None
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    ranks = [time_ranks(level) for level in levels]
    if not (clocks := [x for x in ranks if x is not None]):
        return None
    others = [pd.factorize(x)[0] for x, own in zip(levels, ranks, strict=True) if own is None]

    def together(codes: list[np.ndarray]) -> np.ndarray:
        total = np.zeros(len(index), np.int64)
        for own in codes:
            total = pd.factorize(total * (own.max(initial=0) + 2) + own, sort=True)[0]
        return total

    return Timeline(np.where(np.min(clocks, axis=0) < 0, -1, together(clocks)), together(others))


def require_time_order(index: pd.Index | None, who: str) -> None:
    """Refuse an index whose times show that neighbouring rows are not neighbours in time.

    Autocovariances are symmetric, so either direction will do. So will one unit after another.
    """
    if index is None or (line := timeline(index)) is None:
        return
    rows = np.flatnonzero(line.times >= 0)
    steps, units = np.sign(np.diff(line.times[rows])), line.units[rows]
    within = np.diff(units) == 0
    stacked = within.any() and np.count_nonzero(~within) + 1 == len(np.unique(units))
    if stacked:
        steps = steps * within
    if (steps > 0).any() and (steps < 0).any():
        at = np.flatnonzero(steps == (-1 if steps.sum() >= 0 else 1))[0]
        before, after = index[rows[at : at + 2]]
        raise ValueError(
            f"{who} needs the rows in the order of time, but in the index {after} follows "
            f"{before}. Sort the data with .sort_index(). For a panel pass groups in place of "
            "lags. If the rows are in order and the index is not their time, reset it."
        )


def require_more_groups(count: int, d: int) -> None:
    """Refuse sums whose hull cannot have an interior."""
    if count <= d:
        words = vocabulary.current()
        noun, more = f"{words.condition}s", ", or pass regularize=" * words.hand_written
        raise ValueError(
            f"There are {count} groups and {d} {noun}, but there must be more groups than "
            f"{noun}. Drop {noun} or use finer groups{more}."
        )
