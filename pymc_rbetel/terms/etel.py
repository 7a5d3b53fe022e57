"""The terms that put moment conditions into a PyMC model."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
from pymc.pytensorf import constant_fold
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.type import TensorType
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.distributions import Inclusion, InclusionRV
from pymc_rbetel.distributions.inclusion import prior_parts
from pymc_rbetel.exceptions import DataWarning, ModelWarning, warn
from pymc_rbetel.graphs import levels, tensors
from pymc_rbetel.graphs.columns import is_limit
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.inputs import arrays, labels, memory
from pymc_rbetel.inputs.rank import require_more_rows
from pymc_rbetel.kernels.solver.sums import Form
from pymc_rbetel.likelihood import ETEL
from pymc_rbetel.likelihood.form import as_tensors, read_form
from pymc_rbetel.likelihood.levels import Compact, compact_inputs
from pymc_rbetel.likelihood.op import GeneralETEL
from pymc_rbetel.likelihood.regularizer import Regularizer
from pymc_rbetel.screening.size_report import ConditionsReport
from pymc_rbetel.terms.automatic import Automatic
from pymc_rbetel.terms.hints import hints_of
from pymc_rbetel.terms.pooled import add_pooling, warn_unpooled
from pymc_rbetel.terms.screened import automatic_log_odds, screen_graph, without_lost_rows
from pymc_rbetel.terms.staleness import Frozen, Pairing

_BLIND = (
    "The indicators {!r} cannot keep outliers out of the levels: they have no log odds, and pooled "
    "levels go by those. Pass log_odds='auto', or use rb.BETEL to keep all rows."
)
_KEEP_STRUCTURE = (
    "Conditions by_level are dense beside groups, lags or a regulariser that links levels, and "
    "under 'auto' unless each has an effect of its own. Or use rb.Regression with absorb="
)


def _counts(g: TensorLike) -> np.ndarray | None:
    """Return how many identical trials each row totals, if `Regression` has marked g so."""
    return getattr(g.tag, "counts", None) if isinstance(g, Variable) else None


def _as_moments(g: TensorLike) -> TensorVariable:
    if isinstance(g, list | tuple) and any(isinstance(column, Variable) for column in g):
        raise ValueError("g is a list of tensors. Join them: pm.math.stack(columns, axis=1).")
    index = getattr(g.tag, "index", None) if isinstance(g, Variable) else arrays.row_labels(g)
    values = g if isinstance(g, Variable) else arrays.to_floats(g, "g")
    moments = tensors.for_compiling(ETEL().make_node(values).inputs[0])
    moments.tag.index, moments.tag.mixed = index, getattr(getattr(g, "tag", None), "mixed", False)
    if (counts := _counts(g)) is not None:
        moments.tag.counts = counts
    moments.tag.hints = hints_of(g)
    for mark in ("exact", "smooth"):
        setattr(moments.tag, mark, getattr(getattr(g, "tag", None), mark, False))
    return moments


def _check_moments(g: TensorVariable, regularized: bool) -> int | None:
    """Check what can be known about g before sampling. Return its number of rows, if known."""
    parts = levels.split(g)
    shape = tensors.current_shape(g := g if parts is None else parts.compact)
    if shape is None:
        return None
    if not regularized:
        require_more_rows(shape[0], shape[1] if parts is None else parts.size)
    memory.require_room(shape[0], shape[1])
    for source in graph_inputs([g]):
        if not (isinstance(source.type, TensorType) and source.ndim and tensors.is_data(source)):
            continue
        data = tensors.current_value(source)
        if shape[0] in data.shape and not (np.isfinite(data).all() or is_limit(source, data, g)):
            try:
                handled = np.isfinite(tensors.evaluate(g)).all()
            except NotImplementedError:  # a prior without draws; find_start checks again
                return shape[0]
            if not handled:
                by_row = np.moveaxis(data, data.shape.index(shape[0]), 0)
                arrays.require_finite(by_row, "The data in g")
    return shape[0]


def _check_indicators(g: TensorVariable, s: TensorVariable, regularized: bool) -> Pairing | None:
    rows, shape = _check_moments(g, regularized), tensors.current_shape(s)
    if rows is not None and shape is not None and shape != (rows,):
        raise ValueError(
            f"The lengths disagree: g has {rows} rows, but the indicators have shape {shape}. "
            "Give dims, shape and log_odds one entry for each row."
        )
    log_odds = s.owner.op.dist_params(s.owner)[1]
    if rows is None or log_odds.type.shape == (1,):
        return None
    # A length check ties log_odds to the data's shape, but not to its values.
    while log_odds.owner is not None and isinstance(log_odds.owner.op, CheckAndRaise):
        log_odds = log_odds.owner.inputs[0]
    frozen = tensors.is_data(log_odds) and not tensors.changeable(log_odds, rows)
    if frozen and tensors.changeable(g, rows):
        warn(
            "The data in g can change with pm.set_data, but log_odds cannot, and would go "
            "stale. Wrap it too: pm.Data('log_odds', log_odds), and set it with the data.",
            DataWarning,
        )
    return Pairing(g, log_odds, rows)


def _with_levels(inputs: Compact, s: TensorLike | None, pairing: Pairing | None) -> TensorVariable:
    log_ratio = GeneralETEL()(inputs.g, s, inputs.index, inputs.settings)[0]
    log_ratio.tag.pairing = pairing
    return log_ratio


def _require_dense_room(g: TensorVariable) -> None:
    if (parts := levels.split(g)) is not None:
        memory.require_room(len(parts.blocks[0].present), parts.size, _KEEP_STRUCTURE)


def log_etel(
    g: TensorLike,
    s: TensorLike | None = None,
    *,
    regularize: Regularizer | None = None,
    groups: TensorLike | None = None,
    lags: int | None = None,
) -> TensorVariable:
    """Return the log of the exponentially tilted empirical likelihood ratio, log R.

    Parameters
    ----------
    g : tensor_like of shape (n, d) or (n,)
        The moment conditions, one row for each observation.
    s : tensor_like of shape (n,), optional
        1 for the rows to use and 0 for the rest. By default all rows are used.
    regularize : Regularizer, optional
        Pseudo-rows that keep the likelihood finite, and widen it in small samples.
    groups : array_like of shape (n,), optional
        A label for each row. Rows that share one may depend on each other in any way.
    lags : int, optional
        For a time series in its order: how many lags of dependence to allow for, with Newey
        and West's weights.

    Returns
    -------
    TensorVariable
        A float64 scalar, differentiable once in ``g``. It is -inf unless the active rows
        are finite and, without a regulariser, 0 lies in the interior of their convex hull.
    """
    g, pairing = _as_moments(g), None
    if s is not None and not (isinstance(s, Variable) and tensors.is_symbolic(s)):
        s = arrays.as_mask(tensors.plain(s), g.type.shape[0])
    elif isinstance(s, Variable) and s.owner is not None and isinstance(s.owner.op, InclusionRV):
        pairing = _check_indicators(g, s, regularize is not None)
    form, counts, parts = Form(), _counts(g), levels.split(g)
    if parts is not None:
        if groups is None and not lags and (inputs := compact_inputs(parts, regularize)):
            memory.require_room(len(parts.blocks[0].present), parts.size - parts.blocks[0].size)
            return _with_levels(inputs, s, pairing)
        _require_dense_room(g)
    if not (regularize is None and groups is None and lags is None and counts is None):
        n, d = tensors.current_shape(g) or g.type.shape
        form = read_form((n, d), g.tag.index, regularize, groups, lags, counts)
    if regularize is not None and g.tag.mixed and not (regularize._from_data or regularize._for_g):
        warn(
            "The data's columns are nearly collinear, so g holds mixtures of their conditions. A "
            "regulariser's cov must be for those. Centre the columns, compute cov from g itself, "
            "or use rb.Regularizer.small_sample.",
            ModelWarning,
        )
    if len(form.index) or form.lags or form.tau or tensors.is_symbolic(groups):
        log_ratio = GeneralETEL()(g, s, *as_tensors(form, regularize, groups))[0]
    else:
        log_ratio = ETEL()(g, s)[0]
    log_ratio.tag.pairing = pairing
    if regularize is not None and regularize._from_data:
        rows = (tensors.current_shape(g) or [None])[0]
        log_ratio.tag.frozen = Frozen(
            "Regularizer.small_sample", [log_ratio], regularize._following, rows
        )
    return log_ratio


def _is_auto(regularize: object) -> bool:
    return isinstance(regularize, str) and regularize == "auto"


def _regularizer(
    name: str,
    g: TensorVariable,
    s: TensorVariable | None,
    regularize: Regularizer | Literal["auto"] | None,
    groups: TensorLike | None,
    lags: int | None,
) -> Any:
    """Resolve "auto", and add its factor to the model. ``s`` is given if it has log odds."""
    if not _is_auto(regularize):
        return regularize
    _require_dense_room(g)
    warn_unpooled(name, g, groups is not None or bool(lags))
    log_odds = None if s is None else prior_parts(s)[1]
    term = Automatic(name, g, log_odds, pm.modelcontext(None), hints_of(g))
    if not term.smooth:  # no Jacobian, and only the hull keeps bounded conditions near the estimate
        return None
    n = (tensors.current_shape(g) or g.type.shape)[0]
    form = read_form((n, None), g.tag.index, None, groups, lags, _counts(g))
    grouped = len(form.codes) or tensors.is_symbolic(groups)
    term.fit(form, as_tensors(form, None, groups)[0] if grouped else None)
    term.add_factor()
    return term.regularizer(form.lags)


def BETEL(
    name: str,
    g: TensorLike,
    *,
    regularize: Regularizer | Literal["auto"] | None = None,
    groups: TensorLike | None = None,
    lags: int | None = None,
) -> TensorVariable:
    """Add Schennach's likelihood for the conditions E[g] = 0 to the current model.

    Parameters
    ----------
    name : str
        The Potential's name.
    g : tensor_like of shape (n, d) or (n,)
        The moment conditions, one row for each observation.
    regularize : Regularizer or "auto", optional
        Pseudo-rows that keep the likelihood finite, and widen it in small samples. "auto" takes
        them from the jackknife, and adds Jeffreys' factor as the Potential ``f"{name}_jeffreys"``.
    groups : array_like of shape (n,), optional
        A label for each row. Rows that share one may depend on each other in any way.
    lags : int, optional
        For a time series in its order: how many lags of dependence to allow for, with Newey
        and West's weights.

    Returns
    -------
    TensorVariable
        The Potential, ``pm.Potential(name, log_etel(g))``.
    """
    g = _as_moments(g)
    _check_moments(g, regularize is not None)
    pools = _is_auto(regularize) and groups is None and not lags
    if pools and (inputs := add_pooling(name, g, None)):
        return pm.Potential(name, _with_levels(inputs, None, None))
    choice = _regularizer(name, g, None, regularize, groups, lags)
    return pm.Potential(name, log_etel(g, regularize=choice, groups=groups, lags=lags))


def screen_conditions(g: TensorLike, *, residuals: TensorLike | None = None) -> ConditionsReport:
    """Screen the rows of any conditions, inside their model. It needs no starting values.

    It solves the conditions from the priors' centre, without the rows whose data lie far apart
    and with bounded weights on the rest. Then it learns the shape of the rows' sizes, and doubts
    those beyond it. Mixing the columns of g, other units or another order of the rows change
    nothing. This is our extension, not part of the paper.

    Parameters
    ----------
    g : tensor_like of shape (n, d) or (n,)
        The moment conditions, built from the current model's parameters.
    residuals : tensor_like of shape (n,) or (n, k), optional
        Errors that are computed from the same parameters, to be judged in place of g. They find
        smaller outliers where g holds their squares, or several of them.

    Returns
    -------
    ConditionsReport
        Print it, plot it, or pass its ``log_odds`` to `RBETEL`.

    Raises
    ------
    ValueError
        If g has no continuous parameters, the rows are too few, or no estimate is found.

    Warns
    -----
    ScreenWarning
        If a large share of the rows lies apart, or rows are doubted for data that may only have a
        long tail. If no parameters meet the conditions.
    """
    g = _as_moments(g)
    _check_moments(g, regularized=True)
    hints = hints_of(g)
    if residuals is not None:
        hints = hints._replace(residuals=tensors.as_double(residuals))
    return screen_graph(g, hints, pm.modelcontext(None))


def _row_count(g: TensorVariable) -> Any:
    """Return g's length: a number, or an expression in the data that follows `pm.set_data`."""
    if g.type.shape[0] is not None:
        return g.type.shape[0]
    (n,) = constant_fold([g.shape[0]], raise_not_constant=False)
    return n if not isinstance(n, Variable) or tensors.is_data(n) else g.shape[0]


