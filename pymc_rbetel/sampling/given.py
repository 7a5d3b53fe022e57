"""The step methods that the user built."""

import copy
from typing import Any

import pymc as pm
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods.compound import BlockedStep, CompoundStep, flatten_steps

from pymc_rbetel.distributions.guards import cannot_move
from pymc_rbetel.exceptions import UsageWarning, warn


def _usable(step: BlockedStep, model: pm.Model, indicators: list[str]) -> bool:
    """Tell whether to keep a step. One that cannot move its indicators gives them up."""
    names = [value.name for value in step.vars]
    stuck = cannot_move(step, step.vars, model)
    if isinstance(step, pm.Slice):
        stuck = [name for name in names if name in indicators]
    if not stuck:
        return True
    kind = type(step).__name__
    problem = f"pm.{kind} cannot move the indicators {stuck}"
    remedy = f"Leave them out of its variables, as in pm.{kind}([theta])."
    if stuck != names:
        raise ValueError(f"{problem}. {remedy}")
    warn(f"{problem}, so they get their own step instead. {remedy}", UsageWarning)
    return False


class GivenSteps:
    """The user's steps, and their state before any fit."""

    def __init__(self, given: Any, model: pm.Model, indicators: list[str]) -> None:
        parts = [] if given is None else given if isinstance(given, list | tuple) else [given]
        if not all(isinstance(part, BlockedStep | CompoundStep) for part in parts):
            assign_step_methods(model, given)  # raises PyMC's own explanation
        steps = [step for part in parts for step in flatten_steps(part)]
        self.steps = [step for step in steps if _usable(step, model, indicators)]
        self._states = copy.deepcopy([step.sampling_state for step in self.steps])

    def reset(self) -> None:
        """Forget all tuning."""
        for step, state in zip(self.steps, copy.deepcopy(self._states), strict=True):
            step.sampling_state = state

    def rebuild(self) -> None:
        """Build the steps again from their arguments, for the model as it is now."""
        self.reset()
        for k, step in enumerate(self.steps):
            arguments, options = step.__getnewargs_ex__()
            stale = ("initial_point", "logp_dlogp_func")
            options = {name: value for name, value in options.items() if name not in stale}
            with options["model"]:
                self.steps[k] = type(step)(*arguments, **options)
        self._states = copy.deepcopy([step.sampling_state for step in self.steps])
