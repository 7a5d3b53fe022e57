"""The graphs of a pooled term: its conditions, and the working likelihood that goes with them.

The levels' part sees the shared parameters only through δ, the effects' distance from the pilot fit
plus the shift that those parameters amount to. The rest of their say is in the shared conditions.
"""

from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.estimation.levels.fit import LevelFit
from pymc_rbetel.estimation.levels.pooling import Pooling, scale_free
from pymc_rbetel.estimation.levels.problem import Problem
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.levels import joined
from pymc_rbetel.kernels.solver.sums import arrow_settings, level_index
from pymc_rbetel.terms.leveled import Leveled

# A curve's scores are integrated along δ at so many of Gauss's points. An exponential is then right
# to 0.1% over three units. With no point at an end, a level of zeros has nothing to gain far out.
_NODES = 3
_ALIKE = 1e-3  # a relative difference in dispersions that is only the error of the derivatives
_ROUNDING = 1e-10  # of the data's absolute sum
_STALE = (
    "The data have changed since regularize='auto' fitted the levels. Sample with rb.sample, which "
    "fits them again, or build the model again."
)


class Shape(NamedTuple):
    """What the graphs are built for. New data must give the same."""

    affine: bool
    shared: int  # conditions that the levels do not span
    product: int | None  # the column by level that they are a multiple of
    widths: tuple[int, ...]
    counts: bool  # whether the levels' part has a closed form for the log link
    integrated: bool  # whether a curve's scores are a multiple of those of a known density


def shape_of(model: Leveled, fit: LevelFit, pooling: Pooling) -> Shape:
    """Describe a pilot fit."""
    (count, rank), product = pooling.white.shape, pooling.product
    widths = tuple(factor.width for factor in model.layout.factors)
    column, sizes = (
        None if product is None else product.column - count,
        np.linalg.svd(fit.mix, compute_uv=False),
    )
    known = model.hints.log_densities is not None and sizes[-1] > (1 - _ALIKE) * sizes[0]
    counts = pooling.counts is not None
    return Shape(
        fit.affine, rank, column, widths, counts, bool(known and not (fit.affine or counts))
    )


def _sums(data: list[SharedVariable]) -> TensorVariable:
    """Return two sums of each array, which any change but a freak one alters, and their size."""
    flat = [pt.switch(pt.isnan(x) | pt.isinf(x), 0, x).astype("float64").ravel() for x in data]
    return pt.stack([pt.stack([x.sum(), x[::2].sum(), pt.abs(x).sum()]) for x in flat])


def _watched(model: Leveled) -> list[SharedVariable]:
    rows = [pt.lvector() for _ in model.layout.factors]
    graphs = tensors.replaced(
        [model.g, model.vector(rows)], [], {x: x.type() for x in model.model.free_RVs}
    )
    return list(dict.fromkeys(x for graph in graphs for x in tensors.changeable(graph)))


def numbers_of(
    model: Leveled, problem: Problem, fit: LevelFit, pooling: Pooling
) -> dict[str, np.ndarray]:
    """Return the arrays that the graphs read. The rows are on their last axis."""
    layout, parts, white, (codes, k) = (
        model.layout,
        pooling.parts,
        pooling.white,
        model.layout.factors[0],
    )
    blocks, rank = pooling.level_variances / pooling.tau, white.shape[1]
    arrow = pooling.shared_variance / pooling.tau, np.zeros((len(blocks), k, rank)), blocks
    counts = problem.counts.astype(np.int64) if (problem.counts != 1).any() else None
    found = {
        "index": level_index(codes, k, counts),
        "settings": arrow_settings(pooling.tau, True, np.zeros(rank + len(blocks) * k), *arrow),
        "places": layout.places.T,
        "offset": -fit.effects - parts.shift @ fit.x,
        "shift": parts.shift.T,
        "weights": pooling.weights,
        "centre": pooling.centre - pooling.slope @ fit.x,
        "slope": pooling.slope,
        **{f"first {f}": rows for f, rows in enumerate(model.first_rows)},
    }
    if data := _watched(model):
        found["sums"] = tensors.evaluate(_sums(data))
    if fit.affine:
        found["scores"], found["slopes"] = pooling.scores.T, np.moveaxis(pooling.slopes, 0, 2)
        found["scale"] = np.array(scale_free(problem, fit, pooling))
    elif (amounts := pooling.counts) is not None:
        found |= {"y": amounts.y, "mean": amounts.mean, "rates": amounts.rates.T}
        found["variance"] = np.array([amounts.a, amounts.b])
    else:
        found |= {"x": fit.x, "effects": fit.effects[layout.places].T, "mix": fit.mix}
    if shape_of(model, fit, pooling).integrated:
        at = model.theta.function(model.hints.log_densities, model.own)
        found["heights"] = np.where(problem.weights > 0, at(fit.x, *found["effects"]), 0)
        found["weights"] = pooling.weights * np.linalg.norm(fit.mix, 2)
    if pooling.product is not None:
        found["directions"] = (parts.rest(problem, pooling.product.directions) @ white).T
    else:
        found["white"], found["drift"] = white, pooling.drift[:, None]
        found["loadings"] = np.einsum(
            "ab,nar->brn", fit.mix, (parts.loadings @ white)[layout.places]
        )
    return {name: np.ascontiguousarray(x) for name, x in found.items()}