def RBETEL(
    name: str,
    g: TensorLike,
    v: TensorLike,
    log_odds: TensorLike | Literal["auto"] | None = None,
    dims: str | Sequence[str] | None = None,
    *,
    regularize: Regularizer | Literal["auto"] | None = None,
    groups: TensorLike | None = None,
    lags: int | None = None,
) -> TensorVariable:
    """Add the robust likelihood for E[g] = 0 among the good rows to the current model.

    It is short for ``s = Inclusion(name, v, log_odds)`` followed by
    ``pm.Potential(f"{name}_etel", log_etel(g, s))``.

    Parameters
    ----------
    name : str
        The name of the indicators.
    g : tensor_like of shape (n, d) or (n,)
        The moment conditions, one row for each observation.
    v : float or tensor_like
        The share of good rows: a number in (0, 1), any PyMC variable, or one for each row.
    log_odds : array_like or tensor of shape (n,), or "auto", optional
        Each row's prior evidence of being good, from a screen. "auto" takes it from
        `screen_conditions`, and keeps it as the data ``f"{name}_log_odds"``. Without it the
        posterior is that of Liu, Forbes and Anderson, which needs spare conditions.
    dims : str, optional
        The model's dimension for the rows. Its coordinates label them in the results.
    regularize : Regularizer or "auto", optional
        Pseudo-rows that keep the likelihood finite, and widen it in small samples. "auto" takes
        them from the jackknife, and adds Jeffreys' factor as the Potential ``f"{name}_jeffreys"``.
    groups : array_like of shape (n,), optional
        A label for each row. Rows that share one may depend on each other in any way.
    lags : int, optional
        For a time series in its order: how many lags of dependence to allow for, with Newey
        and West's weights.

    Returns
    -------
    TensorVariable
        The indicators: 1 for a good row, and 0 for an outlier.
    """
    g = _as_moments(g)
    rows = {"shape": (_row_count(levels.compact(g)),)} if dims is None else {"dims": dims}
    if isinstance(log_odds, str):
        if log_odds != "auto":
            raise ValueError(f"Unknown log_odds {log_odds!r}. Pass 'auto', or one for each row.")
        _check_moments(g, regularize is not None)
        log_odds = automatic_log_odds(name, g)
    s = Inclusion(name, v, log_odds, **rows)
    pools = _is_auto(regularize) and groups is None and not lags
    if pools and (inputs := add_pooling(name, g, None if log_odds is None else prior_parts(s)[1])):
        if log_odds is None:
            warn(_BLIND.format(name), ModelWarning)
        pm.Potential(f"{name}_etel", _with_levels(inputs, s, _check_indicators(g, s, True)))
        return s
    g = without_lost_rows(g, log_odds)
    if lags and dims is not None:
        dim = dims if isinstance(dims, str) else dims[0]
        if (coords := pm.modelcontext(None).coords.get(dim)) is not None:
            labels.require_time_order(
                pd.Index(coords, tupleize_cols=False).rename(dim), f"lags={lags}"
            )
    choice = _regularizer(name, g, None if log_odds is None else s, regularize, groups, lags)
    pm.Potential(f"{name}_etel", log_etel(g, s, regularize=choice, groups=groups, lags=lags))
    return s
