"""Build a model's step methods once, and order them so that ``lp`` comes out right."""

import copy
import warnings
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import BlockedStep, flatten_steps
from pymc.step_methods.hmc.base_hmc import BaseHMC
from pytensor.graph.basic import Variable

from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.graphs.questions import total
from pymc_rbetel.sampling import arguments
from pymc_rbetel.sampling.arguments import Arguments
from pymc_rbetel.sampling.metric import (
    MOST_DIMENSIONS,
    AdaptiveMetric,
    initial_factor,
    pymc_metric,
    split_metric,
)
from pymc_rbetel.start.find import Starts
from pymc_rbetel.start.space import Coordinates
from pymc_rbetel.terms.staleness import STALE
from pymc_rbetel.terms.structure import Structure

_OWN_METRIC = {"potential", "scaling"}


class LogDensity(BlockedStep):
    """A last step that moves nothing, and reports the log density where no other does."""

    name = "log_density"
    stats_dtypes_shapes: dict[str, Any] = {"model_logp": (np.float64, [])}  # noqa: RUF012

    def __init__(self, vars: Any, *, function: Any, **unused: Any) -> None:
        self.vars: list[Any] = []
        self.function = function
        self.rng = np.random.default_rng(0)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Report the log density."""
        return point, [{"model_logp": float(self.function(point)[0])}]


class _Claim(BlockedStep):
    """Keeps PyMC from assigning a step to variables that get one of ours for each fit."""

    def __init__(self, vars: Any, **unused: Any) -> None:
        self.vars = vars

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Do nothing."""
        return point, []


class Steps:
    """The compiled step methods for one model and one set of shapes.

    They leave the ``reserved`` variables to the independence step.
    """

    def __init__(
        self,
        structure: Structure,
        given: list[BlockedStep],
        reserved: list[Variable],
        step_options: Arguments,
        compile_options: Arguments,
        point: Point,
    ) -> None:
        self.model = model = structure.model
        claims = [_Claim(reserved, model=model)] if reserved else []
        _, selected = assign_step_methods(model, [*given, *claims])
        self.nuts_vars = selected.pop(pm.NUTS, [])
        self.nuts_options = step_options.pop("nuts", {}) if self.nuts_vars else {}
        if self.nuts_vars and not (given or claims or selected):
            # As in pm.sample, a lone NUTS takes its options at the top level too.
            self.nuts_options, step_options = (
                arguments.merge_nuts(self.nuts_options, step_options),
                {},
            )
        if reserved and step_options.pop("nuts", None):
            arguments.warn("Options for NUTS have no effect, as it does not run. Leave them out.")
        taken = {kind.name for kind in selected}
        arguments.warn_unknown(sorted(set(step_options) - taken), taken)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", STALE)  # each fit checks that itself
            built = instantiate_steppers(
                model,
                list(given),
                selected,
                step_kwargs=step_options,
                initial_point=point,
                compile_kwargs=compile_options,
            )
        built = built if isinstance(built, list) else [built]
        # PyMC keeps the log density of the last step only, and only HMC reports one.
        self.steps = [step for group in built for step in flatten_steps(group)]
        self.steps.sort(key=lambda step: isinstance(step, BaseHMC))
        self.ends_with_hmc = bool(self.nuts_vars) or any(
            isinstance(step, BaseHMC) for step in self.steps
        )
        if self.nuts_vars:
            self.gradient = model.logp_dlogp_function(
                self.nuts_vars, ravel_inputs=True, initial_point=point, **compile_options
            )
            self.gradient.trust_input = True
            # Numba compiles at the first call, which each chain's process would otherwise make.
            self.gradient.set_extra_values(point)
            self.gradient(DictToArrayBijection.map({x.name: point[x.name] for x in self.nuts_vars}))
        elif not (self.ends_with_hmc or reserved):
            log_density = total([factor for _, factor in structure.factors])
            function = structure.compile([log_density], **compile_options)
            self.steps.append(LogDensity(model.value_vars, function=function, model=model))
        self.states = copy.deepcopy([step.sampling_state for step in self.steps])

    def fresh(self, starts: Starts, tune: int, init: str, nuts: Arguments) -> list[BlockedStep]:
        """Return the steps as they were before any run, with a NUTS that suits ``starts``."""
        for step, state in zip(self.steps, copy.deepcopy(self.states), strict=True):
            step.sampling_state = state
        if not self.nuts_vars:
            arguments.warn_unknown(["nuts_sampler_kwargs"] if nuts else [])
            return list(self.steps)
        options = arguments.known_to_nuts(arguments.merge_nuts(self.nuts_options, nuts))
        layout = Coordinates([value.name for value in self.nuts_vars], starts.points[0])
        if _OWN_METRIC & set(options):
            if init != "auto":
                arguments.warn("init= has no effect beside a mass matrix of your own. Drop one.")
        elif init != "auto":
            options["potential"] = pymc_metric(init, layout, starts, tune)
        elif starts.effects:
            options["potential"] = split_metric(layout, starts, tune)
        elif layout.size <= MOST_DIMENSIONS:
            options["potential"] = AdaptiveMetric(initial_factor(layout, starts.spreads), tune)
        step = pm.NUTS(
            self.nuts_vars,
            model=self.model,
            logp_dlogp_func=self.gradient,
            initial_point=starts.points[0],
            **options,
        )
        return [*self.steps, step]
