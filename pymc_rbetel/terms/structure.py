"""Find our terms in a model again, from its graph alone.

Nothing is remembered when a term is built, so hand-written Potentials, clones, nested
models and `pm.do` all look the same here. Every graph is in terms of value variables.
"""

import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel import names
from pymc_rbetel.distributions import InclusionRV
from pymc_rbetel.distributions.inclusion import prior_parts
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.functions import PointFunction, point_function
from pymc_rbetel.graphs.questions import depends_on
from pymc_rbetel.graphs.tensors import without_copies
from pymc_rbetel.inputs import memory
from pymc_rbetel.kernels.solver.sums import Form
from pymc_rbetel.likelihood import ETEL
from pymc_rbetel.likelihood.levels import expanded
from pymc_rbetel.likelihood.op import as_indicators, inputs_of
from pymc_rbetel.terms.pooled import Recipe, recipe_of

_POOL = (
    "The search for a start takes conditions by_level for dense ones, unless regularize='auto' "
    "pools them. Pass that, or use rb.Regression with absorb="
)
_IN_USE: "weakref.WeakValueDictionary[tuple[int, ...], Structure]" = weakref.WeakValueDictionary()


class Term(NamedTuple):
    """One use of the ETEL Op."""

    name: str
    log_ratio: TensorVariable
    g: TensorVariable
    s: TensorVariable | None
    indicators: TensorVariable | None  # the free variable that s is, if it is one
    options: list[TensorVariable]  # the solver's index and settings, unless the term is plain
    columns: int = 0  # of the compact matrix that the solver takes, if g is its `dense` form

    def form(self) -> Form:
        """Return the groups, lags, counts, levels and regulariser as they are now."""
        form = Form(*map(tensors.evaluate, self.options))
        return form.dense(self.columns) if self.columns else form

    def dense(self) -> "Term":
        """Spread any conditions by level out, for the work around a chain."""
        if not self.options or not (form := self.form()).width:
            return self
        n, columns = len(form.levels), self.g.type.shape[1]
        memory.require_room(n, form.conditions(columns), _POOL)
        return self._replace(g=expanded(self.g, self.options[0], form.width), columns=columns)


def is_inclusion(rv: Variable) -> bool:
    """Tell whether ``rv`` is an `Inclusion` variable."""
    return isinstance(getattr(rv.owner, "op", None), InclusionRV)


def _hides_a_term(graphs: Sequence[Variable], inside: bool = False) -> bool:
    """Tell whether there is a term within a loop, or in another graph inside an Op."""
    ops = {variable.owner.op for variable in ancestors(graphs) if variable.owner is not None}
    for op in ops:
        core = getattr(op, "core_op", op)
        if isinstance(core, ETEL) and (inside or core is not op):
            return True
        if isinstance(core, HasInnerGraph) and _hides_a_term(core.inner_outputs, inside=True):
            return True
    return False


def contents(model: pm.Model) -> tuple[int, ...]:
    """Identify everything in a model that compiled code depends on, but for shapes."""
    parts = [model, *model.named_vars.values(), *model.rvs_to_initial_values.values()]
    return tuple(map(id, parts))


def structure_of(model: pm.Model) -> "Structure":
    """Return the model's structure. One that is still in use is not worked out again."""
    structure = _IN_USE.get(key := contents(model)) or Structure(model)
    _IN_USE[key] = structure
    return structure


class Structure:
    """A model's log density as separate factors, and the ETEL terms among them."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self._priors: dict[Variable, list[TensorVariable]] = {}
        owners = model.free_RVs + model.observed_RVs + model.potentials
        self.factors = list(zip(owners, model.logp(vars=owners, sum=False), strict=True))
        found: dict[Any, Term] = {}
        for owner, factor in self.factors:
            for variable in ancestors([factor]):
                node = variable.owner
                if node is not None and isinstance(node.op, ETEL) and node not in found:
                    g, s, options = inputs_of(node)
                    found[node] = Term(
                        owner.name, node.outputs[0], g, s, self._indicators(s), options
                    )
        self.terms = list(found.values())
        self.hidden = [owner.name for owner, factor in self.factors if _hides_a_term([factor])]
        masks = {term.indicators for term in self.terms}
        self.indicators = [
            value
            for value in model.value_vars
            if value in masks or (value.ndim == 1 and is_inclusion(model.values_to_rvs[value]))
        ]

    @property
    def pooled(self) -> list[Recipe]:
        """The terms whose levels ``regularize="auto"`` has pooled."""
        found = (recipe_of(term.options[1]) for term in self.terms if term.options)
        return [recipe for recipe in found if recipe is not None]

    @property
    def without_jeffreys(self) -> list[tuple[Variable, TensorVariable]]:
        """The factors but those of ``regularize="auto"``, which are no prior of the user's."""
        stems = {x for term in self.terms for x in (term.name, term.name.removesuffix("_etel"))}
        ours = {
            stem + suffix
            for stem in stems
            for suffix in (names.JEFFREYS, names.FENCE, names.POOLED)
        }
        return [(owner, factor) for owner, factor in self.factors if owner.name not in ours]

    @property
    def parameters(self) -> list[TensorVariable]:
        """θ: the continuous value variables that enter any g."""
        feeding = self.inputs([term.g for term in self.terms])
        return [value for value in feeding if "float" in value.dtype]

    def _indicators(self, s: TensorVariable | None) -> TensorVariable | None:
        """Return the variable that ``s`` is, apart from copies and `ETEL`'s own conversion."""
        sources = [] if s is None else self.inputs([s])
        if s is None or len(sources) != 1 or sources[0].ndim != 1:
            return None
        if not equal_computations([without_copies(s)], [as_indicators(sources[0])]):
            return None
        rv = self.model.values_to_rvs[sources[0]]
        return sources[0] if is_inclusion(rv) or isinstance(rv.owner.op, pm.Bernoulli) else None

    def inputs(self, graphs: Sequence[Variable]) -> list[TensorVariable]:
        """Return the value variables that ``graphs`` are computed from, in model order."""
        sources = set(ancestors(graphs))
        return [value for value in self.model.value_vars if value in sources]

    def factors_of(self, value: Variable, but: Variable) -> list[TensorVariable]:
        """Return the factors that depend on ``value``, other than the prior of ``but``."""
        excluded = self.model.values_to_rvs[but]
        return [f for owner, f in self.factors if owner is not excluded and depends_on([f], value)]

    def prior_parts(self, indicators: Variable) -> list[TensorVariable]:
        """Return v and the log odds of an `Inclusion` or Bernoulli variable, as vectors."""
        if indicators not in self._priors:
            rv = self.model.values_to_rvs[indicators]
            if is_inclusion(rv):
                parts = prior_parts(rv)
            else:
                parts = [pt.atleast_1d(*rv.owner.op.dist_params(rv.owner)), pt.zeros(1)]
            self._priors[indicators] = self.model.replace_rvs_by_values(parts)
        return self._priors[indicators]

    def data_of(self, term: Term) -> list[TensorVariable]:
        """Return the graphs that hold a term's data: its own, and any log odds."""
        odds = [] if term.indicators is None else self.prior_parts(term.indicators)[1:]
        return [term.log_ratio, *odds]

    def compile(self, outputs: Sequence[Variable], **options: Any) -> PointFunction:
        """Make ``outputs`` a function of a point."""
        return point_function(self.inputs(outputs), outputs, **options)
