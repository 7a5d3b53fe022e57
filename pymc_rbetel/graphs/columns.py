"""The data that a graph reads row by row, and what it would give with others in their place."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, io_toposort
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.type import TensorType
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors


def _is_indexing(op: object) -> bool:
    return "Subtensor" in type(op).__name__  # the classes differ between PyTensor's versions


def _compares_columns(node: Apply) -> bool:
    compares = isinstance(getattr(node.op, "scalar_op", None), ps.LogicalComparison)
    columns = compares and not any(all(x.type.broadcastable) for x in node.inputs)
    return columns and tensors.is_data(node.out)


def is_limit(x: Variable, values: np.ndarray, g: Variable) -> bool:
    """Tell whether g only compares the data x with other data, so that they may be infinite."""
    readers = [node for node in io_toposort([], [g]) if x in node.inputs]
    compared = (isinstance(n.op, Shape | Shape_i) or _compares_columns(n) for n in readers)
    return all(compared) and not np.isnan(values).any()


def sources(
    graphs: Sequence[Variable], blockers: Sequence[Variable], n: int
) -> dict[Variable, np.ndarray]:
    """Return the earliest data of ``n`` rows in ``graphs``, behind no blocker, with their values.

    A slice of a longer series counts, since a lag has the rows of g and the series does not. So
    does a comparison of two columns, since a limit that is compared with may lie anywhere.
    """
    compared = [node.out for node in io_toposort(blockers, graphs) if _compares_columns(node)]
    values = {x: value for x in compared if n in (value := tensors.evaluate(x)).shape}
    blockers = [*blockers, *values]
    leaves = [x for x in ancestors(graphs, blockers) if x.owner is None and x not in blockers]
    nodes = io_toposort(blockers, graphs)
    found, other = values, set[Variable]()
    for x in [*leaves, *(x for node in nodes for x in node.outputs)]:
        if not (other.issuperset(x.owner.inputs) if x.owner else tensors.is_data(x)):
            continue
        has_rows = isinstance(x.type, TensorType) and (n in x.type.shape or None in x.type.shape)
        if has_rows and n in (value := tensors.evaluate(x)).shape:
            found[x] = value
        else:
            other.add(x)
    read = {x for node in nodes if not isinstance(node.op, Shape | Shape_i) for x in node.inputs}
    return {x: value for x, value in found.items() if x in read}


def with_stand_ins(
    g: TensorVariable, blockers: Sequence[Variable], n: int, lost: TensorVariable, row: Variable
) -> TensorVariable:
    """Give the ``lost`` rows the data of another ``row``."""
    made = {}
    for x, value in sources([g], blockers, n).items():
        axis = value.shape.index(n)
        mask = lost.dimshuffle(*(0 if k == axis else "x" for k in range(x.ndim)))
        other = pt.expand_dims(x[(slice(None),) * axis + (row,)], axis)
        made[x] = pt.specify_shape(pt.switch(mask, other, x), x.type.shape)
    return tensors.replaced([g], blockers, made)[0]


def _behind_indices(graphs: Sequence[Variable], blockers: Sequence[Variable]) -> set[Variable]:
    """Return all whose values, and not just whose length, some array of indices comes from."""
    nodes = io_toposort(blockers, graphs)
    given = [x for node in nodes if _is_indexing(node.op) for x in node.inputs[1:]]
    indices = [x for x in given if getattr(x, "ndim", 0) and "float" not in x.dtype]
    shapes = [node.outputs[0] for node in nodes if isinstance(node.op, Shape | Shape_i)]
    return set(ancestors(indices, [*blockers, *shapes]))


class Columns:
    """The distinct columns of data in some graphs.

    ``graphs`` are copies that read their own store. ``numbers`` has a column for each quantity,
    and ``labels`` one for each index, such as a group's.
    """

    def __init__(self, graphs: Sequence[Variable], blockers: Sequence[Variable], n: int) -> None:
        self._values = values = sources(graphs, blockers, n)
        self._stores = {x: pytensor.shared(v, shape=x.type.shape) for x, v in values.items()}
        self.graphs = tensors.replaced(graphs, blockers, self._stores)
        indexing = _behind_indices(graphs, blockers)
        places: dict[bytes, list[tuple[Variable, tuple]]] = {}
        labels = {}
        for x, value in values.items():
            axis = value.shape.index(n)
            for rest in np.ndindex(*np.delete(value.shape, axis)):
                where = (*rest[:axis], slice(None), *rest[axis:])
                key = value[where].astype(float).tobytes()
                if x in indexing:
                    labels[key] = value[where]
                elif np.any(value[where] != value[where][0]):
                    places.setdefault(key, []).append((x, where))
        self._places = list(places.values())
        self.numbers = np.reshape([np.frombuffer(key) for key in places], (-1, n)).T
        self.labels = np.reshape(list(labels.values()), (-1, n)).T

    @contextlib.contextmanager
    def using(self, j: int, column: np.ndarray | float) -> Iterator[None]:
        """Put other values in the j-th column of ``numbers``, within a block."""
        changed = {x: self._values[x].copy() for x, _ in self._places[j]}
        for x, where in self._places[j]:
            changed[x][where] = column
        try:
            for x, value in changed.items():
                self._stores[x].set_value(value, borrow=True)
            yield
        finally:
            for x in changed:
                self._stores[x].set_value(self._values[x], borrow=True)
