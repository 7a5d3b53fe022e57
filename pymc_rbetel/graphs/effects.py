"""Find ``effects[index]`` in a graph, and cut it out."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable, equal_computations
from pytensor.graph.traversal import ancestors, io_toposort
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors


class Effect(NamedTuple):
    """A tensor that picks each row's entries from some parameters, by an index of data.

    ``scales`` are the parameters that then multiply all rows alike, as in ``sd * z[index]``. The
    effect is the product, so that it is the same however a model is centred.
    """

    uses: list[TensorVariable]  # equal tensors
    position: int  # of the index among their inputs
    index: np.ndarray  # as it is now
    shape: tuple[int, ...]
    scales: list[TensorVariable]

    @property
    def axis(self) -> int:
        """The axis of the rows."""
        return self.shape.index(len(self.index))

    @property
    def width(self) -> int:
        """The number of entries for each row."""
        return int(np.prod(self.shape)) // len(self.index)

    def at(self, rows: TensorVariable) -> TensorVariable:
        """Return the effects of some ``rows``, as a matrix with a row for each."""
        node = self.uses[0].owner
        inputs = [x[rows] if k == self.position else x for k, x in enumerate(node.inputs)]
        picked = pt.mul(node.op.make_node(*inputs).outputs[0], *self.scales, 1.0)
        if picked.ndim == 1:
            return picked[:, None]
        return pt.moveaxis(picked, self.axis, 0).reshape((rows.shape[0], self.width))

    def made_of(self, columns: Sequence[TensorVariable]) -> dict[Variable, Variable]:
        """Return the replacements that give the rows these ``columns`` as their effects."""
        made = columns[0]
        if len(self.shape) > 1:
            rest = np.delete(self.shape, self.axis).tolist()
            made = pt.moveaxis(pt.stack(columns, axis=1).reshape((-1, *rest)), 0, self.axis)
        made = made / pt.mul(*self.scales, 1.0) if self.scales else made
        return {x: pt.specify_shape(made.astype(x.dtype), x.type.shape) for x in self.uses}


def _multiplies(node: Apply | None) -> bool:
    return node is not None and isinstance(getattr(node.op, "scalar_op", None), ps.Mul)


def _factors(x: TensorVariable, axis: int) -> Iterator[TensorVariable]:
    if x.type.broadcastable[axis]:
        yield x
    elif _multiplies(x.owner):
        yield from (factor for source in x.owner.inputs for factor in _factors(source, axis))


def _scales(
    x: TensorVariable, axis: int, readers: dict[Variable, list[Apply]]
) -> list[TensorVariable]:
    found, own = [], x.type.broadcastable
    while len(readers[x]) == 1 and _multiplies(node := readers[x][0]):
        found += [factor for y in node.inputs if y is not x for factor in _factors(y, axis)]
        x = node.outputs[0]
    fitting = (
        x for x in found if all(a or not b for a, b in zip(x.type.broadcastable, own, strict=True))
    )
    return [x for x in fitting if not tensors.is_data(x)]


def index_of(node: Apply, n: int) -> tuple[int, np.ndarray] | None:
    """Return the position and the value of an index of data by which n rows pick parameters."""
    if not type(node.op).__name__.startswith("AdvancedSubtensor") or tensors.is_data(node.out):
        return None
    arrays = [(k, x) for k, x in enumerate(node.inputs) if k and getattr(x, "ndim", 0)]
    if len(arrays) != 1 or "int" not in arrays[0][1].dtype or "float" not in node.out.dtype:
        return None
    index = tensors.current_value(arrays[0][1])
    return (arrays[0][0], np.asarray(index)) if np.shape(index) == (n,) else None


def find_effects(graphs: Sequence[Variable], blockers: Sequence[Variable], n: int) -> list[Effect]:
    """Return the effects through which the ``n`` rows of some graphs see their levels."""
    nodes = io_toposort(blockers, graphs)
    indexed = {node.out: found for node in nodes if (found := index_of(node, n)) is not None}
    seen, readers = set(ancestors(graphs, [*blockers, *indexed])), defaultdict(list)
    for node in nodes:
        for x in node.inputs if not isinstance(node.op, Shape | Shape_i) else ():
            readers[x].append(node)
    effects: list[Effect] = []
    for x, (position, index) in indexed.items():
        if x not in seen or (shape := (n,) if x.ndim == 1 else tensors.current_shape(x)) is None:
            continue
        scales = _scales(x, shape.index(n), readers)
        for known in effects:
            if len(scales) == len(known.scales) and equal_computations(
                [x, *scales], [known.uses[0], *known.scales], list(blockers), list(blockers)
            ):
                known.uses.append(x)
                break
        else:
            effects.append(Effect([x], position, index, shape, scales))
    return effects
