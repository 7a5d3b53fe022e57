"""Differentiate forward, by all parameters at once.

A *tangent* of a tensor has its shape, and one more axis for the entries of one parameter. PyTensor
differentiates backward, which takes a copy of the graph for each entry, and multiplies the branch
that a switch does not take by 0, which gives NaN. Here a switch selects. Along elementwise steps
only a coefficient is carried, so a regression's scores come out as one vector times X.
"""

import functools
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors, io_toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, ExtractDiag, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot, Max, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs.interpreter import CHOLESKY, TRIANGULAR
from pymc_rbetel.graphs.questions import ROUNDING

Tangents = dict[Variable, TensorVariable]  # by parameter
Combination = dict[Variable, Any]  # a coefficient for each anchor, with None for 1

_COPIES = (ViewOp, SpecifyShape, CheckAndRaise)


def _times(a: Any, b: Any) -> Any:
    return b if a is None else a if b is None else a * b


def _tensor(coefficient: Any) -> Any:
    return np.float64(1) if coefficient is None else coefficient


def _add(combination: Combination, anchor: Variable, coefficient: Any) -> None:
    if anchor in combination:
        coefficient = pt.add(_tensor(combination[anchor]), _tensor(coefficient))
    combination[anchor] = coefficient


def _partial(node: Apply, k: int) -> Any:
    """Return an elementwise node's derivative by one input, with None for 1."""
    op, inputs, (output,) = node.op.scalar_op, node.inputs, node.outputs
    if isinstance(op, ps.Add | ps.Cast | ps.Identity | ps.Second):
        return None
    if isinstance(op, ps.Sub | ps.Neg):
        return pt.constant(-1.0, dtype="float64") if k == len(inputs) - 1 else None
    if isinstance(op, ps.Mul):
        return functools.reduce(operator.mul, inputs[:k] + inputs[k + 1 :])
    if isinstance(op, ps.TrueDiv):
        return -output / inputs[1] if k else pt.reciprocal(inputs[1].astype(output.dtype))
    if isinstance(op, ps.Exp):
        return output
    if isinstance(op, ps.Log):
        return pt.reciprocal(inputs[0])
    if isinstance(op, ps.Sigmoid):
        return output * pt.sigmoid(-inputs[0])
    scalars = [pt.scalar(dtype=x.dtype) for x in inputs]
    slope = pt.grad(node.op(*scalars), scalars[k])
    return vectorize_graph(slope, dict(zip(scalars, inputs, strict=True)))


def _choice(node: Apply) -> list[tuple[Any, Variable]] | None:
    """Return the inputs that a node selects from, each with its condition. The last has none."""
    op, x = node.op.scalar_op, node.inputs
    if isinstance(op, ps.Switch):
        return [(x[0], x[1]), (None, x[2])]
    if isinstance(op, ps.Clip):
        return [(x[0] < x[1], x[1]), (x[0] > x[2], x[2]), (None, x[0])]
    if type(op) in (type(ps.maximum), type(ps.minimum)):
        return [(x[0] >= x[1] if op == ps.maximum else x[0] <= x[1], x[0]), (None, x[1])]
    return None


def _zeros(x: Variable, size: int) -> TensorVariable:
    return pt.zeros((*_shape(x), size), "float64")


def _shape(x: Variable) -> list[Any]:
    return [x.shape[k] if length is None else length for k, length in enumerate(x.type.shape)]


def _product(node: Apply, k: int, tangent: TensorVariable) -> TensorVariable:
    """Return a product of matrices, with the tangent in place of the k-th."""
    a, b = node.inputs
    if k == 1 and b.ndim == 2 and b.type.shape[1] == 1:
        return (a @ tangent[:, 0])[:, None]
    factors = [pt.moveaxis(tangent, -1, 0) if j == k else x[None] for j, x in enumerate((a, b))]
    return pt.moveaxis(pt.matmul(*factors), 0, -1)


