"""Keep one term solved at a chain's current point, for every step that needs it."""

from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.tensor.math import Dot

from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.graphs.products import as_product
from pymc_rbetel.graphs.questions import LINEAR, live_ops
from pymc_rbetel.kernels.moves.site import Site
from pymc_rbetel.kernels.solver.loading import ALL_ROWS, NO_RESIDUALS
from pymc_rbetel.steps.snapshot import Snapshot, snapshot
from pymc_rbetel.terms.structure import Structure, Term

# A g made of these is analytic in θ, and so has one rank almost everywhere.
_ANALYTIC = (*LINEAR, ps.Mul, ps.TrueDiv, ps.Sqr, ps.Exp, ps.Sigmoid, Dot)


class Tracker:
    """A term whose g does not depend on its indicators, and the `Site` that holds it."""

    def __init__(self, structure: Structure, term: Term, options: dict[str, Any]) -> None:
        self.term = term
        # The solver multiplies as it copies. A compiled back end would copy the data too.
        product = None if options.get("mode") else as_product(term.g)
        self._parts = structure.compile([term.g] if product is None else product[::-1], **options)
        parameters = structure.inputs([term.g])
        self._mask = None if term.indicators is None else term.indicators.name
        self._names = [value.name for value in parameters] + [self._mask] * bool(self._mask)
        ops = live_ops(parameters, [term.g])
        self._analytic = all(isinstance(getattr(op, "core_op", op), _ANALYTIC) for op in ops)
        self.reset()

    def reset(self) -> None:
        """Forget the last chain, its warm start included."""
        self._site: Site | None = None
        self._data: tuple[Any, Any] = None, None
        self._seen: Snapshot = [b""] * len(self._names)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the buffers behind."""
        return vars(self) | {"_site": None, "_data": (None, None)}

    def rows(self, point: Point) -> np.ndarray:
        """Return the indicators, as the solver takes them."""
        return ALL_ROWS if self._mask is None else point[self._mask]

    def _moments(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """Return g, or its columns of data, and any residuals that multiply them."""
        g, *residuals = self._parts(point)
        if not residuals:
            return g, NO_RESIDUALS
        if g is not self._data[0]:
            self._data = g, np.require(g, float, ["F", "W"])
        return self._data[1], np.array(residuals[0], float)

    def at(self, point: Point) -> Site:
        """Return the site, solved at ``point``."""
        now = snapshot(point, self._names)
        if self._site is None or now != self._seen:
            g, residuals = self._moments(point)
            self._site = self._site or Site(g.shape, self.term.form(), self._analytic)
            same_rows = self._mask is None or now[-1] == self._seen[-1]
            self._site.propose(g, self.rows(point), same_rows, residuals)
            self._site.accept()
            self._seen = now
        return self._site

    def propose(self, point: Point, least: float) -> float:
        """Return log R where only θ differs from the current point, if it can exceed ``least``."""
        assert self._site is not None
        if least > self._site.ceiling:
            return -np.inf
        g, residuals = self._moments(point)
        return self._site.propose(g, self.rows(point), True, residuals)

    def accept(self, point: Point) -> None:
        """Make the last proposal the current point."""
        assert self._site is not None
        self._site.accept()
        self.moved(point)

    def moved(self, point: Point) -> None:
        """Note that a step has brought the site to ``point``."""
        self._seen = snapshot(point, self._names)
