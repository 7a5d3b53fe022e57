"""The conditional density of one vector of indicators, given the rest of a model."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad
from pytensor.graph.replace import graph_replace
from pytensor.tensor.math import Sum
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.graphs.questions import depends_on, total
from pymc_rbetel.graphs.tensors import without_copies
from pymc_rbetel.kernels.moves.site import Site
from pymc_rbetel.steps.tracker import Tracker
from pymc_rbetel.terms.structure import Structure, Term


def fast_term(factors: list[TensorVariable], terms: list[Term], s: TensorVariable) -> Term | None:
    """Return the term that the solver can handle alone, or None.

    That takes proof that, beside its prior, s enters the model in one factor only, that
    this factor is exactly log R(g, s), and that g does not depend on s.
    """
    if len(factors) != 1 or len(terms) != 1:
        return None
    (term,) = terms
    direct = term.s is not None and without_copies(term.s) is s
    exact = without_copies(factors[0]) is term.log_ratio
    return term if direct and exact and not depends_on([term.g], s) else None


def _summands(graph: TensorVariable) -> list[TensorVariable]:
    """Split a sum over rows, or a sum of such sums, into vectors."""
    graph = without_copies(graph)
    if graph.ndim == 1:
        return [graph]
    op = getattr(graph.owner, "op", None)
    if graph.ndim == 0 and (isinstance(op, Sum) or op == pt.add):
        return [part for source in graph.owner.inputs for part in _summands(source)]
    return []


class Conditional:
    """The compiled pieces that a step needs, all functions of the current point.

    ``prior`` gives v and the log odds. ``tracker`` follows the term on the fast path. ``share``
    names the scalar variable that can move together with s, if there is one.
    """

    def __init__(self, structure: Structure, s: TensorVariable, options: dict[str, Any]) -> None:
        self.name = s.name
        factors = structure.factors_of(s, but=s)
        terms = [term for term in structure.terms if depends_on([term.log_ratio], s)]
        v, log_odds = structure.prior_parts(s)
        term = fast_term(factors, terms, s)
        self.prior = structure.compile([v, log_odds], **options)
        self.tracker = None if term is None else Tracker(structure, term, options)
        if term is None:
            self._log_density = structure.compile([total(factors)], **options)
            self._compile_effects(structure, s, factors, terms)

        self.share = None
        sources = structure.inputs([v])
        if v.type.shape == (1,) and len(sources) == 1:
            (x,) = sources
            if x.ndim == 0 and "float" in x.dtype and not depends_on([log_odds, *factors], x):
                self.share = x.name
                rest = total(structure.factors_of(x, but=s))
                self.share_density = structure.compile([v[0], rest], **options)

    def _compile_effects(
        self,
        structure: Structure,
        s: TensorVariable,
        factors: list[TensorVariable],
        terms: list[Term],
    ) -> None:
        """Prepare a guess at each row's effect. A poor guess slows the chain but is exact."""
        masked = [term for term in terms if term.indicators is s]
        outputs = []
        for term in masked:
            try:
                weight = grad(total(factors), term.log_ratio, disconnected_inputs="ignore")
            except (NotImplementedError, TypeError):
                weight = pt.ones(())
            outputs += [weight, term.g]
        self._masked = masked
        log_ratios = [term.log_ratio for term in terms]
        for part in (part for factor in factors for part in _summands(factor)):
            if depends_on([part], s) and not any(depends_on([part], r) for r in log_ratios):
                kept, dropped = (
                    graph_replace(part, {s: x}) for x in (s.ones_like(), s.zeros_like())
                )
                outputs.append(kept - dropped)
        self._effect_parts = structure.compile(outputs, mode=tensors.INTERPRETED)

    def log_density(self, point: Point) -> Callable[[np.ndarray], float]:
        """Return the general path's log density of s, without its prior."""
        return lambda s: float(self._log_density({**point, self.name: s})[0])

    def effects(self, point: Point) -> np.ndarray:
        """Guess each row's effect on the general path's log density."""
        s = np.asarray(point[self.name], np.int8)
        effects = np.zeros(len(s))
        with np.errstate(all="ignore"):
            parts = self._effect_parts(point)
            for k, term in enumerate(self._masked):
                site = Site(parts[2 * k + 1].shape, term.form())
                if np.isfinite(site.propose(parts[2 * k + 1], s)):
                    site.accept()
                    effects += parts[2 * k] * site.effects(s)
            effects += sum(part for part in parts[2 * len(self._masked) :] if part.shape == s.shape)
        return np.clip(np.nan_to_num(effects), -12, 12)
