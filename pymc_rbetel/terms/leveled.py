"""Conditions by level, as a function of the shared parameters and of each row's own effects."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.estimation.conditions import Function, find_root, origins, plain
from pymc_rbetel.estimation.levels.layout import Factor, Layout, is_within
from pymc_rbetel.estimation.levels.problem import Problem
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.effects import Effect, find_effects
from pymc_rbetel.graphs.levels import Split, joined, split
from pymc_rbetel.graphs.parameters import Parameters
from pymc_rbetel.graphs.questions import count_bends
from pymc_rbetel.inputs import rank
from pymc_rbetel.terms.hints import Hints
from pymc_rbetel.terms.leads import leads

_COMMON, _OWN = "rbetel_common", "rbetel_own_"
_SAMPLES = 8  # origins, of which the last lie off any symmetric prior's centre


def _same_levels(codes: np.ndarray, index: np.ndarray) -> bool:
    return is_within(codes, index) and len(np.unique(index)) == codes.max() + 1


@np.errstate(all="ignore")
def _independent(at: Function, theta: Parameters, rows: np.ndarray) -> Function:
    """Drop the conditions that are a mix of others, as a level's is of the intercept's.

    A search that counted both would miss a rank, and go on through all its origins.
    """
    found = np.vstack([at(x)[rows] for x in islice(origins(theta.initial), _SAMPLES)])
    found /= np.abs(found).max(axis=1, keepdims=True)
    own, found = np.ones(found.shape[1], bool), found[np.isfinite(found).all(axis=1)]
    if len(found) > len(own):
        own[rank.dependent_columns(found)] = False
    return lambda x: at(x)[:, own]


class Leveled:
    """The graphs of g with each factor's ``effects`` cut out.

    In their place stand ``common``, which is a parameter like any other of ``theta``, plus the
    inputs ``own``, a vector for each column of effects.
    """

    def __init__(
        self, parts: Split, effects: list[list[Effect]], hints: Hints, model: pm.Model
    ) -> None:
        self.model, self.effects = model, effects
        self.layout = Layout([Factor(x.present, len(x.columns)) for x in parts.blocks])
        self.own = [pt.dvector(f"{_OWN}{j}") for j in range(self.layout.width)]
        self.common = pm.Flat.dist(shape=len(self.own)).astype("float64")
        self.common.name, self.common.tag.estimate = _COMMON, self._initial()
        columns = (self.common[j] + x for j, x in enumerate(self.own))
        self._cut: dict[Variable, Variable] = {}
        for effect in (effect for own in effects for effect in own):
            self._cut |= effect.made_of([next(columns) for _ in range(effect.width)])
        self.shared = self.cut(parts.shared)
        self.columns = self.cut([x for block in parts.blocks for x in block.columns])
        self.hints = Hints(*(None if x is None else self.cut([x])[0] for x in hints))
        self.theta = Parameters(self.g, model, sorted(model.named_vars))

    @property
    def g(self) -> TensorVariable:
        """The shared conditions, and then each row's own."""
        return joined(self.shared, self.columns)

    def cut(self, graphs: Sequence[Variable]) -> list[TensorVariable]:
        """Cut the effects out of some graphs."""
        return tensors.replaced(graphs, self.model.basic_RVs, self._cut)

    @property
    def first_rows(self) -> list[np.ndarray]:
        """A row of each level, for each factor."""
        return [np.unique(f.codes, return_index=True)[1] for f in self.layout.factors]

    def vector(self, rows: Sequence[TensorVariable]) -> TensorVariable:
        """Return the model's effects as the layout orders them, given the `first_rows`."""
        by_factor = (
            pt.concatenate([effect.at(chosen) for effect in own], axis=1).ravel()
            for own, chosen in zip(self.effects, rows, strict=True)
        )
        return pt.concatenate(list(by_factor)).astype("float64")

    def _initial(self) -> np.ndarray:
        vector = self.vector([tensors.fixed(x, "int64") for x in self.first_rows])
        theta = Parameters(vector, self.model)
        values = self.layout.by_factor(theta.function(vector)(theta.initial))
        return np.concatenate([x.mean(axis=0) for x in values])

    def given(
        self, graphs: Sequence[Variable], own: Sequence[Variable], others: dict | None = None
    ) -> list[TensorVariable]:
        """Fill in ``own``, and any ``others`` among the parameters."""
        made = dict(zip(self.own, own, strict=True)) | (others or {})
        return tensors.replaced(graphs, self.model.basic_RVs, made)

    def alike(self, graph: TensorVariable) -> TensorVariable:
        """Return a cut graph with the same effects in all levels."""
        zeros = tensors.fixed(np.zeros(len(self.layout.places)))
        return self.given([graph], [zeros] * len(self.own))[0]

    def problem(self, weights: np.ndarray, counts: np.ndarray | None, exact: bool) -> Problem:
        """Return the conditions as NumPy code."""
        at = self.theta.function(self.g, self.own)
        counts = np.ones(len(weights)) if counts is None else counts
        return Problem(
            lambda x, U: at(x, *U.T), self.layout, weights, counts, exact, self.theta.allowed
        )

    def start(self, weights: np.ndarray) -> np.ndarray | None:
        """Return shared parameters that suit all rows together, or None if none are found."""
        theta, g = self.theta, self.alike(self.g)
        if theta.fitted or not count_bends(theta.variables, g):
            return theta.initial
        at, hints = (
            _independent(theta.function(g), theta, weights > 0),
            Hints(*(x if x is None else self.alike(x) for x in self.hints)),
        )
        conditions = plain(lambda x: at(x) * weights[:, None], weights > 0)
        first = leads(g, theta, hints)(weights)
        if hints.log_densities is not None:  # their mode is the root, and no other origin's is
            return first[0]
        root = find_root(conditions, theta.initial, theta.allowed, first)
        return None if root is None else root.x


def leveled(g: TensorVariable, hints: Hints, model: pm.Model) -> Leveled | None:
    """Cut up a g in which each level has as many effects as conditions, or else return None."""
    if (parts := split(g)) is None:
        return None
    graphs = [parts.compact] if hints.residuals is None else [parts.compact, hints.residuals]
    found = find_effects(graphs, model.basic_RVs, len(parts.blocks[0].present))
    effects = [[x for x in found if _same_levels(own.present, x.index)] for own in parts.blocks]
    widths = [sum(effect.width for effect in own) for own in effects]
    if widths != [len(block.columns) for block in parts.blocks]:
        return None
    return Leveled(parts, effects, hints, model)
