"""Decide which of a likelihood's indexed parameters are a factor's effects."""

from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, io_toposort
from pytensor.tensor.math import Dot
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.estimation.levels.layout import is_within
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.questions import count_bends, depends_on
from pymc_rbetel.inputs.labels import level_codes
from pymc_rbetel.scores.density import Density
from pymc_rbetel.scores.picks import Pick, with_picks

_MANY = 30  # levels without a hierarchical prior; up to here a column for each is cheap


class Factor(NamedTuple):
    """The picks whose indexes divide the rows alike, by the tensors that stand for them."""

    codes: np.ndarray
    picks: dict[TensorVariable, Pick]

    @property
    def levels(self) -> int:
        """How many there are."""
        return int(self.codes.max()) + 1


def _is_scaled(table: Variable, z: Variable, others: list[Variable]) -> bool:
    """Tell whether other parameters multiply z, as a spread does a non-centred effect."""
    for node in io_toposort([], [table]):
        op = getattr(node.op, "scalar_op", getattr(node.op, "core_op", node.op))
        if isinstance(op, ps.Mul | ps.TrueDiv | Dot):
            rest = [x for x in node.inputs if not depends_on([x], z)]
            straight = not any(count_bends([z], x) for x in node.inputs)
            if straight and rest != node.inputs and set(ancestors(rest)).intersection(others):
                return True
    return False


def _is_pooled(density: Density, factor: Factor, pick: Pick) -> bool:
    behind = set(ancestors([pick.table]))
    variables = [x for x in density.variables if x in behind]
    vectors = [x for x in variables if density.initial[x].size > 1]
    # A reference level has no parameter. A curve through the levels has few, which all rows share.
    if factor.levels < 2 or sum(density.initial[x].size for x in vectors) < factor.levels - 1:
        return False
    parents = ancestors([x for z in vectors for x in density.variables[z].owner.inputs])
    return (
        factor.levels > _MANY
        or not set(parents).isdisjoint(density.model.free_RVs)
        or any(_is_scaled(pick.table, z, variables) for z in vectors)
    )


def find_factors(density: Density) -> tuple[list[TensorVariable], list[Factor]]:
    """Return the density by rows, and the factors in it that are hierarchical or large."""
    graphs, picks = with_picks(density, density.by_row())
    found = list[Factor]()
    for x, pick in picks.items():
        codes = level_codes(tensors.evaluate(pick.index))
        same = [f for f in found if is_within(codes, f.codes) and is_within(f.codes, codes)]
        if not same:
            found += (same := [Factor(codes, {})])
        same[0].picks[x] = pick
    return graphs, [f for f in found if any(_is_pooled(density, f, x) for x in f.picks.values())]
