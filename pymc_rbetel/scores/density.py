"""An observed variable's log density, row by row, in a form that can be differentiated twice."""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.basic import conditional_logp
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs, io_toposort
from pytensor.tensor.basic import ExtractDiag, MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All
from pytensor.tensor.type import TensorType
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.functions import point_function, simplified
from pymc_rbetel.graphs.interpreter import CHOLESKY, TRIANGULAR
from pymc_rbetel.graphs.parameters import initial_values
from pymc_rbetel.graphs.questions import live_ops
from pymc_rbetel.graphs.tensors import replaced
from pymc_rbetel.scores.special import SMOOTH

Values = Mapping[Variable, np.ndarray]
Rule = Callable[[Apply, list[Variable]], Sequence[Variable] | None]

INEQUALITIES = (ps.GT, ps.GE, ps.LT, ps.LE)


def rebuilt(graphs: Sequence[Variable], rule: Rule) -> list[TensorVariable]:
    """Copy some graphs. ``rule`` gets each node with its new inputs, and may give its outputs."""
    made: dict[Variable, Variable] = {}
    for node in io_toposort([], graphs):
        inputs = [made.get(x, x) for x in node.inputs]
        outputs = rule(node, inputs)
        if outputs is None and inputs != node.inputs:
            outputs = node.clone_with_new_inputs(inputs, strict=False).outputs
        made.update(zip(node.outputs, outputs or node.outputs, strict=True))
    return [made.get(graph, graph) for graph in graphs]


def _inlined(node: Apply, inputs: list[Variable]) -> Sequence[Variable] | None:
    if not isinstance(node.op, OpFromGraph):
        return None
    given = dict(zip(node.op.inner_inputs, inputs, strict=True))
    for inner in io_toposort(node.op.inner_inputs, node.op.inner_outputs):
        copy = inner.op.make_node(*(given.get(x, x) for x in inner.inputs))
        given.update(zip(inner.outputs, _inlined(copy, copy.inputs) or copy.outputs, strict=True))
    return [given.get(x, x) for x in node.op.inner_outputs]


def _complement(x: Variable) -> Variable:
    """Return log(1 − exp(x)). PyMC takes a log CDF's, which is -inf from 745 mean lives on."""
    op = getattr(x.owner.op, "scalar_op", None) if x.owner else None
    if isinstance(op, ps.Switch):
        return pt.switch(x.owner.inputs[0], *map(_complement, x.owner.inputs[1:]))
    return x.owner.inputs[0] if isinstance(op, ps.Log1mexp) else pt.log1mexp(x)


def _repeatable(node: Apply, inputs: list[Variable]) -> Sequence[Variable] | None:
    """Swap the Ops that underflow, are slow as NumPy code, or have no second derivative."""
    if (smooth := SMOOTH.get(type(getattr(node.op, "scalar_op", None)))) is not None:
        return [Elemwise(smooth)(*(x.astype("float64") for x in inputs))]
    one_matrix = isinstance(node.op, ExtractDiag) and inputs[0].type.shape[:-2] == (1,)
    if one_matrix and (node.op.axis1, node.op.axis2) == (1, 2):
        return [pt.diagonal(inputs[0][0], node.op.offset)[None]]
    if isinstance(getattr(node.op, "scalar_op", None), ps.Log1mexp):
        return [_complement(inputs[0])]
    core = getattr(node.op, "core_op", None)
    if isinstance(core, CHOLESKY) and inputs[0].ndim > 2 and all(inputs[0].type.broadcastable[:-2]):
        extra = tuple(range(inputs[0].ndim - 2))
        return [
            pt.expand_dims(pt.linalg.cholesky(inputs[0].squeeze(extra), lower=core.lower), extra)
        ]
    if isinstance(core, TRIANGULAR) and core.b_ndim == 1 and inputs[1].ndim > 1:
        matrix, rows = inputs
        if all(matrix.type.broadcastable[:-2]):
            matrix = matrix.squeeze(tuple(range(matrix.ndim - 2)))
            options = {"lower": core.lower, "unit_diagonal": core.unit_diagonal}
            eye = pt.eye(matrix.type.shape[0] or matrix.shape[0])
            inverse = pt.linalg.solve_triangular(matrix, eye, check_finite=False, **options)
            return [pt.specify_shape(rows @ inverse.T, node.out.type.shape)]
    return _inlined(node, inputs)


