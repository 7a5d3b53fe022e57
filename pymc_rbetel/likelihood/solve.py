"""The exponentially tilted empirical likelihood of a NumPy array."""

from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from pymc_rbetel.exceptions import ModelWarning, warn
from pymc_rbetel.inputs import arrays, rank
from pymc_rbetel.inputs.arrays import ArrayLike
from pymc_rbetel.kernels.solver import entries, newton
from pymc_rbetel.kernels.solver.failure import warn_failure
from pymc_rbetel.kernels.solver.loading import ALL_ROWS
from pymc_rbetel.kernels.solver.sums import Form
from pymc_rbetel.likelihood.form import read_form
from pymc_rbetel.likelihood.regularizer import Regularizer


class Status(StrEnum):
    """How a solve ended. Each member equals its lower-case name."""

    CONVERGED = "converged"
    INFEASIBLE = "infeasible"
    FAILED = "failed"


class ETELResult(NamedTuple):
    """The result of `solve_etel`.

    Attributes
    ----------
    log_ratio : float
        log R = Σ sᵢ log(K wᵢ). It is -inf unless the solve converged.
    tilt : ndarray of shape (d,)
        The minimiser λ of Σ sᵢ exp(λ·gᵢ). It is NaN unless the solve converged.
    weights : ndarray of shape (n,)
        The implied weights, 0 for masked rows. They are NaN unless the solve converged. With
        groups or lags each row takes the weight of its sums, scaled to keep their total. With a
        regulariser they add up to less than 1, and the pseudo-rows hold the rest.
    status : str
        ``"converged"``; ``"infeasible"`` if 0 is not in the interior of the active rows'
        convex hull; or ``"failed"`` if the iteration limit was reached.
    """

    log_ratio: float
    tilt: np.ndarray
    weights: np.ndarray
    status: Status


_STATUSES = (*Status, Status.INFEASIBLE, Status.INFEASIBLE)
_PLAIN = Form()
_FLOAT = np.dtype(np.float64)


def _warn_if_redundant(active: np.ndarray, g: ArrayLike) -> None:
    n, d = active.shape
    if n <= d:
        return
    with np.errstate(all="ignore"):
        gram = active.T @ active
        if np.linalg.det(gram / np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))) > 1e-10:
            return  # far cheaper than naming a column
    if columns := rank.dependent_columns(active):
        labels = arrays.column_labels(g, d)
        warn(
            f"The condition in {arrays.listing([labels[j] for j in columns], 'column')} of g is "
            "redundant: over the active rows it is zero, or a linear combination of the columns "
            "before it. That makes log R -inf. Drop it; of a factor's dummies, leave one out.",
            ModelWarning,
        )


def solve_etel(
    g: ArrayLike,
    s: ArrayLike | None = None,
    *,
    regularize: Regularizer | None = None,
    groups: ArrayLike | None = None,
    lags: int | None = None,
) -> ETELResult:
    """Compute the exponentially tilted empirical likelihood ratio.

    Parameters
    ----------
    g : array_like of shape (n, d) or (n,)
        The moment conditions, one row for each observation.
    s : array_like of shape (n,), optional
        1 for the rows to use and 0 for the rest, whose values are ignored.
    regularize : Regularizer, optional
        Pseudo-rows that keep the likelihood finite, and widen it in small samples.
    groups : array_like of shape (n,), optional
        A label for each row. Rows that share one may depend on each other in any way.
    lags : int, optional
        For a time series in its order: how many lags of dependence to allow for, with Newey
        and West's weights.

    Returns
    -------
    ETELResult
        ``log_ratio``, ``tilt``, ``weights`` and ``status``.

    Raises
    ------
    ValueError
        If an active row is not finite, the shapes disagree, or ``s`` is not binary.

    Warns
    -----
    ModelWarning
        If the point is infeasible because a column of ``g`` is redundant.
    RuntimeWarning
        If the iteration limit was reached.
    """
    moments: Any = g
    if not (type(g) is np.ndarray and g.dtype is _FLOAT and g.flags.aligned):
        moments = arrays.to_floats(g, "g")
    if moments.ndim == 1:
        moments = moments[:, None]
    if moments.ndim != 2 or moments.size == 0:
        raise ValueError(
            f"g has shape {moments.shape}. Pass an (n, d) matrix with one row for each "
            "observation, or a vector for a single condition."
        )
    n, d = moments.shape
    mask = ALL_ROWS if s is None else arrays.as_mask(s, n)
    form = _PLAIN
    if not (regularize is None and groups is None and lags is None):
        form = read_form((n, d), arrays.row_labels(g), regularize, groups, lags)
    code, result = solve_form(moments, mask, form)
    if code == newton.NOT_FINITE:
        arrays.require_finite(moments if s is None else np.where(mask[:, None], moments, 0), "g")
    if code == newton.INFEASIBLE:
        _warn_if_redundant(moments if s is None else moments[mask == 1], g)
    if code == newton.FAILED:
        warn_failure()
    return result


def solve_form(g: np.ndarray, s: np.ndarray, form: Form) -> tuple[int, ETELResult]:
    """Solve for checked arrays. Return the solver's own status too."""
    n, d = g.shape
    if form.width:
        entries.require_fit(len(s) > 0, g, s, form.index, form.settings)
    tilt, weights = np.empty(form.conditions(d)), np.empty(form.sets(n) if form.summed else n)
    code, log_ratio = entries.solve_matrix.load()(
        g, s, form.index, form.settings, entries.WEIGHTS, tilt, weights, newton.MAX_PASSES
    )
    if code != newton.CONVERGED:
        tilt[:], weights = np.nan, np.full(n, np.nan)
    elif form.summed:
        by_row = form.to_rows(weights) * (s if len(s) else 1)
        weights = by_row * (weights.sum() / (by_row.sum() or 1))
    return code, ETELResult(log_ratio, tilt, weights, _STATUSES[code])
