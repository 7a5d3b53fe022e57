"""``regularize="auto"``: the jackknife's pseudo-rows and Jeffreys' factor, for any smooth g."""

import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel import names
from pymc_rbetel.distributions.inclusion import prior_parts
from pymc_rbetel.estimation.conditions import Conditions, Root, find_root
from pymc_rbetel.estimation.hidden import hidden_variance
from pymc_rbetel.exceptions import ModelWarning, warn
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.graphs.parameters import Parameters
from pymc_rbetel.graphs.products import as_product
from pymc_rbetel.graphs.questions import count_bends, has_jumps
from pymc_rbetel.inputs import rank
from pymc_rbetel.kernels.solver.sums import Form
from pymc_rbetel.likelihood.op import GeneralETEL
from pymc_rbetel.likelihood.regularizer import Regularizer, carrying
from pymc_rbetel.screening.models import kept_rows, prior_log_odds
from pymc_rbetel.terms import fence, jeffreys
from pymc_rbetel.terms.hints import Hints
from pymc_rbetel.terms.jeffreys import Numbers
from pymc_rbetel.terms.leads import leads
from pymc_rbetel.terms.pooled import recipe_of, renew_pooling
from pymc_rbetel.terms.screened import renew_screens
from pymc_rbetel.terms.staleness import checksums

_OWN = "Pass a rb.Regularizer of your own, or none."
_CHEAP_ROWS = 500  # with fewer, a fit takes a second or two with the factor or without
# A log factor that changes by less within so many standard errors shifts no parameter by a tenth
# of one, and narrows none by 3%. Few rows or weak instruments, which leave a plateau, bend it more.
_FLAT, _REACH = 0.25, 3.0
# A likelihood's fence ends the plateau, and there the factor takes ten times as long as the rest of
# a draw. So it may go if it would shift a parameter by a third of a standard error.
_FLAT_IF_FENCED = 1.0


class _Pilot(NamedTuple):
    """How `refresh` finds a term's numbers again. It lives in the tag of their variance."""

    name: str
    shared: Numbers
    screened: bool
    hints: Hints
    order: tuple[str, ...] = ()  # of the parameters in the numbers


def _state(g: TensorVariable, log_odds: TensorVariable | None, form: Form) -> tuple:
    odds = None if log_odds is None else checksums(log_odds, None)
    return checksums(g, None), odds, zlib.crc32(form.index.tobytes())


