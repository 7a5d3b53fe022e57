"""Choose the step for θ in each fit, and put all the steps together."""

from typing import Any

import numpy as np
from pymc.step_methods.compound import BlockedStep
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.inputs import vocabulary
from pymc_rbetel.kernels.solver.failure import exploring
from pymc_rbetel.sampling import arguments, pilot
from pymc_rbetel.sampling.arguments import Arguments
from pymc_rbetel.sampling.steps import Steps
from pymc_rbetel.start.find import Starts
from pymc_rbetel.start.space import Space
from pymc_rbetel.steps.density import ThetaDensity
from pymc_rbetel.steps.inclusion import InclusionStep
from pymc_rbetel.steps.independence import IndependenceStep
from pymc_rbetel.steps.share import ShareStep, indicators_of

THETA_STEPS = ("auto", "independence", "nuts")


class Choice:
    """The steps for one model and one set of shapes, each built when it is first wanted."""

    def __init__(
        self,
        space: Space,
        given: list[BlockedStep],
        step_options: Arguments,
        compile_options: Arguments,
    ) -> None:
        self.space, self.structure, self.given = space, space.structure, given
        self.step_options, self.compile_options = step_options, compile_options
        structure, taken = self.structure, {value for step in given for value in step.vars}
        self.theta = [] if taken.intersection(structure.parameters) else structure.parameters
        left = [x for x in structure.model.continuous_value_vars if x not in {*taken, *self.theta}]
        self.shares = [value for value in left if indicators_of(structure, value)]
        # Anything else that is continuous, such as a hierarchical prior, needs NUTS anyway.
        self._simple = left == self.shares and set(step_options) <= (
            {"inclusion"} if structure.indicators else set()
        )
        self.density = ThetaDensity(structure, compile_options)
        self._built: dict[bool, Steps] = {}
        self.survey: pilot.Survey | None = None

    def look_around(self, starts: Starts, rng: np.random.Generator, wanted: str) -> bool:
        """Survey the posterior. Tell whether θ gets the independence step in place of NUTS."""
        if wanted not in THETA_STEPS:
            raise ValueError(f"Unknown theta_step {wanted!r}. Choose from {THETA_STEPS}.")
        needed = wanted == "independence" or (wanted == "auto" and self.space.jumps)
        possible = bool(self.theta) and (needed or (wanted == "auto" and self._simple))
        if not self.space.pooled:
            with exploring():
                self.survey = pilot.survey(self.density, self.space, starts, rng, possible)
        if wanted == "independence" and not (possible and self.survey):
            arguments.warn(
                "theta_step='independence' has no effect. It needs at most "
                f"{pilot.MOST_DIMENSIONS} {vocabulary.current().parameter}s in the likelihood, "
                "none of them with a step of your own."
            )
        return possible and self.survey is not None and (needed or self.survey.pays)

    def _drawn(self, independent: bool) -> list[TensorVariable]:
        """Return the shares that are drawn exactly, and not by NUTS."""
        return self.shares if independent or self.space.pooled else []

    def built(self, independent: bool, starts: Starts) -> Steps:
        """Return the compiled steps."""
        if independent not in self._built:
            reserved = [*self.theta * independent, *self._drawn(independent)]
            options, point = dict(self.step_options), starts.points[0]
            self._built[independent] = Steps(
                self.structure, self.given, reserved, options, self.compile_options, point
            )
        return self._built[independent]

    def fresh(self, independent: bool, starts: Starts, *nuts: Any) -> list[BlockedStep]:
        """Return all steps for one fit, in their order. See `Steps.fresh` for ``nuts``."""
        built, model = self.built(independent, starts), self.structure.model
        steps = built.fresh(starts, *nuts)
        survey = self.survey
        ours = [
            ShareStep([v], structure=self.structure, model=model) for v in self._drawn(independent)
        ]
        if survey is None:
            return [*steps[:-1], *ours, *steps[-1:]]
        if not self.theta or not (independent or survey.tails.share > 0.002):
            return steps
        for step in steps:
            if isinstance(step, InclusionStep):
                step.share_tracker(self.density.tracker)
        last = independent and not built.ends_with_hmc
        options = {"density": self.density, "plan": survey.plan, "model": model}
        ours.append(IndependenceStep(self.theta, beside_nuts=not independent, last=last, **options))
        return [*steps, *ours] if last else [*steps[:-1], *ours, steps[-1]]
