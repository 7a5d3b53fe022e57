"""Blur the comparisons in g, so that a search can follow conditions that have jumps.

Far from the estimate such conditions are flat, and near it they are a staircase. With a
logistic curve in place of each comparison they are nearly linear while the curve is wide, and
each solution is a good start for the next narrower one.
"""

from collections.abc import Callable

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import io_toposort

from pymc_rbetel.estimation import gmm
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.functions import Point, point_function
from pymc_rbetel.graphs.questions import depends_on, has_jumps
from pymc_rbetel.start.space import Coordinates
from pymc_rbetel.terms.structure import Structure

Moments = Callable[[Point], list[np.ndarray]]

_FIRST_COVER = 0.9  # of the rows lie within the first blur: g is nearly linear, outliers aside
_NARROWING = 3  # from one blur to the next; faster takes fewer fits, each begun further off
_MOST_BLURS = 40  # narrow by 19 orders of magnitude, which is more than a double resolves
_NEAR_ENOUGH = 1.5  # times the narrowest blur, which moves a little with each fit
# A blur is half the gaps' typical size, times a power of the rows for each parameter. These are a
# kernel's usual rates: for a density, which sets the spread, and for a distribution function.
_SPREAD_RATE, _PLACE_RATE = -1 / 5, -1 / 3


class Smoothed:
    """The conditions with blurred comparisons. ``works`` tells whether no jump is left."""

    def __init__(self, structure: Structure) -> None:
        theta, graphs = structure.parameters, [term.g for term in structure.terms]
        made: dict[Variable, Variable] = {}
        gaps: list[Variable] = []
        widths = pt.dvector("rbetel_widths")
        self.works = False
        for node in io_toposort(theta, graphs):
            op, inputs = getattr(node.op, "scalar_op", None), [made.get(x, x) for x in node.inputs]
            compares = isinstance(op, ps.LT | ps.LE | ps.GT | ps.GE) and node.outputs[0].ndim
            if compares and any(depends_on(node.inputs, x) for x in theta):
                above, below = inputs if isinstance(op, ps.GT | ps.GE) else inputs[::-1]
                outputs = [pt.sigmoid((above - below) / widths[len(gaps)])]
                gaps.append(above - below)
            elif not any(x in made for x in node.inputs):
                continue
            elif isinstance(op, ps.Switch) and node.inputs[0] in made:
                outputs = [inputs[2] + inputs[0] * (inputs[1] - inputs[2])]
            elif isinstance(op, ps.Cast):
                outputs = inputs
            else:
                try:
                    outputs = node.op.make_node(*inputs).outputs
                except (TypeError, ValueError):  # it needs a true boolean
                    return
            made.update(zip(node.outputs, outputs, strict=True))
        graphs = [made.get(g, g) for g in graphs]
        if gaps and not any(has_jumps(theta, g) for g in graphs):
            self.works, self._count = True, len(gaps)
            self._moments, self._gaps = (
                point_function([*structure.model.value_vars, widths], x, mode=tensors.INTERPRETED)
                for x in (graphs, gaps)
            )

    def solve(
        self, point: Point, layout: Coordinates, fit: Callable[[Point, Moments], gmm.Fit]
    ) -> gmm.Fit:
        """Narrow the blur step by step. ``fit`` solves some conditions, starting at a point."""
        widths, spread = np.ones(self._count), np.empty(0)

        def moments(point: Point) -> list[np.ndarray]:
            return self._moments(point | {"rbetel_widths": widths})

        gaps = self._gaps(point | {"rbetel_widths": widths})
        widths = np.array([np.quantile(np.abs(gap), _FIRST_COVER) or 1.0 for gap in gaps])
        for _ in range(_MOST_BLURS):
            found = fit(point, moments)
            point = layout.put(point, found.x)
            gaps = self._gaps(point | {"rbetel_widths": widths})
            typical = np.array([np.median(np.abs(gap - np.median(gap))) for gap in gaps])
            rows = max(gap.size for gap in gaps) / layout.size
            # A wider blur shows the curvature better, and a narrower one the place.
            if not spread.size or np.any(widths > typical * rows**_SPREAD_RATE / 2):
                spread = found.spread
            if not np.any(widths > _NEAR_ENOUGH * (least := typical * rows**_PLACE_RATE / 2)):
                break
            widths = np.maximum(widths / _NARROWING, least)
        return found._replace(spread=spread)