class Automatic:
    """The pilot fit of one term, and what follows from it."""

    def __init__(
        self,
        name: str,
        g: TensorVariable,
        log_odds: TensorVariable | None,
        model: pm.Model,
        hints: Hints,
        order: Sequence[str] = (),
    ) -> None:
        self.name, self.g, self.log_odds, self.model = name, g, log_odds, model
        self.hints = hints
        self.theta = theta = Parameters(g, model, order)
        if not theta.variables or any("float" not in rv.dtype for rv in theta.variables):
            raise ValueError(
                f"regularize='auto' needs the g of {name!r} to depend on continuous parameters, "
                f"and on no discrete ones. {_OWN}"
            )
        if log_odds is not None and not tensors.is_data(log_odds):
            raise ValueError(f"regularize='auto' needs log_odds to be data, not random. {_OWN}")
        self.smooth = not has_jumps(theta.variables, g)

    def _conditions(self, counts: np.ndarray) -> Conditions:
        g_at = self.theta.function(self.g)
        n = len(g_at(self.theta.initial))
        kept, self._prior_log_odds = np.ones(n, bool), 0.0
        if self.log_odds is not None:
            log_odds = np.broadcast_to(tensors.evaluate(self.log_odds), n)
            kept, self._prior_log_odds = kept_rows(log_odds), prior_log_odds(log_odds)
        if (product := as_product(self.g)) is None or len(counts):
            return Conditions(g_at, kept, None, counts)
        columns, e_at = tensors.evaluate(product.columns), self.theta.function(product.residuals)
        if not rank.collinear_columns(columns[kept]):
            columns = columns[kept]
        root = np.linalg.qr(columns, mode="r") / np.sqrt(kept.sum())
        return Conditions(g_at, kept, lambda x: root * np.linalg.norm(e_at(x)[kept]), counts)

    def _root(self, conditions: Conditions) -> Root:
        first = leads(self.g, self.theta, self.hints)(conditions.kept)
        root = find_root(conditions, self.theta.initial, self.theta.allowed, first)
        if root is not None and not root.met:  # a prior may exclude the estimate on purpose
            outside = find_root(conditions, root.x, lambda x: True)
            root = outside if outside is not None and outside.met else root
        if root is None or not root.axes.size:
            raise ValueError(
                f"regularize='auto' found no estimate for {self.name!r}: around the priors' "
                f"centre, g is not finite or does not move. Give the parameters an initval. {_OWN}"
            )
        rank.require_rows_to_differ(conditions.samples(root, self.theta.initial))
        if not root.met and not self.theta.fitted:
            warn(
                f"regularize='auto' found no parameters that meet the conditions of "
                f"{self.name!r}, so the intervals may be too wide. Give the parameters an initval "
                "near the estimate, or drop a condition that the data contradict.",
                ModelWarning,
            )
        return root

    def fit(self, form: Form, index: TensorVariable | None, shared: Numbers | None = None) -> None:
        """Fit the pilot to the present data, and put its numbers in ``shared`` or in new ones.

        ``index`` is the solver's, if the term has groups.
        """
        root = self._root(conditions := self._conditions(form.counts))
        variance, mix, jacobian, blind = hidden_variance(conditions, root, form)
        if blind:
            warn(
                f"One row or group alone decides a parameter of {self.name!r}, so nothing tells "
                "its variance, and its interval is too narrow. Merge it with others, or pass a "
                "rb.Regularizer of your own.",
                ModelWarning,
            )
        (d, count), axes = jacobian.shape, root.axes
        scatter = form.scatter(conditions.rows(root.x) @ mix) @ np.linalg.pinv(jacobian).T
        spread = axes @ np.linalg.qr(scatter, mode="r").T
        densities = self.hints.log_densities
        if count < len(root.x) and densities is None:  # scores keep the axes that move them
            jacobian, axes = np.empty((d, 0)), np.empty((0, 0))
        scalars = map(np.array, (self._prior_log_odds, count / d, 1.0))
        numbers = Numbers(variance, mix, axes, jacobian, np.linalg.pinv(jacobian), *scalars)
        self.shared = shared = shared or Numbers(*map(tensors.renewable, numbers))
        if jacobian.shape != shared.jacobian.type.shape:
            raise ValueError(
                f"After pm.set_data, the conditions of {self.name!r} determine other parameters "
                "than before. Build the model again."
            )
        for variable, value in zip(shared, numbers, strict=True):
            variable.set_value(value)
        if densities is not None:
            self._fence(fence.log_likelihood(densities, self._row_odds), root.x, spread)
        if densities is not None and fence.is_hierarchical(densities, self.theta):
            shared.matters.set_value(np.array(0.0))
        else:
            self.factor = jeffreys.log_factor(
                self.g, self.log_odds, self.theta, shared, form, index
            )
            if len(conditions.kept) >= _CHEAP_ROWS and axes.size and self._is_flat(root.x, spread):
                shared.matters.set_value(np.array(0.0))
        shared.variance.tag.data = _state(self.g, self.log_odds, form)
        shared.variance.tag.root = self.theta.point(root.x) if root.met else {}

    def _fence(self, total: TensorVariable, x: np.ndarray, spread: np.ndarray) -> None:
        tag, height = self.shared.variance.tag, fence.floor(total, self.theta, x, spread)
        if not hasattr(tag, "floor"):
            tag.floor = tensors.renewable(height)
            self._add(names.FENCE, fence.log_factor(total, tag.floor))
        tag.floor.set_value(height)

    def _is_flat(self, x: np.ndarray, spread: np.ndarray) -> bool:
        """Follow each parameter both ways, with the others at their conditional means."""
        at, sd = self.theta.function(self.factor), np.linalg.norm(spread, axis=1)
        if not (sd > 0).all() or not np.isfinite(here := at(x)):
            return False
        rays = _REACH * (spread / sd[:, None]) @ spread.T
        limit = _FLAT if self.hints.log_densities is None else _FLAT_IF_FENCED
        return all(abs(at(x + ray) - here) < limit for ray in (*rays, *-rays))

    def add_factor(self) -> None:
        """Give the model Jeffreys' factor if that matters, or else a fence if g can fade."""
        if (matters := self.shared.matters).get_value():
            self._add(names.JEFFREYS, pt.switch(matters, self.factor, 0))
        elif count_bends(self.theta.variables, self.g) and as_product(self.g) is None:
            faded = fence.against_fading(self.g, self._row_odds, self.shared.of_conditions)
            self._add(names.FENCE, pt.switch(matters, 0, faded))

    def _add(self, suffix: str, factor: TensorVariable) -> None:
        if self.model.name_for(name := self.name + suffix) not in self.model.named_vars:
            with self.model:
                pm.Potential(name, tensors.for_compiling(factor))

    @property
    def _row_odds(self) -> TensorVariable | None:
        """The log odds with the share of good rows, so that 0 parts the kept rows from the rest."""
        return None if self.log_odds is None else self.log_odds + self.shared.prior_log_odds

    def regularizer(self, lags: int) -> Regularizer:
        """Return the pseudo-rows, which `refresh` will keep up with the data."""
        variance, name = self.shared.variance, self.model.name_for(self.name)
        order = tuple(rv.name for rv in self.theta.variables)
        variance.tag.pilot = _Pilot(name, self.shared, self.log_odds is not None, self.hints, order)
        choice = carrying(variance, lags=lags)
        choice._for_g = True
        return choice


