"""Moment conditions for location, regression and instruments.

Each function returns an (n, d) tensor: the base conditions, then those of ``keys`` in
the order given. With residuals e, the paper's key conditions are

- ``"symmetry"``: e³;
- ``"huber"``: e − clip(e, −threshold, threshold), times each regressor or instrument;
- ``"scale"``: e² − scale².
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.inputs import arrays, rank, tensors
from pymc_rbetel.inputs.rank import require_more_rows
from pymc_rbetel.screening import mm

__all__ = ["instrumental", "location", "regression"]

_KEYS = ("symmetry", "huber", "scale")


class _Data(NamedTuple):
    """An argument as given, its checked values if it has any, and its tensor.

    A matrix's tensor is transposed, so that each condition is built as a contiguous row.
    """

    given: Any
    values: Any
    tensor: TensorVariable


def _read(data: Any, name: str, ndim: int) -> _Data:
    given = tensors.current_value(data)
    values = None
    if given is not None or data is None:
        values = (arrays.as_vector if ndim == 1 else arrays.as_matrix)(given, name)
    if not tensors.is_symbolic(data):
        assert values is not None
        return _Data(given, values, tensors.fixed(values.T))
    tensor = tensors.as_double(data)
    if ndim == 1 and tensor.ndim == 2:
        tensor = pt.specify_shape(tensor, (None, 1))[:, 0]
    elif ndim == 2 and tensor.ndim == 1:
        tensor = tensor[:, None]
    elif ndim == 2 and values is not None:
        tensor = pt.specify_shape(tensor, (None, values.shape[1]))
    return _Data(given, values, tensor.T)


def _read_keys(keys: str | Sequence[str]) -> tuple[str, ...]:
    keys = (keys,) if isinstance(keys, str) else tuple(keys)
    for k, key in enumerate(keys):
        if key not in _KEYS:
            raise ValueError(f"Unknown key {key!r}. Choose from {_KEYS}.")
        if key in keys[:k]:
            raise ValueError(f"The key {key!r} is given twice, which is redundant. Drop one.")
    return keys


def _read_positive(value: Any, name: str) -> TensorVariable | None:
    if value is None:
        return None
    if not tensors.is_symbolic(value):
        return tensors.fixed(arrays.as_positive(tensors.plain(value), name))
    tensor = tensors.as_double(value)
    if (current := tensors.current_value(value)) is None:
        return tensor
    arrays.as_positive(current, name)
    check = CheckAndRaise(ValueError, f"{name} must be positive. Check what pm.set_data gave it.")
    return check(tensor, pt.all(tensor > 0))


def _default_scale(estimate: Callable[..., float], *data: Any) -> Callable[[], float]:
    def compute() -> float:
        if any(map(tensors.is_symbolic, data)):
            raise ValueError(
                "These keys need a scale, and a default one would go stale when the data "
                "change. Pass scale=, for instance pm.Data('scale', rb.mm_regression(y, X).scale)."
            )
        return estimate(*map(tensors.plain, data))

    return compute


def _no_default_scale() -> float:
    raise ValueError(
        "With instruments these keys need scale=, the standard deviation of the good rows' "
        "structural errors. Neither a robust fit of y on X nor one on Z estimates it."
    )


def _conditions(
    e: TensorVariable,
    design: _Data | None,
    keys: tuple[str, ...],
    scale: Any,
    huber_threshold: Any,
    default_scale: Callable[[], float],
) -> TensorVariable:
    scale = _read_positive(scale, "scale")
    threshold: Any = _read_positive(huber_threshold, "huber_threshold")
    if scale is None and ("scale" in keys or ("huber" in keys and threshold is None)):
        scale = tensors.fixed(default_scale())

    def times_factors(residual: TensorVariable) -> TensorVariable:
        return residual[None, :] if design is None else residual * design.tensor

    blocks = [times_factors(e)]
    for key in keys:
        if key == "symmetry":
            blocks.append((e * e * e)[None, :])
        elif key == "scale":
            blocks.append((e * e - scale * scale)[None, :])
        else:
            limit = 1.5 * scale if threshold is None else threshold
            blocks.append(times_factors(e - pt.minimum(pt.maximum(e, -limit), limit)))
    g = pt.concatenate(blocks).T
    if design is None or design.values is not None:
        g.tag.conditions = _describe(design, keys)
    return g


def _describe(design: _Data | None, keys: tuple[str, ...]) -> list[str]:
    """Name each condition, for error messages."""
    per_column = [""]
    if design is not None:
        labels = arrays.column_labels(design.given, design.values.shape[1])
        per_column = [f" times data column {label!r}" for label in labels]
    return [
        key + suffix
        for key in ("residual", *keys)
        for suffix in (per_column if key in ("residual", "huber") else [""])
    ]


def _count_conditions(base: int, keys: tuple[str, ...]) -> int:
    return base + sum(base if key == "huber" else 1 for key in keys)


def _check_categories(design: _Data, name: str, keys: tuple[str, ...]) -> None:
    """Refuse a category with no more rows than the conditions that only it can meet."""
    values = design.values
    labels = arrays.column_labels(design.given, values.shape[1])
    needed = 3 if "huber" in keys else 2
    remedy = "Merge the category with another, or drop its rows" + (
        ", or drop the 'huber' key." if "huber" in keys else "."
    )
    for label, count in zip(labels, np.count_nonzero(values, axis=0), strict=True):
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
        raise ValueError(
            f"Row {row} is a category of its own under {arrays.listing(columns, 'column')} of "
            f"{name}, too small for its conditions. {remedy}"
        )


def _residuals(beta: Any, keys: tuple[str, ...], **data: _Data) -> TensorVariable:
    """Check a linear model's data, and return y − X beta. The last matrix gives the conditions."""
    known = {name: part for name, part in data.items() if part.values is not None}
    if known:
        arrays.require_same_rows(**{name: part.given for name, part in known.items()})
    for name in [name for name in known if name != "y"]:
        part = known[name]
        n, width = part.values.shape
        rank.require_full_rank(part.values, name, arrays.column_labels(part.given, width))
        if name == list(data)[-1]:
            require_more_rows(n, _count_conditions(width, keys))
            _check_categories(part, name, keys)
    X = data["X"]
    beta = pt.atleast_1d(tensors.as_double(beta))
    shape = tensors.current_shape(beta)
    if beta.ndim > 1 or (X.values is not None and shape not in (None, X.values.shape[1:])):
        raise ValueError(
            f"beta has shape {shape}, but needs one entry for each column of X. "
            "X must hold its own intercept column."
        )
    return data["y"].tensor - pt.dot(beta, X.tensor)


