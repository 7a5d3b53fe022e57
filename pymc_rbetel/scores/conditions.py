"""Build g: independent columns of scores, with the hints for its pilots."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import io_toposort
from pytensor.scalar.math import Psi
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.variable import TensorVariable
from scipy import linalg

from pymc_rbetel.graphs.branches import BOUNDS
from pymc_rbetel.graphs.functions import merged, simplified
from pymc_rbetel.graphs.parameters import Parameters
from pymc_rbetel.graphs.questions import depends_on, live_ops
from pymc_rbetel.graphs.tangents import Tangents, push
from pymc_rbetel.graphs.tensors import replaced
from pymc_rbetel.scores import coordinates, refusals
from pymc_rbetel.scores.coordinates import Coordinate
from pymc_rbetel.scores.density import INEQUALITIES, Density, rebuilt
from pymc_rbetel.scores.gates import with_gates
from pymc_rbetel.scores.special import QUICK_PSI
from pymc_rbetel.terms.climbing import Climb, climber
from pymc_rbetel.terms.hints import Hints

_KINKS = (ps.Abs, ps.Sign, *BOUNDS, *INEQUALITIES)
_ASIDE = 1e-3  # a relative step off the mode, at which a level of one row has a score of 0
_REDUNDANT = 1e-11  # what rounding leaves of a column; a cubic in calendar years keeps 1e-8
_SINGLE = 1e-2  # a scalar's weight in the choice: a spread should go before any one effect


def _quick(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    slow = type(getattr(node.op, "scalar_op", None)) is Psi
    return [Elemwise(QUICK_PSI)(inputs[0].astype("float64"))] if slow else None


class Scores:
    """The scores of a density, as graphs in its model. Those by any ``own`` effects come last."""

    def __init__(
        self, density: Density, graphs: list[TensorVariable], own: Sequence[Coordinate] = ()
    ) -> None:
        self.density, self._pooled = density, bool(own)
        found, graphs = coordinates.choose(density, graphs)
        non_centred, found = len(found) > len(density.variables), [*found, *own]
        rows, checked = graphs
        graphs = [rows, checked, pt.gt(rows, -np.inf) & checked]
        self.rows, self.checked, self.allowed = density.stabilised(graphs)
        self.sources = {x.input: x.source for x in found}
        self.tangents = {x.input: x.tangent for x in found if live_ops([x.input], [self.rows])}
        allowed, rows = with_gates(density, [self.allowed, self.rows])
        (self.log_densities,) = self._in_model([pt.switch(allowed, rows, -np.inf)])
        self.log_densities.tag.non_centred = non_centred

    def _in_model(self, graphs: Sequence[Variable]) -> list[TensorVariable]:
        return replaced(graphs, [], self.sources | self.density.data)

    def _pushed(self, tangents: Tangents) -> Tangents:
        found = push(self.rows, {x: {x: own} for x, own in tangents.items()}, self.density.value)
        refusals.require_smooth(self.density, [x for x in tangents if x not in found])
        if self._pooled:  # Jeffreys' factor would take differences of differences
            return dict(zip(found, rebuilt(list(found.values()), _quick), strict=True))
        return found

    def columns(self, tangents: Tangents, strict: bool) -> list[TensorVariable]:
        """Return the scores as vectors with small graphs, of which a pooled term takes copies.

        They are NaN where a parameter is out of range, and if ``strict`` where a value is.
        """
        found = self._pushed(tangents)
        vectors = [found[x][:, j] for x, own in tangents.items() for j in range(own.type.shape[-1])]
        graphs = simplified([self.allowed if strict else self.checked, *vectors])
        allowed, *vectors = with_gates(self.density, graphs)
        return self._in_model([pt.switch(allowed, x.astype("float64"), np.nan) for x in vectors])

    def graph(self, tangents: Tangents, gated: bool) -> TensorVariable:
        """Return the scores along ``tangents``, with NaN in the rows that cannot occur."""
        found = self._pushed(tangents)
        graphs = [self.allowed, pt.concatenate([found[x] for x in tangents], axis=1)]
        allowed, g = with_gates(self.density, merged(graphs)) if gated else graphs
        g = pt.switch(allowed[:, None], g.astype("float64"), np.nan)
        width = sum(own.type.shape[-1] for own in tangents.values())
        return pt.specify_shape(*self._in_model([g]), (None, width))


def has_kink(scores: Scores) -> bool:
    """Tell whether the density may bend sharply where a value meets a parameter, as Laplace's does.

    Other switches, as on the sign of a scale or the side of a normaliser, only keep it accurate.
    """
    value, inputs = scores.density.value, list(scores.tangents)
    return any(
        depends_on(node.inputs, value) and live_ops(inputs, node.outputs)
        for node in io_toposort([], [scores.rows])
        if isinstance(getattr(node.op, "scalar_op", None), _KINKS)
    )


def independent_columns(g: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Mark as many independent columns as there are, preferring those of large ``weights``."""
    for _ in range(2):  # no gross error should decide, nor any column's units
        g = g / np.maximum(np.abs(g).max(axis=0), np.finfo(float).tiny)
        lengths = np.linalg.norm(g, axis=1, keepdims=True)
        g = g / np.maximum(lengths, np.median(lengths) or 1)
    g = g / np.maximum(np.linalg.norm(g, axis=0), np.finfo(float).tiny)
    triangle, order = linalg.qr(g * weights, mode="r", pivoting=True)
    left = np.abs(np.diag(triangle)) / weights[order[: min(g.shape)]]
    return np.isin(np.arange(g.shape[1]), order[: len(left)][left > _REDUNDANT])


def beside_mode(
    density: Density, g: TensorVariable, densities: TensorVariable, theta: Parameters, robust: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return a point next to the mode and g's finite rows there, unless too few are possible."""
    mode = cast(Climb, climber(densities, theta))(np.ones(density.n, bool))
    refusals.require_possible(density, np.isfinite(theta.function(densities)(mode)), robust)
    aside = _ASIDE * np.random.default_rng(0).uniform(0.5, 1, len(mode))
    rows = theta.function(g)(x := mode - aside * np.where(mode == 0, _ASIDE, mode))
    finite = np.isfinite(rows).all(axis=1)
    refusals.require_possible(density, finite, robust=True)
    return x, rows[finite]


@np.errstate(all="ignore")
def score_conditions(density: Density, robust: bool) -> TensorVariable:
    """Return g, after checking at the likelihood's mode that it can serve."""
    scores = Scores(density, density.by_row())
    sizes = [own.type.shape[-1] for own in scores.tangents.values()]
    refusals.require_rows(density, sum(sizes))
    every = scores.graph(scores.tangents, gated=False)
    theta = Parameters(every, density.model)
    _, g = beside_mode(density, every, scores.log_densities, theta, robust)
    weights = np.repeat([_SINGLE if size == 1 else 1.0 for size in sizes], sizes)
    parts = np.cumsum(sizes)[:-1]
    moving, kept = (np.split(x, parts) for x in (g.any(axis=0), independent_columns(g, weights)))
    refusals.require_smooth(
        density, [x for x, own in zip(scores.tangents, moving, strict=True) if not own.any()]
    )
    tangents = {
        x: own
        if keep.all()
        else pt.specify_shape(own @ np.eye(len(keep))[:, keep], (*x.type.shape, keep.sum()))
        for (x, own), keep in zip(scores.tangents.items(), kept, strict=True)
        if keep.any()
    }
    conditions = scores.graph(tangents, gated=True)
    conditions.tag.hints = Hints(log_densities=scores.log_densities)
    conditions.tag.smooth = not has_kink(scores)
    return conditions