def _of_factor(node: Apply, tangent: TensorVariable) -> TensorVariable:
    """Return the tangent of a Cholesky factor, or of a solution by the triangular matrix."""
    core, y, change = node.op.core_op, node.outputs[0], pt.moveaxis(tangent, -1, 0)
    eye, ones = pt.eye(_shape(y)[0]), pt.tri(_shape(y)[0])
    if isinstance(core, TRIANGULAR):
        inverse = node.op(node.inputs[0], eye)
        return pt.moveaxis(-inverse @ (change * (ones if core.lower else ones.T)) @ y, 0, -1)
    inverse = pt.linalg.solve_triangular(y, eye, lower=True, check_finite=False)
    return pt.moveaxis(y @ (inverse @ change @ inverse.T * (ones - eye / 2)), 0, -1)


def _is_factor(node: Apply, given: list[Any]) -> bool:
    core = getattr(node.op, "core_op", None)
    if isinstance(core, TRIANGULAR):
        return (
            node.outputs[0].ndim == core.b_ndim == 2 and given[1] is None and not core.unit_diagonal
        )
    return isinstance(core, CHOLESKY) and core.lower and node.outputs[0].ndim == 2


def _backward_twice(node: Apply, output: int, given: list[Any], size: int) -> TensorVariable:
    """Use any other Op's own gradient, which is linear in that of its output."""
    moving = [k for k, tangent in enumerate(given) if tangent is not None]
    inputs = [x.type() if k in moving else x for k, x in enumerate(node.inputs)]
    y = node.op.make_node(*inputs).outputs[output]
    weights, live = y.type(), [inputs[k] for k in moving]
    pulled = pt.grad(None, live, known_grads={y: weights}, disconnected_inputs="ignore")
    columns = []
    for j in range(size):
        cost = sum((x * given[k][..., j]).sum() for k, x in zip(moving, pulled, strict=True))
        columns.append(pt.grad(cost, weights, disconnected_inputs="ignore"))
    back = {inputs[k]: node.inputs[k] for k in moving} | {weights: node.outputs[output]}
    return graph_replace(pt.stack(columns, axis=-1), back, strict=False)


def _pushed(node: Apply, output: int, given: list[Any], size: int) -> TensorVariable:
    """Return the tangent of a node's output. ``given`` has None for an input that is at rest."""
    op, inputs, first, y = node.op, node.inputs, given[0], node.outputs[output]
    name = type(op).__name__  # the indexing Ops differ between PyTensor's versions

    def filled(k: int) -> TensorVariable:
        return _zeros(inputs[k], size) if given[k] is None else given[k]

    if isinstance(op, DimShuffle):
        return first.dimshuffle(*op.new_order, inputs[0].ndim)
    if isinstance(op, Sum | Max):
        axes = tuple(range(inputs[0].ndim)) if op.axis is None else op.axis
        if isinstance(op, Sum):
            return first.sum(axes)
        top = pt.eq(inputs[0], pt.expand_dims(y, axes))[..., None]
        return pt.switch(top, first, 0).sum(axes) / top.sum(axes)
    if isinstance(op, CumOp) and op.mode == "add" and op.axis is not None:
        return pt.cumsum(first, op.axis % y.ndim)
    if isinstance(op, Reshape):
        return first.reshape((*_shape(y), size))
    if isinstance(op, Alloc):
        return pt.broadcast_to(first, (*_shape(y), size))
    if isinstance(op, ExtractDiag):
        return pt.diagonal(first, op.offset, op.axis1, op.axis2).swapaxes(-1, -2)
    if _is_factor(node, given):
        return _of_factor(node, first)
    if isinstance(op, MakeVector):
        return pt.stack([filled(k) for k in range(len(inputs))])
    if isinstance(op, Join):
        start = 0 if hasattr(op, "axis") else 1
        axis = int(pt.get_scalar_constant_value(inputs[0])) if start else op.axis
        return pt.concatenate([filled(k) for k in range(start, len(inputs))], axis % y.ndim)
    if name.endswith(("IncSubtensor", "IncSubtensor1")):
        return op(filled(0), filled(1), *inputs[2:])
    if name.endswith(("Subtensor", "Subtensor1")):
        return op(first, *inputs[1:])
    if isinstance(getattr(op, "core_op", op), Dot) and min(x.ndim for x in inputs) >= 2:
        return pt.add(*(_product(node, k, x) for k, x in enumerate(given) if x is not None))
    return _backward_twice(node, output, given, size)