def _inequalities(check: Variable) -> Iterator[Variable]:
    """Yield the parts of a parameter check. An equation, as of a sum with 1, holds by design."""
    op = getattr(node.op, "scalar_op", node.op) if (node := check.owner) else None
    if isinstance(op, All | MakeVector | ScalarFromTensor | DimShuffle | ps.AND | ps.Cast):
        for x in node.inputs:
            yield from _inequalities(x)
    elif isinstance(op, INEQUALITIES):
        yield check


class Density:
    """The log density of ``rv``, with a plain input in place of each parameter and of all data.

    Rewrites would otherwise fold the data into new constants, and the screen could not find them.
    """

    def __init__(self, model: pm.Model, rv: TensorVariable) -> None:
        self.model, self.name, self.observed = model, rv.name, model.rvs_to_values[rv]
        above = set(ancestors([rv]))
        free = [x for x in model.free_RVs if x in above]
        values = dict(zip(free, initial_values(free, model), strict=True))
        inputs = {x: TensorType(x.dtype, values[x].shape)(x.name) for x in free}
        self.value = self.observed.type()
        given = {x: model.rvs_to_values[x] for x in model.observed_RVs if x in above}
        given |= inputs | {rv: self.value}
        self.checks: list[Variable] = []
        joint = rebuilt([conditional_logp(given)[self.value]], _inlined)
        (self.raw,) = rebuilt(joint, self._unchecked)
        self.family, self.variables = rv.owner.op, {inputs[x]: x for x in free}
        self.initial = {inputs[x]: values[x] for x in free}
        self.n = len(tensors.evaluate(self.observed)) if self.observed.ndim else 1
        self.data = {self.value: self.observed}
        self.hold([x for x in self.variables if not live_ops([x], [self.raw])])

    def hold(self, idle: Sequence[Variable]) -> None:
        """Turn into data the parameters of which no more than the shape is read."""
        for x in idle:
            self.data[x] = pt.constant(self.initial[x])
            del self.variables[x]

    def _unchecked(self, node: Apply, inputs: list[Variable]) -> Sequence[Variable] | None:
        if not isinstance(node.op, CheckParameterValue):
            return None
        self.checks += [part for check in inputs[1:] for part in _inequalities(check)]
        return inputs[:1]

    def evaluate(self, graphs: Sequence[Variable], moved: Values | None = None) -> list[np.ndarray]:
        """Evaluate some graphs at the initial point, or with some inputs ``moved``."""
        values = self.initial | dict(moved or {})
        data = {x: value for x, value in self.data.items() if x not in values}
        inputs = {x: x.type(name=f"x{k}") for k, x in enumerate(values)}
        graphs = replaced(graphs, [], data | inputs)
        at = point_function([*inputs.values()], graphs, mode=tensors.INTERPRETED)
        return at({inputs[x].name: value for x, value in values.items()})

    def by_row(self) -> list[TensorVariable]:
        """Return each row's log density, and whether it passes PyMC's checks."""
        rows = self.raw.sum(tuple(range(1, self.raw.ndim))) if self.raw.ndim > 1 else self.raw
        parts = [pt.constant([True])]
        moving = [x for x in self.checks if live_ops(list(self.variables), [x])]
        for check, value in zip(moving, self.evaluate(moving), strict=True):
            by_row = value.shape[:1] == (self.n,)
            parts.append(check.all(tuple(range(by_row, check.ndim))))
        return [rows, functools.reduce(operator.and_, parts)]

    def stabilised(self, graphs: Sequence[Variable]) -> list[TensorVariable]:
        """Rewrite graphs so that they neither overflow nor are slow, and can be differentiated."""
        constants = [x for x in graph_inputs(graphs) if isinstance(x, Constant)]
        stand_ins = {x: x.type() for x in constants if self.n in getattr(x.type, "shape", ())}
        self.data |= {stand_in: x for x, stand_in in stand_ins.items()}
        stable = simplified(replaced(graphs, [], stand_ins), matrices=True)
        return rebuilt(stable, _repeatable)
