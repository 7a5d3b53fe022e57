"""Jeffreys' factor, ½ log det(Jᵀ Ω⁻¹ J), which cancels the volume far from the estimate."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.forward import forward_jacobian
from pymc_rbetel.graphs.parameters import Parameters
from pymc_rbetel.graphs.products import as_product
from pymc_rbetel.graphs.questions import count_bends
from pymc_rbetel.kernels.solver.sums import Form
from pymc_rbetel.terms.fence import Held

_DROPPED = 1e-9  # a row's probability below which no size of error should give it a say
# Log odds that no share of good rows, however high, may lift above that; and what stands for them.
_SURELY_BAD, _NEVER = -20.0, -100.0
# The pseudo-rows' part in Ω. With all of it, one row of high leverage flattens the factor, and
# intervals get nearly twice HC3's width. With none, many blocks shift the medians by half an error.
_PSEUDO_SHARE = 0.25
# One set's variance over that of all the rest. A logit's one or two misfits stay below it.
_RUNAWAY = 25.0
# A row with all of some variance would get no weight, and its parameter no slope. Its share to this
# power gives that weight back, and under 1% to a row with three quarters.
_ALONE = 16
_NIL = 1e-12  # a row's share of the variance below which it has no direction
# Of a mix of the conditions' variance at the pilot: half its sd. A twin root keeps all of it.
_FADED = 0.25
# Of the pseudo-rows, which never fades: it ends the far plateaus where scores all but vanish.
_FLOOR = 1e-3
# Of them too, which follows J without limit: it ends the plateaus where J has grown a hundredfold.
_SLACK = 1e-4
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


def _count_sets(scatter: TensorVariable, form: Form, index: TensorVariable | None) -> Any:
    """Return the number of trials, groups or rows, or of windows that do not overlap."""
    if len(form.counts):
        return form.counts.sum()
    return scatter.shape[0] / (form.lags + 1) if index is None else index[0]


def _jacobian(
    g: TensorVariable, log_odds: TensorVariable | None, theta: Parameters, d: int, weights: Any
) -> TensorVariable:
    """Return Σ wᵢ pᵢ ∂gᵢ/∂θ. Without ``weights``, g is a residual times data and wᵢ is 1."""
    held, product = pt.dvector(), as_product(g)
    rows = _weighted(g, log_odds)
    total = rows.sum(axis=0) if weights is None else held @ rows
    # A vector of coefficients behind a link takes one batched pass, which nothing beats.
    batched = product is not None and any(x.ndim for x in theta.variables)
    few = not batched and len(theta.initial) <= _MOST_FORWARD
    if not few or (jacobian := forward_jacobian(total, theta)) is None:
        if product is not None:
            residuals = _weighted(product.residuals[:, None], log_odds).squeeze(1)
            return theta.pull_back(residuals, product.columns.T, d)
        jacobian = theta.jacobian(total, d)
    return jacobian if weights is None else tensors.replaced([jacobian], [], {held: weights})[0]


def _root(matrix: TensorVariable) -> TensorVariable:
    return pt.linalg.cholesky(pt.switch(pt.isinf(matrix) | pt.isnan(matrix), -1.0, matrix))


def _whitened(lower: TensorVariable, x: TensorVariable) -> TensorVariable:
    return pt.linalg.solve_triangular(lower, x, lower=True, check_finite=False)


def _half_log_det(matrix: TensorVariable) -> TensorVariable:
    return pt.log(pt.diagonal(_root(matrix))).sum()


def _balancing(
    rows: TensorVariable, log_odds: TensorVariable | None, counts: np.ndarray
) -> tuple[TensorVariable, TensorVariable]:
    """Return weights with a mean of 1 under which the rows sum to 0, and the log of what they cost.

    Scores are other conditions times a matrix A(θ). The plain Jacobian holds ∂A/∂θ times their
    sum, which can outweigh the rest within a standard error. Under these weights it drops out.

    But a rare category's few rows balance only by all losing their weight, which shrinks J and
    cuts the tails short. The cost measures that loss along the rows' own directions.
    """
    copies = counts if len(counts) else 1.0
    white = _whitened(_root((rows.T / copies) @ rows), rows.T)
    squares = pt.sqr(white).sum(axis=0)
    weights = 1 - white.sum(axis=1) @ white / copies + (squares / copies) ** _ALONE
    mass = copies * pt.ones_like(weights) * (1 if log_odds is None else pt.sigmoid(log_odds))
    directions = white * (mass / (squares + _NIL))
    left = pt.sqr(weights) * (mass.sum() / (mass @ pt.sqr(weights)))
    cost = _half_log_det(directions @ white.T) - _half_log_det((directions * left) @ white.T)
    return weights * (mass.sum() / (mass @ weights)), cost


def _harmonic_mean(a: TensorVariable, b: TensorVariable) -> TensorVariable:
    """Return 2 (a⁻¹ + b⁻¹)⁻¹, in a form that stays accurate if ``b`` is vast."""
    white = _whitened(_root(a + b), a)
    return 2 * (a - white.T @ white)


def _charges(
    total: TensorVariable,
    scatter: TensorVariable,
    own: TensorVariable,
    pseudo: TensorVariable,
    followed: TensorVariable,
    counts: np.ndarray,
    sets: Any,
) -> TensorVariable:
    """Charge for the two ways in which curved conditions pass for met, far from their root.

    Where they have flattened, the fixed pseudo-rows swamp them: charge what χ² would gain if those
    had shrunk with the slopes, to ``followed``. Where one set has run away, the tilt can use it
    at next to no cost: charge for each set's share of the variance, as that nears 1.

    χ² levels off at the number of ``sets``. Given that, it is taken on the scale of a likelihood
    ratio, which has no such limit: scores that fade have nothing else to end their plateau.
    """
    white = _whitened(_root(own + pseudo), pt.concatenate([total[None], scatter]).T)
    squares, copies = pt.sqr(white).sum(axis=0), counts if len(counts) else 1.0
    shrunk = pt.sqr(_whitened(_root(own + followed), total)).sum()
    odds = squares[1:] / (copies - squares[1:])
    gain = shrunk - squares[0]
    if sets is not None:
        gain = sets * pt.log((sets - squares[0]) / (sets - shrunk))
    return pt.maximum(gain, 0) / 2 + (copies * pt.log1p(pt.sqr(odds / _RUNAWAY))).sum()


def _negative(square: TensorVariable) -> TensorVariable:
    return pt.linalg.det(pt.switch(pt.isinf(square) | pt.isnan(square), 0.0, square)) < 0


def _is_false(gram: TensorVariable, jacobian: TensorVariable, numbers: Numbers) -> TensorVariable:
    """Tell whether θ lies past a fold of scores, among the saddles and plateaus of their loss.

    The factor gives every root about the same mass, so it cannot tell those by itself. All optima
    of a loss share the sign of det J. The twin roots of other conditions, as of θ² = m, need not,
    but there g has not faded. Nothing is excluded if the pilot itself looks like a saddle, whose
    determinant differs in sign from the product of its diagonal.
    """
    turned = _negative(numbers.inverse @ Held()(jacobian))
    if len(set(numbers.of_parameters.type.shape)) == 1:  # else they are a likelihood's, at its mode
        pilot = pt.linalg.inv(numbers.of_conditions.T) @ numbers.jacobian
        pilot = pilot @ pt.linalg.inv(numbers.of_parameters)
        turned &= ~_negative(pilot * pt.sign(pt.diagonal(pilot)))
    floor = _FADED * np.eye(numbers.jacobian.type.shape[0])
    return turned & pt.isnan(_root(Held()(gram) - floor).sum())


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
    if log_odds is not None:
        log_odds = pt.switch(log_odds > _SURELY_BAD, log_odds + numbers.prior_log_odds, _NEVER)
    (d, p), rows = jacobian.type.shape, _weighted(g, log_odds) @ mix
    scatter = _scatter(rows, form, index)
    own, pseudo = scatter.T @ scatter, mix.T @ numbers.variance @ mix / (form.lags + 1)
    value = 0
    if curved := p and count_bends(theta.variables, g):
        mixed = as_product(g) is None  # columns of data stay as they are
        weights, cost = _balancing(rows, log_odds, form.counts) if mixed else (None, 0)
        jacobian = mix.T @ _jacobian(g, log_odds, theta, d, weights) @ numbers.of_parameters
        follow = pt.eye(d) + (jacobian - numbers.jacobian) @ numbers.inverse
        moved = follow @ pseudo @ follow.T
        # J also turns with a curved ridge in θ, as that of a xᵇ, where g keeps its size. That
        # would blow the pseudo-rows up, so they may shrink freely but at most double.
        followed = _harmonic_mean(pseudo, moved) if mixed else moved
        sets = _count_sets(scatter, form, index) if mixed else None
        charges = _charges(rows.sum(axis=0), scatter, own, pseudo, followed, form.counts, sets)
        value = cost * p / d - charges
        if mixed:
            pseudo = followed + _FLOOR * pseudo + _SLACK * moved
        if mixed and p == d:
            single = scatter if len(form.counts) else rows  # as the pilot whitened them
            if log_odds is not None:
                single *= pt.sigmoid(log_odds).sum() / pt.sqr(pt.sigmoid(log_odds)).sum()
            value = pt.switch(_is_false(single.T @ single, jacobian, numbers), -np.inf, value)
    lower = _root(own + _PSEUDO_SHARE * pseudo)
    if curved or 0 < p < d:
        white = _whitened(lower, jacobian)
        value += _half_log_det(white.T @ white)
    else:  # J is not of full rank, or its determinant is a constant
        value -= numbers.share * pt.log(pt.diagonal(lower)).sum()
    return pt.switch(pt.isnan(value) | pt.isinf(value), -np.inf, value)
