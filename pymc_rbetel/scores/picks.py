"""Rewrite a density so that each row picks its level's whole effect from a table.

``mean + sd * z[index]`` becomes ``(mean + sd * z)[index]``, so the rows no longer see the spread.
``rates[index]`` becomes ``exp(log(rates)[index])``, as a pilot takes the effects for normal.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform
from pytensor.graph.basic import Apply, Variable, equal_computations
from pytensor.graph.traversal import ancestors, io_toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.subtensor import Subtensor
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.effects import index_of
from pymc_rbetel.graphs.functions import merged
from pymc_rbetel.graphs.questions import live_ops
from pymc_rbetel.scores.density import Density

_GATHERING = (ps.Add, ps.Mul)  # their operands may come in any order
_STRAIGHT = (ps.Sub, ps.Neg, ps.TrueDiv, ps.Cast, ps.Identity)
_LINKS = (ps.Exp, ps.Sigmoid, ps.Softplus)


class Pick(NamedTuple):
    """``table`` has the levels along ``axis``, and ``index`` tells each row's."""

    table: TensorVariable
    axis: int
    index: TensorVariable

    def by_row(self) -> TensorVariable:
        """Return the table with the rows in place of the levels."""
        return pt.moveaxis(pt.moveaxis(self.table, self.axis, 0)[self.index], 0, self.axis)

    def takes(self, x: Variable) -> bool:
        """Tell whether ``x`` is alike in all rows, and would not widen the table."""
        pairs = zip(x.type.broadcastable, self.table.type.broadcastable, strict=True)
        return x.type.broadcastable[self.axis] and all(a or not b for a, b in pairs)

    def matches(self, other: "Pick") -> bool:
        """Tell whether both tables have the same layout."""
        ours, theirs = ((x.axis, x.table.type.broadcastable) for x in (self, other))
        return ours == theirs and equal_computations([self.index], [other.index])


def _scalar_op(x: Variable) -> object:
    return x.owner.op.scalar_op if x.owner and isinstance(x.owner.op, Elemwise) else None


def _by_row(density: Density) -> list[TensorVariable]:
    """Return the parameters that make each row a level, in a family where one row can be that."""
    counts = getattr(density.family, "name", None) in ("binomial", "poisson")
    return [x for x in density.variables if counts and x.type.shape == (density.n,)]


