"""A model's conditions with blurred comparisons, which a search can follow across jumps."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from pymc_rbetel.estimation import gmm
from pymc_rbetel.estimation.narrowing import narrow
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.blurring import blur
from pymc_rbetel.graphs.functions import Point, point_function
from pymc_rbetel.start.space import Coordinates
from pymc_rbetel.terms.structure import Structure

Moments = Callable[[Point], list[np.ndarray]]

_WIDTHS = "rbetel_widths"


class Smoothed:
    """The conditions with blurred comparisons. ``works`` tells whether no jump is left."""

    def __init__(self, structure: Structure) -> None:
        widths = pt.dvector(_WIDTHS)
        blurred = blur(structure.parameters, [term.g for term in structure.terms], widths)
        self.works = blurred is not None
        if blurred is not None:
            self._count = len(blurred.gaps)
            self._moments, self._gaps = (
                point_function([*structure.model.value_vars, widths], x, mode=tensors.INTERPRETED)
                for x in blurred
            )

    def solve(
        self, point: Point, layout: Coordinates, fit: Callable[[Point, Moments], gmm.Fit]
    ) -> gmm.Fit:
        """Narrow the blur step by step. ``fit`` solves some conditions, starting at a point."""

        def gaps(x: np.ndarray, widths: np.ndarray) -> list[np.ndarray]:
            return self._gaps(layout.put(point, x) | {_WIDTHS: widths})

        def fit_at(x: np.ndarray, widths: np.ndarray) -> gmm.Fit:
            return fit(layout.put(point, x), lambda at: self._moments(at | {_WIDTHS: widths}))

        return narrow(layout.get(point), self._count, gaps, fit_at)