class _Forward:
    """The tangents of every tensor in a graph.

    An *anchor* has tangents of its own, or is a sum that several later steps share.
    """

    def __init__(self, seeds: Mapping[Variable, Tangents], data: Variable | None) -> None:
        self.dense = dict(seeds)
        self.sizes = {k: x.type.shape[-1] for own in seeds.values() for k, x in own.items()}
        self.combinations: dict[Variable, Combination] = {x: {x: None} for x in seeds}
        self.sums: dict[Variable, Combination] = {}
        self.after_data = {data}

    def tangents(self, x: Variable) -> Tangents:
        if x in self.dense or x not in self.combinations:
            return self.dense.get(x, {})
        combination = dict(self.combinations[x])
        for anchor in reversed(self.sums):
            if anchor in combination:
                outer = combination.pop(anchor)
                for inner, coefficient in self.sums[anchor].items():
                    _add(combination, inner, _times(outer, coefficient))
        found: Tangents = {}
        for anchor, coefficient in combination.items():
            for key, tangent in self.dense[anchor].items():
                _add(
                    found, key, tangent if coefficient is None else coefficient[..., None] * tangent
                )
        for key, tangent in found.items():
            if tangent.type.broadcastable[:-1] != x.type.broadcastable:
                found[key] = pt.broadcast_to(tangent, (*_shape(x), self.sizes[key]))
        self.dense[x] = found
        return found

    def _elementwise(self, node: Apply) -> Combination:
        found: Combination = {}
        if (choice := _choice(node)) is not None:
            own = [self.combinations.get(x, {}) for _, x in choice]
            for anchor in dict.fromkeys(anchor for each in own for anchor in each):
                *others, last = (_tensor(each.get(anchor, np.float64(0))) for each in own)
                for (condition, _), other in zip(choice[-2::-1], others[::-1], strict=True):
                    last = pt.switch(condition, other, last)
                found[anchor] = last
            return found
        for k, x in enumerate(node.inputs):
            if x in self.combinations and (k or not isinstance(node.op.scalar_op, ps.Second)):
                partial = _partial(node, k)
                for anchor, coefficient in self.combinations[x].items():
                    _add(found, anchor, _times(partial, coefficient))
        # A sum of terms of the density may lie in a branch that some rows do not take.
        shared = isinstance(node.op.scalar_op, ps.Add | ps.Sub) and node.out not in self.after_data
        if shared and len(found) > 1:
            self.sums[node.out], found = found, {node.out: None}
        return found

    def step(self, node: Apply) -> None:
        if self.after_data.intersection(node.inputs):
            self.after_data.update(node.outputs)
        if not any(x in self.combinations for x in node.inputs):
            return
        for k, y in enumerate(node.outputs):
            rounds = isinstance(getattr(node.op, "scalar_op", None), ROUNDING)
            if y in self.combinations or rounds or "float" not in getattr(y, "dtype", ""):
                continue
            if isinstance(node.op, _COPIES):
                found = self.combinations.get(node.inputs[0], {})
            elif isinstance(node.op, Elemwise):
                found = self._elementwise(node)
            else:
                given = [self.tangents(x) for x in node.inputs]
                self.dense[y] = {
                    key: _pushed(node, k, [own.get(key) for own in given], size)
                    for key, size in self.sizes.items()
                    if any(key in own for own in given)
                }
                found = {y: None}
            if found:
                self.combinations[y] = found


def identity(shape: tuple[int, ...]) -> TensorVariable:
    """Return the tangent of a parameter by itself."""
    size = int(np.prod(shape))
    return pt.constant(np.eye(size).reshape(*shape, size), dtype="float64")


def push(output: Variable, seeds: Mapping[Variable, Tangents], data: Variable | None) -> Tangents:
    """Return the tangents of ``output``, given those of some tensors that it is computed from.

    Nothing passes through such a tensor. ``data`` is the value, if ``output`` is a density.
    """
    forward, known = _Forward(seeds, data), set(ancestors([output], seeds))
    for node in io_toposort([x for x in seeds if x in known], [output]):
        forward.step(node)
    return forward.tangents(output)