class _Rewriter:
    """``made`` has the new form of each tensor, and ``picks`` tells which new ones are picks."""

    def __init__(self, density: Density, graphs: Sequence[Variable]) -> None:
        self.density, nodes = density, io_toposort([], graphs)
        self.made: dict[Variable, Variable] = {}
        self.picks: dict[Variable, Pick] = {}
        self.readers = Counter(
            x for node in nodes if not isinstance(node.op, Shape | Shape_i) for x in node.inputs
        )
        for x in _by_row(density):
            table, back = self._unbounded(x)
            picked = self._add(Pick(table, 0, pt.constant(np.arange(density.n))))
            self.made[x] = picked if back is None else back(picked)
        for node in nodes:
            inputs = [self.new(x) for x in node.inputs]
            if (found := self._indexed(node) or self._moved(node, inputs)) is not None:
                self.made[node.out] = pt.specify_shape(found[0], node.out.type.shape)
                if found[0] in self.picks:
                    self.picks[self.made[node.out]] = self.picks[found[0]]
            elif inputs != node.inputs:
                copy = node.clone_with_new_inputs(inputs, strict=False)
                self.made.update(zip(node.outputs, copy.outputs, strict=True))

    def new(self, x: Variable) -> TensorVariable:
        return self.made.get(x, x)

    def _add(self, pick: Pick) -> TensorVariable:
        self.picks[x := pick.by_row()] = pick
        return x

    def _own(self, x: Variable) -> Pick | None:
        """Return the pick, if only one step reads it. Two steps would make two effects of it."""
        return self.picks.get(self.new(x)) if self.readers[x] == 1 else None

    def _transform(self, x: Variable) -> object:
        return self.density.model.rvs_to_transforms.get(self.density.variables.get(x))

    def _positive(self, x: Variable) -> bool:
        x = tensors.without_copies(x)
        if x.owner and (isinstance(x.owner.op, DimShuffle) or isinstance(_scalar_op(x), ps.Mul)):
            return all(map(self._positive, x.owner.inputs))
        if tensors.is_data(x):
            return not tensors.changeable(x) and bool((tensors.evaluate(x) > 0).all())
        return isinstance(_scalar_op(x), ps.Exp) or isinstance(self._transform(x), LogTransform)

    def _unbounded(self, x: TensorVariable) -> tuple[TensorVariable, Callable | None]:
        """Return a table on a scale without bounds, and the way back."""
        x = tensors.without_copies(x)
        if isinstance(_scalar_op(x), _LINKS):
            return x.owner.inputs[0], x.owner.op
        if self._positive(x):
            return pt.log(x), pt.exp
        if getattr(self._transform(x), "name", None) == "logodds":
            return pt.log(x) - pt.log1p(-x), pt.sigmoid
        return x, None

    def _indexed(self, node: Apply) -> list[TensorVariable] | None:
        if (found := index_of(node, self.density.n)) is None:
            return None
        (position, present), inputs = found, [self.new(x) for x in node.inputs]
        index = inputs[position].astype("int64")
        first = min(int(present.min()), 0)
        inputs[0], back = self._unbounded(inputs[0])
        inputs[position] = pt.arange(first, index.max() + 1)
        shape = self.density.evaluate([node.out.shape])[0].tolist()
        table = node.op.make_node(*inputs).outputs[0]
        x = self._add(Pick(table, shape.index(len(present)), index - first if first else index))
        return [x if back is None else back(x)]

    def _moved(self, node: Apply, inputs: list[Variable]) -> list[TensorVariable] | None:
        """Do a step that is alike in all rows before the index."""
        op, scalar = node.op, _scalar_op(node.outputs[0])
        if isinstance(scalar, _GATHERING):
            return self._gathered(node)
        columns = isinstance(op, Subtensor) and op.idx_list[0] == slice(None)
        picks = [self.picks.get(inputs[0])] if columns else [self._own(x) for x in node.inputs]
        if (pick := next(filter(None, picks), None)) is None:
            return None
        axis: int | None = None
        if isinstance(op, DimShuffle):
            axis = op.new_order.index(pick.axis)
        elif (columns and not pick.axis) or (tensors.is_copy(node) and picks[0]):
            axis = pick.axis
        elif isinstance(scalar, _STRAIGHT):
            pairs = zip(picks, inputs, strict=True)
            fits = all(pick.matches(own) if own else pick.takes(x) for own, x in pairs)
            axis = pick.axis if fits and not (isinstance(scalar, ps.TrueDiv) and picks[1]) else None
        elif isinstance(getattr(op, "core_op", op), Dot) and node.out.ndim == pick.table.ndim == 2:
            outer = picks[pick.axis] is pick and picks[1 - pick.axis] is None
            axis = pick.axis if outer and not tensors.is_data(inputs[1 - pick.axis]) else None
        if axis is None:
            return None
        tables = [own.table if own else x for own, x in zip(picks, inputs, strict=False)]
        table = op.make_node(*tables, *inputs[len(picks) :]).outputs[0]
        return [self._add(Pick(table, axis, pick.index))]

    def _operands(self, node: Apply) -> Iterator[Variable]:
        for x in node.inputs:
            inner = x
            while self.readers[inner] == 1 and inner.owner and tensors.is_copy(inner.owner):
                inner = inner.owner.inputs[0]
            if self.readers[inner] == 1 and type(_scalar_op(inner)) is type(node.op.scalar_op):
                yield from self._operands(inner.owner)
            else:
                yield x

    def _gathered(self, node: Apply) -> list[TensorVariable] | None:
        """Join the picks of a sum or a product with each other, and with what all rows share."""
        adds = isinstance(node.op.scalar_op, ps.Add)
        join, operands = pt.add if adds else pt.mul, list(self._operands(node))
        picks, rest = list[Pick](), list[TensorVariable]()
        for x in operands:
            if (pick := self._own(x)) is None:
                rest.append(self.new(x))
            elif same := [k for k, known in enumerate(picks) if known.matches(pick)]:
                picks[same[0]] = pick._replace(table=join(picks[same[0]].table, pick.table))
            else:
                picks.append(pick)
        for k, pick in enumerate(picks):
            if common := [x for x in rest if pick.takes(x)]:
                picks[k] = pick._replace(table=join(pick.table, *common))
                rest = [x for x in rest if x not in common]
        parts = [*map(self._add, picks), *rest]
        if not (adds or picks):
            parts = self._in_exponent(operands)
        if len(parts) == len(operands):
            return None
        return [(join(*parts) if len(parts) > 1 else parts[0]).astype(node.out.dtype)]

    def _in_exponent(self, factors: list[Variable]) -> list[TensorVariable]:
        """Turn ``rate * exp(table[index])`` into ``exp((log(rate) + table)[index])``."""
        parts = [self.new(x) for x in factors]
        for old, x in zip(factors, parts, strict=True):
            alone = (
                all(self.readers[y] == 1 for y in (old, *old.owner.inputs[:1])) if old.owner else 0
            )
            pick = self.picks.get(x.owner.inputs[0]) if isinstance(_scalar_op(x), ps.Exp) else None
            if (
                pick
                and alone
                and (common := [y for y in parts if pick.takes(y) and self._positive(y)])
            ):
                pick = pick._replace(table=pt.add(pick.table, *map(pt.log, common)))
                return [pt.exp(self._add(pick)), *(y for y in parts if y not in [x, *common])]
        return parts


def with_picks(
    density: Density, graphs: Sequence[Variable]
) -> tuple[list[TensorVariable], dict[TensorVariable, Pick]]:
    """Return the new form of some graphs, and the picks that the rows of the first one read."""
    if not (_by_row(density) or any(index_of(x, density.n) for x in io_toposort([], graphs))):
        return list(graphs), {}
    rewriter = _Rewriter(density, graphs := merged(graphs))
    graphs, picks = [rewriter.new(x) for x in graphs], rewriter.picks
    seen = [x for x in ancestors(graphs[:1], picks) if x in picks]
    stand_ins = {x: x.type() for x in seen}
    cut = tensors.replaced(graphs[:1], [], stand_ins)
    return graphs, {x: picks[x] for x in seen if live_ops([stand_ins[x]], cut)}
