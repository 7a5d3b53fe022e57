"""Jeffreys' factor, ½ log det(Jᵀ Ω⁻¹ J), which cancels the volume far from the estimate."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs.forward import forward_jacobian
from pymc_rbetel.graphs.parameters import Parameters
from pymc_rbetel.graphs.products import as_product
from pymc_rbetel.graphs.questions import count_bends
from pymc_rbetel.kernels.solver.sums import Form

_DROPPED = 1e-9  # a row's probability below which no size of error should give it a say
# The pseudo-rows' part in Ω. With all of it, one row of high leverage flattens the factor, and
# intervals get nearly twice HC3's width. With none, many blocks shift the medians by half an error.
_PSEUDO_SHARE = 0.25
# One set's variance over that of all the rest. A logit's one or two misfits stay below it.
_RUNAWAY = 25.0
_MOST_FORWARD = 10  # parameters; with more, simplifying takes seconds, perhaps for an unused factor


class Numbers(NamedTuple):
    """What the pilot gives, as arrays or tensors. The mixes keep matrices near the identity."""

    variance: Any  # τΣ
    of_conditions: Any
    of_parameters: Any  # empty unless the conditions determine every parameter
    jacobian: Any  # in those units
    inverse: Any  # its pseudo-inverse
    prior_log_odds: Any  # of a good row, before its own are added
    share: Any  # of the conditions that the parameters can meet
    matters: Any  # 0 if the factor cannot move the posterior, or else 1


def _weighted(g: TensorVariable, log_odds: TensorVariable | None) -> TensorVariable:
    """Return pᵢ gᵢ."""
    if log_odds is None:
        return g
    chance = pt.sigmoid(log_odds)[:, None]
    return pt.switch(chance > _DROPPED, g, 0) * chance


def _scatter(rows: TensorVariable, form: Form, index: TensorVariable | None) -> TensorVariable:
    """Return `Form.scatter` without pseudo-rows, as a graph. ``index`` is the solver's."""
    n, none, lags = rows.shape[0], pt.zeros((1, rows.shape[1])), form.lags
    if len(form.counts):
        return rows / np.sqrt(form.counts)[:, None]
    if index is not None:
        ends = pt.cumsum(pt.concatenate([none, rows[index[1 : n + 1]]]), axis=0)[index[n + 1 :]]
        return ends[1:] - ends[:-1]
    if not lags:
        return rows
    running = pt.cumsum(
        pt.concatenate([none.repeat(lags + 1, 0), rows, none.repeat(lags, 0)]), axis=0
    )
    return (running[lags + 1 :] - running[: -lags - 1]) / np.sqrt(lags + 1)


def _jacobian(
    g: TensorVariable, log_odds: TensorVariable | None, theta: Parameters, d: int
) -> TensorVariable:
    product, total = as_product(g), _weighted(g, log_odds).sum(axis=0)
    # A vector of coefficients behind a link takes one batched pass, which nothing beats.
    batched = product is not None and any(x.ndim for x in theta.variables)
    few = not batched and len(theta.initial) <= _MOST_FORWARD
    if few and (jacobian := forward_jacobian(total, theta)) is not None:
        return jacobian
    if product is not None:
        residuals = _weighted(product.residuals[:, None], log_odds).squeeze(1)
        return theta.pull_back(residuals, product.columns.T, d)
    return theta.jacobian(total, d)


def _root(matrix: TensorVariable) -> TensorVariable:
    return pt.linalg.cholesky(pt.switch(pt.isinf(matrix) | pt.isnan(matrix), -1.0, matrix))


def _whitened(lower: TensorVariable, x: TensorVariable) -> TensorVariable:
    return pt.linalg.solve_triangular(lower, x, lower=True, check_finite=False)


def _charges(
    total: TensorVariable,
    scatter: TensorVariable,
    own: TensorVariable,
    pseudo: TensorVariable,
    follow: TensorVariable,
    counts: np.ndarray,
) -> TensorVariable:
    """Charge for the two ways in which curved conditions pass for met, far from their root.

    Where they have flattened, the fixed pseudo-rows swamp them: charge what χ² would gain if those
    had shrunk with the slopes, by ``follow``. Where one set has run away, the tilt can use it
    at next to no cost: charge for each set's share of the variance, as that nears 1.
    """
    white = _whitened(_root(own + pseudo), pt.concatenate([total[None], scatter]).T)
    squares, copies = pt.sqr(white).sum(axis=0), counts if len(counts) else 1.0
    shrunk = pt.sqr(_whitened(_root(own + follow @ pseudo @ follow.T), total)).sum()
    odds = squares[1:] / (copies - squares[1:])
    return (
        pt.maximum(shrunk - squares[0], 0) / 2 + (copies * pt.log1p(pt.sqr(odds / _RUNAWAY))).sum()
    )


def log_factor(
    g: TensorVariable,
    log_odds: TensorVariable | None,
    theta: Parameters,
    numbers: Numbers,
    form: Form,
    index: TensorVariable | None,
) -> TensorVariable:
    """Return the factor's log, and -inf where it cannot be computed."""
    mix, jacobian = numbers.of_conditions, numbers.jacobian
    log_odds = None if log_odds is None else log_odds + numbers.prior_log_odds
    (d, p), rows = jacobian.type.shape, _weighted(g, log_odds) @ mix
    scatter = _scatter(rows, form, index)
    own, pseudo = scatter.T @ scatter, mix.T @ numbers.variance @ mix / (form.lags + 1)
    lower, value = _root(own + _PSEUDO_SHARE * pseudo), 0
    if curved := p and count_bends(theta.variables, g):
        jacobian = mix.T @ _jacobian(g, log_odds, theta, d) @ numbers.of_parameters
        follow = pt.eye(d) + (jacobian - numbers.jacobian) @ numbers.inverse
        value = -_charges(rows.sum(axis=0), scatter, own, pseudo, follow, form.counts)
    if curved or 0 < p < d:
        white = _whitened(lower, jacobian)
        value += pt.log(pt.diagonal(_root(white.T @ white))).sum()
    else:  # J is not of full rank, or its determinant is a constant
        value -= numbers.share * pt.log(pt.diagonal(lower)).sum()
    return pt.switch(pt.isnan(value) | pt.isinf(value), -np.inf, value)
