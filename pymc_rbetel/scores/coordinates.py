"""Choose what to differentiate by.

Any choice gives the same log R. But the pseudo-rows are fixed, and swamp a score that fades. So a
positive parameter goes by its log, as a scale's own score fades when it grows. A share goes as it
is, as its logit's score fades at both ends. A non-centred effect goes by the effect itself, as its
offset's score fades with the group's spread.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.transforms import ZeroSumTransform
from pymc.logprob.transforms import LogTransform, SimplexTransform
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, io_toposort
from pytensor.tensor.type import TensorType
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.questions import count_bends, live_ops
from pymc_rbetel.graphs.tangents import identity, push
from pymc_rbetel.graphs.tensors import replaced
from pymc_rbetel.scores.density import Density, rebuilt


class Coordinate(NamedTuple):
    """An input of the density, with its tangent and the graph in the model that it stands for."""

    input: TensorVariable
    tangent: TensorVariable
    source: TensorVariable


def _of_variable(density: Density, x: TensorVariable) -> Coordinate:
    rv, unit = density.variables[x], identity(x.type.shape)
    way, source = density.model.rvs_to_transforms.get(rv), pt.specify_shape(rv, x.type.shape)
    if isinstance(way, LogTransform):
        return Coordinate(x, x[..., None] * unit, source)
    if way is None or not tensors.is_data(
        way.forward(pt.constant(density.initial[x]), *rv.owner.inputs)
    ):
        return Coordinate(x, unit, source)
    forward = way.forward(x, *rv.owner.inputs)
    (value,) = density.evaluate([forward])
    if value.size == density.initial[x].size:
        return Coordinate(x, unit, source)
    # Only moves within the constraint have scores of mean 0. Pilots move freely, so project them.
    free = pt.tensor(dtype=x.dtype, shape=value.shape)
    back = way.backward(free, *rv.owner.inputs)
    tangent = push(back, {free: {free: identity(value.shape)}}, None)[free]
    tangent, back = replaced([tangent, back], [], {free: pt.specify_shape(forward, value.shape)})
    if isinstance(way, SimplexTransform | ZeroSumTransform):  # flat, so one basis serves throughout
        tangent = pt.constant(density.evaluate([tangent])[0])
    (source,) = replaced([pt.specify_shape(back, x.type.shape)], [], {x: source})
    return Coordinate(x, pt.specify_shape(tangent, (*x.type.shape, value.size)), source)


def _scaled_first(node: Apply, inputs: list[Variable]) -> Sequence[Variable] | None:
    """Turn ``scale * z[index]`` into ``(scale * z)[index]``."""
    if not isinstance(getattr(node.op, "scalar_op", None), ps.Mul) or len(inputs) != 2:
        return None
    for scale, picked in (inputs, inputs[::-1]):
        indexing = picked.owner and type(picked.owner.op).__name__.startswith("AdvancedSubtensor")
        if indexing and scale.type.shape == (1,) and (z := picked.owner.inputs[0]).ndim == 1:
            return [picked.owner.op(scale * z, *picked.owner.inputs[1:])]
    return None


def _effect(density: Density, z: TensorVariable, graph: TensorVariable) -> Variable | None:
    """Return the last tensor that is z, shifted or scaled by other parameters, and its only use."""
    others, size = [x for x in density.variables if x is not z], density.initial[z].size
    candidates = [
        b
        for node in io_toposort([], [graph])
        for b in node.outputs
        if isinstance(b.type, TensorType) and "float" in b.dtype
        if live_ops([z], [b]) and not count_bends([z], b) and live_ops(others, [b])
        if density.value not in ancestors([b])
        and not live_ops([z], replaced([graph], [], {b: b.type()}))
    ]
    for b, value in zip(candidates[::-1], density.evaluate(candidates[::-1]), strict=True):
        if value.size == size:
            (mix,) = density.evaluate([push(b, {z: {z: identity(z.type.shape)}}, None)[z]])
            if np.isfinite(mix).all() and np.linalg.matrix_rank(mix.reshape(size, size)) == size:
                return b
    return None


def choose(
    density: Density, graphs: list[TensorVariable]
) -> tuple[list[Coordinate], list[TensorVariable]]:
    """Return the coordinates of a density, the first of ``graphs``, and those in their terms."""
    found = {x: _of_variable(density, x) for x in density.variables}
    graphs = rebuilt(graphs, _scaled_first)
    effects: dict[Variable, TensorVariable] = {}
    for z, rv in density.variables.items():
        plain = density.initial[z].size > 1 and density.model.rvs_to_transforms.get(rv) is None
        if plain and (b := _effect(density, z, graphs[0])) is not None:
            effects.setdefault(b, z)
    sources = {x: own.source for x, own in found.items()} | density.data
    inputs = {}
    for b, value in zip(effects, density.evaluate(list(effects)), strict=True):
        inputs[b] = x = TensorType(b.dtype, value.shape)(effects[b].name)
        (source,) = replaced([pt.specify_shape(b, value.shape)], [], sources)
        found[x], density.initial[x] = Coordinate(x, identity(value.shape), source), value
    return list(found.values()), replaced(graphs, [], inputs)
