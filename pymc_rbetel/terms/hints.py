"""What the author of some conditions may tell their pilot fits, in ``g.tag.hints``."""

from typing import NamedTuple

import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs.tensors import replaced


class Hints(NamedTuple):
    """Tensors with a row for each row of g."""

    residuals: TensorVariable | None = None  # for the screen to judge
    log_densities: TensorVariable | None = None  # whose scores g holds

    def within(self, model: pm.Model) -> "Hints":
        """Return the hints in terms of ``model``, which may be a clone of their own."""
        return Hints(*(None if x is None else rebound(x, model) for x in self))


def hints_of(g: object) -> Hints:
    """Return the hints that go with g."""
    return getattr(getattr(g, "tag", None), "hints", Hints())


def rebound(graph: TensorVariable, model: pm.Model) -> TensorVariable:
    """Point a graph that a tag has kept at the variables of the same names in ``model``.

    Cloning a model copies its tags, but not the graphs in them.
    """
    own = set(model.named_vars.values())
    made: dict[Variable, Variable] = {
        x: model.named_vars[x.name]
        for x in ancestors([graph], own)
        if x not in own and x.name in model.named_vars
    }
    return replaced([graph], list(own), made)[0]