def _pilots(settings: TensorVariable) -> Iterator[_Pilot]:
    return (x.tag.pilot for x in graph_inputs([settings]) if hasattr(x.tag, "pilot"))


def pilot_mix(settings: TensorVariable) -> np.ndarray | None:
    """Return the mix that whitens a term's g at its pilot fit, or None if it has no pilot."""
    return next((pilot.shared.of_conditions.get_value() for pilot in _pilots(settings)), None)


def pilot_point(settings: TensorVariable) -> Point:
    """Return the value variables at a term's pilot fit, if it has one that meets the conditions."""
    return next((x.tag.root for x in graph_inputs([settings]) if hasattr(x.tag, "pilot")), {})


def _renew(node: Apply, pilot: _Pilot, model: pm.Model) -> None:
    g, s, index, settings = node.inputs
    log_odds = prior_parts(tensors.without_copies(s))[1] if pilot.screened else None
    form = Form(tensors.evaluate(index), tensors.evaluate(settings)[:1])
    if _state(g, log_odds, form) != pilot.shared.variance.tag.data:
        term = Automatic(pilot.name, g, log_odds, model, pilot.hints.within(model), pilot.order)
        term.fit(form, index if len(form.codes) else None, pilot.shared)
        term.add_factor()


def refresh(model: pm.Model) -> None:
    """Fit each pilot again whose data have changed. It reads the graph, so clones work too."""
    renew_screens(model)
    for potential in list(model.potentials):
        for node in {x.owner for x in ancestors([potential], blockers=model.basic_RVs)}:
            if node is not None and isinstance(node.op, GeneralETEL):
                if (recipe := recipe_of(node.inputs[-1])) is not None:
                    renew_pooling(recipe, model)
                for pilot in _pilots(node.inputs[-1]):
                    _renew(node, pilot, model)