def as_shared(numbers: dict[str, np.ndarray]) -> dict[str, SharedVariable]:
    """Wrap them so that they may change their shapes."""
    return {
        name: pytensor.shared(x, tensors.own_name(), borrow=True) for name, x in numbers.items()
    }


def _along(
    model: Leveled, graphs: list, numbers: dict[str, SharedVariable], delta: list[TensorVariable]
) -> list[TensorVariable]:
    """Give some cut graphs the pilot's shared parameters, and its effects plus ``delta``."""
    theta = model.theta
    held = {
        rv: pt.specify_shape(x.astype(rv.dtype), rv.type.shape)
        for rv, x in zip(theta.variables, theta.named(numbers["x"]).values(), strict=True)
    }
    return model.given(graphs, [numbers["effects"][b] + step for b, step in enumerate(delta)], held)


def _log_ratios(numbers: dict[str, SharedVariable], delta: list[TensorVariable]) -> TensorVariable:
    """Return the log of each count's mean over that at the pilot."""
    return sum(numbers["rates"][b] * step for b, step in enumerate(delta))


def _scores(
    model: Leveled, numbers: dict[str, SharedVariable], delta: list[TensorVariable], t: float
) -> list[TensorVariable]:
    """Return the rows' scores at the pilot's shared parameters, a share ``t`` along δ."""
    columns = range(len(delta))
    if "slopes" in numbers:
        base, slopes = numbers["scores"], numbers["slopes"]
        return [base[a] + t * sum(slopes[a, b] * delta[b] for b in columns) for a in columns]
    if "rates" in numbers:
        error = numbers["y"] - numbers["mean"] * (1 + pt.expm1(t * _log_ratios(numbers, delta)))
        return [numbers["rates"][a] * error for a in columns]
    own = _along(model, model.columns, numbers, [t * step for step in delta])
    return [
        sum(numbers["mix"][a, b] * own[b] for b in columns[span])
        for span in model.layout.columns
        for a in columns[span]
    ]


def _gains(
    model: Leveled, numbers: dict[str, SharedVariable], shape: Shape, delta: list[TensorVariable]
) -> TensorVariable:
    """Return the integral of each row's scores along δ."""
    if shape.counts:
        y, mean, t = numbers["y"], numbers["mean"], _log_ratios(numbers, delta)
        a, b = numbers["variance"][0], numbers["variance"][1]
        return y / a * t - (y / a + 1 / b) * pt.log1p(b * mean / (a + b * mean) * pt.expm1(t))
    if shape.integrated:
        (heights,) = _along(model, [model.hints.log_densities], numbers, delta)
        return pt.switch(numbers["weights"] > 0, heights - numbers["heights"], 0)
    nodes, shares = np.polynomial.legendre.leggauss(1 if shape.affine else _NODES)
    return sum(
        share / 2 * score * step
        for node, share in zip(nodes.tolist(), shares.tolist(), strict=True)
        for score, step in zip(_scores(model, numbers, delta, (1 + node) / 2), delta, strict=True)
    )


def graphs_of(
    model: Leveled, numbers: dict[str, SharedVariable], shape: Shape
) -> tuple[TensorVariable, TensorVariable]:
    """Return the compact g for the solver, and the log of the working likelihood."""
    none = {model.common: pt.zeros(len(model.own), "float64")}
    x = pt.concatenate([none.get(rv, rv).astype("float64").ravel() for rv in model.theta.variables])
    effects = model.vector([numbers[f"first {f}"] for f in range(len(shape.widths))])
    if "sums" in numbers:
        sums = numbers["sums"]
        same = pt.abs(_sums(_watched(model)) - sums) <= _ROUNDING * sums[:, 2, None]
        effects = CheckAndRaise(ValueError, _STALE)(effects, same.all())
    places = [numbers["places"][b] for b in range(len(model.own))]
    distance = effects + numbers["offset"] + x @ numbers["shift"]
    delta = [distance[own] for own in places]

    working = (numbers["weights"] * _gains(model, numbers, shape, delta)).sum()
    if shape.affine:
        working = numbers["scale"][1] * pt.log1p(-working / numbers["scale"][0])
    by_level = _scores(model, numbers, delta, 1.0)[: shape.widths[0]]
    if not shape.shared:
        return joined([], by_level), working

    live = model.given([*model.columns, *model.shared], [effects[own] for own in places], none)
    if shape.product is not None:
        rest = numbers["directions"] * live[shape.product]
    else:
        rest = numbers["white"].T @ joined(live[len(delta) :], []).T
        rest += pt.specify_broadcastable(numbers["drift"], 1)
        rest -= sum(numbers["loadings"][b] * live[b] for b in range(len(delta)))
    working -= pt.sqr(numbers["centre"] + numbers["slope"] @ x).sum() / 2
    return joined([pt.specify_shape(rest, (shape.shared, None)).T], by_level), working
