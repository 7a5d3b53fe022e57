"""Build g for a hierarchical likelihood: the shared scores, and each row's by its own effects."""

from typing import cast

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import view_op
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.levels import joined
from pymc_rbetel.graphs.questions import live_ops
from pymc_rbetel.graphs.tangents import identity
from pymc_rbetel.inputs import arrays
from pymc_rbetel.moments.levels import by_level
from pymc_rbetel.scores import refusals
from pymc_rbetel.scores.conditions import Scores, beside_mode, has_kink, independent_columns
from pymc_rbetel.scores.coordinates import Coordinate
from pymc_rbetel.scores.density import Density
from pymc_rbetel.scores.factors import Factor
from pymc_rbetel.terms.hints import Hints
from pymc_rbetel.terms.leveled import Leveled, leveled
from pymc_rbetel.terms.pooled import NotPooled

_BY_TRIALS = ("bernoulli", "binomial", "categorical", "multinomial")
_NUDGE = 1e-3  # of an effect: it shows in any other row that reads it, and leaves no range


def _cut(
    density: Density, graphs: list[TensorVariable], factors: list[Factor]
) -> tuple[list[Coordinate], list[TensorVariable]]:
    """Make each pick an input of the density, in place of the parameters behind it."""
    picks = {x: pick for factor in factors for x, pick in factor.picks.items()}
    inputs, values = {x: x.type() for x in picks}, density.evaluate(list(picks))
    in_model = {x: pt.specify_shape(rv, x.type.shape) for x, rv in density.variables.items()}
    sources = tensors.replaced(list(picks), [], in_model | density.data)
    graphs, found = tensors.replaced(graphs, [], inputs), []
    shared = [x for x in density.variables if live_ops([x], graphs[:1])]
    behind = {x for x in shared for f in factors if f.levels - 1 <= density.initial[x].size}
    if behind := [x for x in behind if live_ops([x], list(picks))]:
        named = arrays.listing(sorted(x.name for x in behind), "parameter")
        raise NotPooled(f"The rows also see the {named} without an index.")
    density.hold([x for x in density.variables if x not in shared])
    for x, pick, value, source in zip(
        inputs.values(), picks.values(), values, sources, strict=True
    ):
        unit = pt.expand_dims(identity(tuple(np.delete(value.shape, pick.axis))), pick.axis)
        shape = [*value.shape, unit.type.shape[-1]]
        shape[pick.axis] = x.type.shape[pick.axis] or x.shape[pick.axis]
        tangent = pt.broadcast_to(unit, shape)
        # The copy keeps a scale of the density from being taken for the effects' spread.
        found.append(Coordinate(x, tangent, view_op(source)))
        density.initial[x] = value
    return found, graphs


def _require_own_effects(cut: Leveled, x: np.ndarray) -> None:
    """Move the effects of about half the rows, and see that the other rows stay as they are."""
    at = cut.theta.function(cut.hints.log_densities, cut.own)
    moved = np.random.default_rng(0).random(len(cut.layout.places)) < 0.5
    before, after = (at(x, *[t * moved] * len(cut.own))[~moved] for t in (0.0, _NUDGE))
    if not np.array_equal(before, after, equal_nan=True):
        raise NotPooled("A row's density depends on the effects of other rows.")


def _is_exact(density: Density, factors: list[Factor]) -> bool:
    """Tell whether the rows cannot show a dispersion, or the family leaves no room for one."""
    family = getattr(density.family, "name", None)
    single = any(factor.levels == density.n for factor in factors)
    return family in _BY_TRIALS or (family == "poisson" and single)


@np.errstate(all="ignore")
def level_conditions(
    density: Density, graphs: list[TensorVariable], factors: list[Factor], robust: bool
) -> TensorVariable:
    """Return g, after checking that it can serve at the mode with all levels alike.

    Raises
    ------
    NotPooled
        If the effects must have dense columns.
    """
    own, graphs = _cut(density, graphs, factors)
    scores = Scores(density, graphs, own)
    if has_kink(scores):
        raise NotPooled("The density has a kink.")
    shared = dict(scores.tangents)
    if any(shared.pop(x.input, None) is None for x in own):
        raise NotPooled("The density has no slope in some effects.")
    sizes = [tangent.type.shape[-1] for tangent in shared.values()]
    refusals.require_rows(density, sum(sizes))
    matrices = [scores.graph(shared, gated=True)] if shared else []
    columns = scores.columns({x.input: x.tangent for x in own}, strict=not shared)
    parts, spans, widths, start = list(matrices), [], (x.tangent.type.shape[-1] for x in own), 0
    for factor in factors:
        spans.append(span := slice(start, start := start + sum(next(widths) for _ in factor.picks)))
        parts.append(by_level(columns[span], next(iter(factor.picks.values())).index))
    g = pt.concatenate(parts, axis=1)
    g.tag.hints, g.tag.smooth = Hints(log_densities=scores.log_densities), True
    g.tag.exact = _is_exact(density, factors)

    if (cut := leveled(g, g.tag.hints, density.model)) is None:
        raise NotPooled("Its effects do not match their levels.")
    (whole,) = cut.cut([joined(matrices, columns)])
    densities = cut.alike(cast(TensorVariable, cut.hints.log_densities))
    x, rows = beside_mode(density, cut.alike(whole), densities, cut.theta, robust)
    *slopes, rows = np.split(rows, np.cumsum(sizes, dtype=int), axis=1)
    refusals.require_smooth(
        density, [x for x, g in zip(shared, slopes, strict=True) if not g.any()]
    )
    if not all(independent_columns(rows[:, s], np.ones(s.stop - s.start)).all() for s in spans):
        raise NotPooled("Some effects of a level do the same to its rows.")
    _require_own_effects(cut, x)
    return g
