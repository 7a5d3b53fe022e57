"""Conditions by level as a graph: the dense matrix's value, with marks that show its parts."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import walk
from pytensor.tensor.basic import Join
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors

_WHOLE, _CODES = -2, -1  # the places of marks that are on no column


class Mark(ViewOp):
    """A copy that stays through any cloning of a graph, as a tag does not."""

    __props__ = ("place",)

    def __init__(self, place: int) -> None:
        self.place = place


def _place(x: Variable) -> int | None:
    return x.owner.op.place if x.owner is not None and isinstance(x.owner.op, Mark) else None


def spread_out(columns: Sequence[TensorVariable], codes: TensorVariable) -> TensorVariable:
    """Return each column times each level's dummy, one column's after another."""
    count = int(tensors.plain(codes).max()) + 1 if not tensors.is_symbolic(codes) else None
    codes = Mark(_CODES)(codes)
    own = pt.eq(codes[:, None], pt.arange(codes.max() + 1 if count is None else count))
    parts = [pt.switch(own, Mark(j)(x)[:, None], 0.0) for j, x in enumerate(columns)]
    return Mark(_WHOLE)(pt.concatenate(parts, axis=1))


class Block(NamedTuple):
    """The conditions of one factor. ``starts`` tells where each column's begin in the dense g."""

    columns: list[TensorVariable]
    codes: TensorVariable
    present: np.ndarray  # the codes as they are now
    starts: list[int]

    @property
    def size(self) -> int:
        """The number of its conditions."""
        return len(self.columns) * (int(self.present.max()) + 1)


class Split(NamedTuple):
    """A matrix g as its shared parts, and a block for each factor with the largest first."""

    shared: list[TensorVariable]
    shared_starts: list[int]
    blocks: list[Block]
    size: int  # the columns of g

    @property
    def compact(self) -> TensorVariable:
        """The shared columns, and then each row's own of every block."""
        return joined(self.shared, [x for block in self.blocks for x in block.columns])


def joined(matrices: Sequence[TensorVariable], vectors: Sequence[TensorVariable]) -> TensorVariable:
    """Put some matrices and vectors side by side, with each column contiguous."""
    return pt.concatenate([*(x.T for x in matrices), *(x[None] for x in vectors)]).T


def _parts(g: TensorVariable) -> Iterator[TensorVariable]:
    node = g.owner
    if node is None or _place(g) == _WHOLE:
        yield g
    elif isinstance(node.op, SpecifyShape) or tensors.is_copy(node):
        yield from _parts(node.inputs[0])
    elif isinstance(node.op, Join):
        # The axis is an input in some versions of PyTensor.
        axis, *parts = [node.op.axis, *node.inputs] if hasattr(node.op, "axis") else node.inputs
        across = tensors.current_value(axis) in (1, -1)
        yield from (x for part in parts for x in _parts(part)) if across else [g]
    else:
        yield g


def _marked(whole: TensorVariable) -> tuple[TensorVariable, list[TensorVariable]]:
    def expand(x: Variable) -> list[Variable]:
        return x.owner.inputs if x.owner and _place(x) in (None, _WHOLE) else []

    found = {_place(x): x.owner.inputs[0] for x in walk([whole], expand) if _place(x) is not None}
    return found[_CODES], [found[j] for j in range(len(found) - 2)]


def split(g: TensorVariable) -> Split | None:
    """Take apart a matrix that is conditions by level, alone or joined with others."""
    parts = list(_parts(g))
    if not any(_place(x) == _WHOLE for x in parts):
        return None
    shared, starts, blocks, size = [], [], list[Block](), 0
    for part in parts:
        if _place(part) != _WHOLE:
            shared.append(part)
            starts.append(size)
            width = part.type.shape[1]
            size += (tensors.current_shape(part) or (0, 0))[1] if width is None else width
            continue
        codes, columns = _marked(part)
        present = np.asarray(tensors.current_value(codes))
        if not (same := [x for x in blocks if np.array_equal(x.present, present)]):
            blocks += (same := [Block([], codes, present, [])])
        for column in columns:
            same[0].columns.append(column)
            same[0].starts.append(size)
            size += int(present.max()) + 1
    return Split(shared, starts, sorted(blocks, key=lambda block: -block.size), size)


def compact(g: TensorVariable) -> TensorVariable:
    """Return a matrix with the rows and the data of g, which is cheap to evaluate."""
    return g if (parts := split(g)) is None else parts.compact
