"""Read the labels of groups, and the number of lags."""

import numbers

import numpy as np
import pandas as pd

from pymc_rbetel.inputs import arrays
from pymc_rbetel.inputs.arrays import ArrayLike


def group_codes(
    labels: ArrayLike, n: int | None = None, index: pd.Index | None = None
) -> np.ndarray:
    """Return the groups' numbers, from 0. ``n`` and ``index`` describe the rows to label."""
    values = labels if isinstance(labels, pd.Series | pd.Categorical) else None
    if values is None:
        array = np.asarray(labels, object if isinstance(labels, list | tuple) else None)
        array = array[:, 0] if array.ndim == 2 and array.shape[1] == 1 else array
        if array.ndim != 1:
            raise ValueError(
                f"groups has shape {array.shape}. Pass one label for each row. Clustering in "
                "two ways at once is not supported."
            )
        values = pd.Series(array).mask(
            np.ma.getmaskarray(labels).ravel()
            if np.ma.is_masked(labels)
            else np.zeros(len(array), bool)
        )
    if n is not None and len(values) != n:
        raise ValueError(
            f"The lengths disagree: g has {n} rows and groups has {len(values)}. Pass one label "
            "for each row."
        )
    if index is not None:
        arrays.require_same_rows(**{"the data": pd.Series(0, index), "groups": labels})
    codes = pd.factorize(values)[0]
    if len(missing := np.flatnonzero(codes < 0)):
        raise ValueError(
            f"groups has a missing label in {arrays.listing(missing, 'row')} (counting from 0). "
            "Give each such row a group, if need be one of its own, or remove it."
        )
    return codes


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


def require_more_groups(count: int, d: int) -> None:
    """Refuse sums whose hull cannot have an interior."""
    if count <= d:
        raise ValueError(
            f"There are {count} groups and {d} conditions, but there must be more groups than "
            "conditions. Drop conditions, use finer groups, or pass regularize=."
        )