def location(
    y: Any, mu: Any, keys: Sequence[str] = (), scale: Any = None, huber_threshold: Any = None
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
    keys, data, mu = _read_keys(keys), _read(y, "y", 1), tensors.as_double(mu)
    if data.values is not None:
        require_more_rows(len(data.values), _count_conditions(1, keys))
        if (shape := tensors.current_shape(mu)) not in (None, (), (1,), data.values.shape):
            raise ValueError(f"mu has shape {shape}. Pass a scalar, or the length of y.")
    default = _default_scale(mm.location_scale, y)
    return _conditions(data.tensor - mu, None, keys, scale, huber_threshold, default)


def regression(
    y: Any,
    X: Any,
    beta: Any,
    keys: Sequence[str] = (),
    scale: Any = None,
    huber_threshold: Any = None,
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
    keys, design = _read_keys(keys), _read(X, "X", 2)
    e = _residuals(beta, keys, y=_read(y, "y", 1), X=design)
    default = _default_scale(mm.regression_scale, y, X)
    return _conditions(e, design, keys, scale, huber_threshold, default)


def instrumental(
    y: Any,
    X: Any,
    Z: Any,
    beta: Any,
    keys: Sequence[str] = (),
    scale: Any = None,
    huber_threshold: Any = None,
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
    keys, design, instruments = _read_keys(keys), _read(X, "X", 2), _read(Z, "Z", 2)
    p, q = design.tensor.type.shape[0], instruments.tensor.type.shape[0]
    if p is not None and q is not None and q < p:
        raise ValueError(
            f"There are fewer instruments ({q} columns of Z) than coefficients ({p} columns of "
            "X). Add instruments; Z must also hold the intercept and each exogenous regressor."
        )
    e = _residuals(beta, keys, y=_read(y, "y", 1), X=design, Z=instruments)
    return _conditions(e, instruments, keys, scale, huber_threshold, _no_default_scale)
