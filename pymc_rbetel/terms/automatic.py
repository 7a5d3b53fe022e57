"""``regularize="auto"``: the jackknife's pseudo-rows and Jeffreys' factor, for any smooth g."""

import zlib
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.distributions.inclusion import prior_parts
from pymc_rbetel.estimation.conditions import find_root, hidden_variance, whitener
from pymc_rbetel.estimation.jackknife import kept_by
from pymc_rbetel.exceptions import ModelWarning, warn
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.parameters import Parameters
from pymc_rbetel.graphs.questions import count_bends, has_jumps
from pymc_rbetel.kernels.solver.sums import Form
from pymc_rbetel.likelihood.op import GeneralETEL
from pymc_rbetel.likelihood.regularizer import Regularizer, carrying
from pymc_rbetel.terms import jeffreys
from pymc_rbetel.terms.staleness import checksums

_OWN = "Pass a rb.Regularizer of your own, or none."


class _Numbers(NamedTuple):
    """What the pilot gives, as arrays or tensors. The mixes keep matrices near the identity."""

    variance: Any  # τΣ
    of_conditions: Any
    of_parameters: Any
    jacobian: Any  # in those units, and constant if g is affine
    share: Any  # of the conditions that the parameters can meet


class _Pilot(NamedTuple):
    """How `refresh` finds a term's numbers again. It lives in the tag of their variance."""

    shared: _Numbers
    screened: bool


def _state(g: TensorVariable, log_odds: TensorVariable | None, form: Form) -> tuple:
    odds = None if log_odds is None else checksums(log_odds, None)
    return checksums(g, None), odds, zlib.crc32(form.index.tobytes())


class Automatic:
    """The pilot fit of one term, and what follows from it."""

    def __init__(
        self, name: str, g: TensorVariable, log_odds: TensorVariable | None, model: pm.Model
    ) -> None:
        self.name, self.g, self.log_odds = name, g, log_odds
        self.theta = theta = Parameters(g, model)
        if not theta.variables or any("float" not in rv.dtype for rv in theta.variables):
            raise ValueError(
                f"regularize='auto' needs the g of {name!r} to depend on continuous parameters, "
                f"and on no discrete ones. {_OWN}"
            )
        if log_odds is not None and not tensors.is_data(log_odds):
            raise ValueError(f"regularize='auto' needs log_odds to be data, not random. {_OWN}")
        self.smooth = not has_jumps(theta.variables, g)

    def _jacobian(self, d: int) -> TensorVariable:
        total = jeffreys.weighted(self.g, self.log_odds).sum(axis=0)
        return self.theta.jacobian([total[k] for k in range(d)])

    def numbers(self, form: Form) -> _Numbers:
        """Fit the pilot to the present data."""
        g_at, initial = self.theta.function(self.g), self.theta.initial
        (n, d), p = g_at(initial).shape, len(initial)
        log_odds = 0.0 if self.log_odds is None else tensors.evaluate(self.log_odds)
        kept = kept_by(np.broadcast_to(log_odds, n))
        if (root := find_root(g_at, kept, initial)) is None or not root.axes.size:
            raise ValueError(
                f"regularize='auto' found no estimate for {self.name!r}: around the priors' "
                f"centre, g is not finite or does not move. Give the parameters an initval. {_OWN}"
            )
        if not root.met:
            warn(
                f"regularize='auto' found no parameters that meet the conditions of "
                f"{self.name!r}, so the intervals may be too wide. Give the parameters an initval "
                "near the estimate, or drop a condition that the data contradict.",
                ModelWarning,
            )
        mix, rank = whitener(g_at(root.x)[kept]), root.axes.shape[1]
        jacobian, axes = np.empty((d, 0)), np.empty((0, 0))
        if rank == p:
            jacobian = mix.T @ self.theta.function(self._jacobian(d))(root.x)
            jacobian = jacobian @ (axes := whitener(jacobian))
        return _Numbers(
            hidden_variance(g_at, kept, root, form), mix, axes, jacobian, np.array(rank / d)
        )

    def regularizer(self, form: Form) -> Regularizer:
        """Fit the pilot, and return the pseudo-rows."""
        self.shared = _Numbers(*map(tensors.renewable, self.numbers(form)))
        variance = self.shared.variance
        variance.tag.pilot = _Pilot(self.shared, self.log_odds is not None)
        variance.tag.data = _state(self.g, self.log_odds, form)
        choice = carrying(variance)
        choice._for_g = True
        return choice

    def log_factor(self, index: TensorVariable | None, lags: int) -> TensorVariable:
        """Return the log of Jeffreys' factor, once `regularizer` has fitted the pilot."""
        variance, mix, axes, jacobian, share = self.shared
        d, p = jacobian.type.shape
        sums = jeffreys.summed(jeffreys.weighted(self.g, self.log_odds) @ mix, index, lags)
        if p and count_bends(self.theta.variables, self.g):
            jacobian = mix.T @ self._jacobian(d) @ axes
        elif p in (0, d):  # J is not of full rank, or its determinant is a constant
            jacobian = None
        return jeffreys.log_factor(sums.T @ sums + mix.T @ variance @ mix, jacobian, share)


def _marked(settings: TensorVariable) -> list[TensorVariable]:
    return [source for source in graph_inputs([settings]) if hasattr(source.tag, "pilot")]


def pilot_mix(settings: TensorVariable) -> np.ndarray | None:
    """Return the mix that whitens a term's g at its pilot fit, or None if it has no pilot."""
    return next((x.tag.pilot.shared.of_conditions.get_value() for x in _marked(settings)), None)


def _renew(name: str, node: Apply, variance: TensorVariable, model: pm.Model) -> None:
    (g, s, index, settings), (shared, screened) = node.inputs, variance.tag.pilot
    log_odds = prior_parts(tensors.without_copies(s))[1] if screened else None
    form = Form(tensors.evaluate(index), tensors.evaluate(settings)[:1])
    if (state := _state(g, log_odds, form)) == variance.tag.data:
        return
    numbers = Automatic(name, g, log_odds, model).numbers(form)
    if numbers.jacobian.shape != shared.jacobian.type.shape:
        raise ValueError(
            f"After pm.set_data, the conditions of {name!r} determine other parameters than "
            "before. Build the model again."
        )
    for variable, value in zip(shared, numbers, strict=True):
        variable.set_value(value)
    variance.tag.data = state


def refresh(model: pm.Model) -> None:
    """Fit each pilot again whose data have changed. It reads the graph, so clones work too."""
    for potential in model.potentials:
        for node in {x.owner for x in ancestors([potential], blockers=model.basic_RVs)}:
            if node is not None and isinstance(node.op, GeneralETEL):
                for variance in _marked(node.inputs[-1]):
                    _renew(potential.name, node, variance, model)
