"""Moment conditions for location, regression and instruments."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.estimation import mm
from pymc_rbetel.estimation.reading import require_enough_instruments
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.inputs import arrays, rank, vocabulary
from pymc_rbetel.inputs.rank import require_more_rows
from pymc_rbetel.moments.data import Data, read, read_coefficients
from pymc_rbetel.moments.keys import (
    conditions,
    count_conditions,
    default_scale,
    no_default_scale,
    read_keys,
)


def _check_categories(design: Data, name: str, keys: tuple[str, ...]) -> None:
    """Refuse a category with no more rows than the conditions that only it can meet."""
    values = design.values
    labels = arrays.column_labels(design.given, values.shape[1])
    words, needed = vocabulary.current(), 3 if "huber" in keys else 2
    remedy = "Merge the category with another, or drop its rows" + (
        ", or drop the 'huber' key." if "huber" in keys else "."
    )
    for label, count in zip(labels, np.count_nonzero(values, axis=0), strict=True):
        if count < needed and not words.hand_written:
            raise ValueError(f"The term {label!r} is a category of {count} row(s). {remedy}")
        if count < needed:
            raise ValueError(
                f"Column {label!r} of {name} is a category of {count} row(s), too small for its "
                f"conditions, which need at least {needed}. {remedy}"
            )
    # The category that has no column of its own shows as a row of leverage 1.
    basis, triangle = np.linalg.qr(rank.balanced(values))
    for row in np.flatnonzero(np.einsum("ij,ij->i", basis, basis) > 1 - 1e-12):
        mix = np.abs(np.linalg.solve(triangle, basis[row]))
        columns = [labels[j] for j in np.flatnonzero(mix > 1e-6 * mix.max())]
        if not words.hand_written:
            raise ValueError(
                f"The {words.rows([int(row)], name)} is a category of its own under the "
                f"{arrays.listing(columns, 'term')}. {remedy}"
            )
        raise ValueError(
            f"Row {row} is a category of its own under {arrays.listing(columns, 'column')} of "
            f"{name}, too small for its conditions. {remedy}"
        )


def predictor(beta: TensorLike, keys: tuple[str, ...], **data: Data) -> TensorVariable:
    """Check a linear model's data, and return X beta. The last matrix gives the conditions."""
    known = {name: part for name, part in data.items() if part.values is not None}
    if known:
        arrays.require_same_rows(**{name: part.given for name, part in known.items()})
    for name in [name for name in known if name != "y"]:
        part = known[name]
        n, width = part.values.shape
        rank.require_full_rank(part.values, name, arrays.column_labels(part.given, width))
        if name == list(data)[-1]:
            require_more_rows(n, count_conditions(width, keys))
            _check_categories(part, name, keys)
    X = data["X"]
    beta = read_coefficients(beta, None if X.values is None else X.values.shape[1])
    return pt.dot(beta, X.tensor)


def location(
    y: TensorLike,
    mu: TensorLike,
    keys: Sequence[str] = (),
    scale: TensorLike | None = None,
    huber_threshold: TensorLike | None = None,
) -> TensorVariable:
    """Return the conditions for a location: e = y − mu, then the keys.

    Parameters
    ----------
    y : array_like or tensor of shape (n,)
        The observations.
    mu : tensor_like
        The location.
    keys : sequence of {"symmetry", "huber", "scale"}
        The key conditions to add.
    scale : float or tensor, optional
        The good rows' standard deviation. By default 1.4826 times the median absolute
        deviation. With ``pm.Data`` for y there is no default.
    huber_threshold : float or tensor, optional
        In the units of y. By default 1.5 times ``scale``.

    Returns
    -------
    TensorVariable of shape (n, 1 + len(keys))
    """
    keys, data, mu = read_keys(keys), read(y, "y", 1), tensors.as_double(mu)
    if data.values is not None:
        require_more_rows(len(data.values), count_conditions(1, keys))
        if (shape := tensors.current_shape(mu)) not in (None, (), (1,), data.values.shape):
            raise ValueError(f"mu has shape {shape}. Pass a scalar, or the length of y.")
    default = default_scale(mm.location_scale, y)
    return conditions(data.tensor - mu, data, None, keys, scale, huber_threshold, default)


def regression(
    y: TensorLike,
    X: TensorLike,
    beta: TensorLike,
    keys: Sequence[str] = (),
    scale: TensorLike | None = None,
    huber_threshold: TensorLike | None = None,
) -> TensorVariable:
    """Return the conditions for a linear regression: e X with e = y − X beta, then the keys.

    Parameters
    ----------
    y : array_like or tensor of shape (n,)
        The response.
    X : array_like or tensor of shape (n, p)
        The regressors, with their own intercept column.
    beta : tensor_like of shape (p,)
        The coefficients.
    keys : sequence of {"symmetry", "huber", "scale"}
        The key conditions to add. ``"huber"`` adds p columns.
    scale : float or tensor, optional
        The good errors' standard deviation. By default that of `mm_regression`. With
        ``pm.Data`` for y or X there is no default.
    huber_threshold : float or tensor, optional
        In the units of y. By default 1.5 times ``scale``.

    Returns
    -------
    TensorVariable of shape (n, d)
    """
    keys, design, response = read_keys(keys), read(X, "X", 2), read(y, "y", 1)
    e = response.tensor - predictor(beta, keys, y=response, X=design)
    default = default_scale(mm.regression_scale, y, X)
    return conditions(e, response, design, keys, scale, huber_threshold, default)


def instrumental(
    y: TensorLike,
    X: TensorLike,
    Z: TensorLike,
    beta: TensorLike,
    keys: Sequence[str] = (),
    scale: TensorLike | None = None,
    huber_threshold: TensorLike | None = None,
) -> TensorVariable:
    """Return the conditions for instrumental variables: e Z with e = y − X beta, then the keys.

    Parameters
    ----------
    y : array_like or tensor of shape (n,)
        The response.
    X : array_like or tensor of shape (n, p)
        The regressors, with their own intercept column.
    Z : array_like or tensor of shape (n, q)
        The instruments, q ≥ p, including the intercept and the exogenous regressors.
    beta : tensor_like of shape (p,)
        The coefficients.
    keys : sequence of {"symmetry", "huber", "scale"}
        The key conditions to add. ``"huber"`` adds q columns.
    scale : float or tensor, optional
        The good structural errors' standard deviation. It has no default.
    huber_threshold : float or tensor, optional
        In the units of y. By default 1.5 times ``scale``.

    Returns
    -------
    TensorVariable of shape (n, d)
    """
    keys, design, instruments = read_keys(keys), read(X, "X", 2), read(Z, "Z", 2)
    p, q = design.tensor.type.shape[0], instruments.tensor.type.shape[0]
    if p is not None and q is not None:
        require_enough_instruments(p, q)
    response = read(y, "y", 1)
    e = response.tensor - predictor(beta, keys, y=response, X=design, Z=instruments)
    return conditions(e, response, instruments, keys, scale, huber_threshold, no_default_scale)
