"""A model as functions of a point, for the search for a start."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.graphs.interpreter import Interpreted
from pymc_rbetel.graphs.questions import count_bends, has_jumps, total
from pymc_rbetel.terms.structure import Structure


class Coordinates:
    """Some continuous value variables, laid out in one vector."""

    def __init__(self, names: Sequence[str], point: Point) -> None:
        self.names = list(names)
        ends = np.cumsum([0, *(point[name].size for name in names)])
        self.slices = {name: slice(*ends[k : k + 2].tolist()) for k, name in enumerate(names)}
        self.size = int(ends[-1])

    def get(self, point: Point) -> np.ndarray:
        """Read the vector."""
        parts = [point[name].ravel() for name in self.names]
        return np.concatenate(parts or [np.empty(0)], dtype=np.float64)

    def put(self, point: Point, x: np.ndarray) -> Point:
        """Return a copy of ``point`` that holds ``x``."""
        moved = dict(point)
        for name, where in self.slices.items():
            moved[name] = x[where].reshape(point[name].shape).astype(point[name].dtype)
        return moved


class RowPrior(NamedTuple):
    """The prior of one vector of indicators."""

    v: np.ndarray
    log_odds: np.ndarray


class Space:
    """The few functions of a model that the search needs."""

    def __init__(self, structure: Structure, options: dict[str, Any] | None = None) -> None:
        """Compile with ``options``; without them, interpret."""
        options = {"mode": tensors.INTERPRETED} if options is None else options
        self.structure, self.pooled = structure, bool(structure.pooled)
        # Searches and checks move one parameter at a time, which pooled levels are too many for.
        self.terms = [] if self.pooled else [term.dense() for term in structure.terms]
        model = structure.model
        self.indicators = structure.indicators
        self.continuous = [value.name for value in model.continuous_value_vars]
        theta = structure.parameters
        self.parameters = [value.name for value in theta]
        self.jumps = any(has_jumps(theta, term.g) for term in self.terms)
        bends = [count_bends(theta, term.g) for term in self.terms]
        self.affine = not any(bends)
        # The gradient of a convex loss has one root, unless its coefficients are bent too.
        links = [getattr(term.g.tag, "convex_bends", 0) for term in self.terms]
        self.one_root = all(count <= link for count, link in zip(bends, links, strict=True))

        log_density = total([factor for _, factor in structure.factors])
        zeros = {term.log_ratio: pt.zeros((), "float64") for term in structure.terms}
        rest = total([factor for _, factor in structure.without_jeffreys])
        rest = graph_replace(rest, zeros, strict=False) if zeros else rest
        masks = [pt.ones(t.g.shape[:1], "int8") if t.s is None else t.s for t in self.terms]
        priors = [part for s in self.indicators for part in structure.prior_parts(s)]
        self.moments = structure.compile([term.g for term in self.terms], **options)
        self._log_density = structure.compile([log_density], **options)
        self.is_quick = isinstance(self._log_density.function, Interpreted)
        self._rest = structure.compile([rest], **options)
        self.masks = structure.compile(masks, mode=tensors.INTERPRETED)
        self._priors = structure.compile(priors, mode=tensors.INTERPRETED)
        natural = model.replace_rvs_by_values(model.free_RVs)
        self._natural = structure.compile(natural, mode=tensors.INTERPRETED)

    def log_density(self, point: Point) -> float:
        """Return the model's log density, with NaN as -inf."""
        value = float(self._log_density(point)[0])
        return value if np.isfinite(value) else -np.inf

    def rest(self, point: Point) -> float:
        """Return the log density as if every R, and its Jeffreys' factor, were 1."""
        value = float(self._rest(point)[0])
        return value if np.isfinite(value) else -np.inf

    def priors(self, point: Point) -> dict[str, RowPrior]:
        """Return each vector of indicators' v and log odds."""
        parts = self._priors(point)
        return {
            s.name: RowPrior(parts[2 * k], np.broadcast_to(parts[2 * k + 1], point[s.name].shape))
            for k, s in enumerate(self.indicators)
        }

    def initvals(self, point: Point) -> dict[str, np.ndarray]:
        """Undo the transforms."""
        variables = zip(self.structure.model.free_RVs, self._natural(point), strict=True)
        return {rv.name: np.array(value) for rv, value in variables}
