"""`sample`, and the `Sampler` that repeats it without compiling again."""

from typing import Any, cast

import pymc as pm
from pymc.util import get_random_generator

from pymc_rbetel import compat
from pymc_rbetel.compat import Results
from pymc_rbetel.diagnostics import chains, checklist, convergence
from pymc_rbetel.diagnostics.finished import Finished
from pymc_rbetel.graphs import tensors
from pymc_rbetel.inputs import memory, vocabulary
from pymc_rbetel.kernels.solver.failure import relaying
from pymc_rbetel.results.points import stored_chains
from pymc_rbetel.sampling import arguments, aside, elsewhere
from pymc_rbetel.sampling.arguments import Arguments, Unset
from pymc_rbetel.sampling.choice import Choice
from pymc_rbetel.sampling.given import GivenSteps
from pymc_rbetel.sampling.metric import ADAPTING
from pymc_rbetel.sampling.notice import announcing_compilation
from pymc_rbetel.sampling.recording import Recorder, Traces, keep_attributes
from pymc_rbetel.sampling.statistics import complete_statistics
from pymc_rbetel.start.find import Starter, Starts, default_chains
from pymc_rbetel.steps.inclusion import InclusionStep
from pymc_rbetel.terms.automatic import refresh
from pymc_rbetel.terms.data_checks import check_stale
from pymc_rbetel.terms.structure import contents, structure_of

_DRAWS, _STORE = Unset(1000), cast(bool, Unset(True))


def _shapes(model: pm.Model) -> list[object]:
    data = filter(tensors.is_symbolic, model.data_vars)
    lengths = [x.get_value().item() for x in model.dim_lengths.values() if hasattr(x, "get_value")]
    return [*lengths, *(x.get_value(borrow=True).shape for x in data)]


class Sampler:
    """Fit one model to many data sets, and compile it only once.

    Change the data with ``pm.set_data`` between calls of `sample`. Each call finds new
    starts and tunes anew, so no fit depends on the one before. A change of shapes, or an
    addition to the model, makes the step methods compile again, your own too.

    Parameters
    ----------
    model : Model, optional
        By default the model of the current context.
    **options
        The arguments of `sample`. Those that shape the step methods can only be given
        here: ``step``, ``target_accept``, ``backend``, ``compile_kwargs``, and options by
        step name such as ``nuts={...}``. The others become the defaults of each fit.

    Examples
    --------
    >>> sampler = rb.Sampler(model)
    >>> for seed, y in enumerate(data_sets):
    ...     pm.set_data({"y": y, "log_odds": rb.adaptive_screen(y)}, model=model)
    ...     idata = sampler.sample(500, random_seed=seed)
    """

    _repeated = True

    def __init__(self, model: pm.Model | None = None, **options: Any) -> None:
        self._model = pm.modelcontext(model)
        self._options, self._defaults = arguments.take_for_steps(options), options
        if "target_accept" in self._options:
            accept = {"target_accept": self._options.pop("target_accept")}
            self._options["nuts"] = arguments.merge_nuts(self._options.get("nuts"), accept)
        self._compile_options = compat.compile_options(self._options)
        self._read_model()
        self._given = GivenSteps(self._options.get("step"), self._model, self._indicators)
        self._given_for = self._contents, _shapes(self._model)

    def _read_model(self) -> None:
        self._contents = contents(self._model)
        self._structure = structure_of(self._model)
        self._starter = Starter(self._structure, self._compile_options, self._repeated)
        self._indicators = [value.name for value in self._structure.indicators]
        self._shapes: list[object] = []
        self._choice: Choice | None = None
        self._traces = Traces(self._structure, self._compile_options)

    def _prepare(self, starts: Starts) -> Choice:
        data_shapes = _shapes(self._model)
        shapes = [*data_shapes, *(value.shape for value in starts.points[0].values())]
        if self._choice is None or shapes != self._shapes:
            if self._given_for != (self._contents, data_shapes) or self._choice is not None:
                self._given.rebuild()
                self._given_for = self._contents, data_shapes
            options = arguments.by_step_name(self._options), self._compile_options
            self._choice = Choice(self._starter.space, self._given.steps, *options)
            self._shapes = shapes
        self._given.reset()
        return self._choice

    def sample(
        self,
        draws: int = _DRAWS,
        *,
        store_inclusion: bool = _STORE,
        **kwargs: Any,
    ) -> Results:
        """Sample the model with its present data. See `sample` for the arguments."""
        with vocabulary.speaking(vocabulary.of(self._model)):
            return self._sample(draws, store_inclusion, kwargs)

    def _sample(self, draws: int, store_inclusion: bool, kwargs: Arguments) -> Results:
        if misplaced := list(arguments.take_for_steps(kwargs)):
            raise ValueError(f"Pass {misplaced} to rb.Sampler(), not to its sample().")
        model, kwargs = self._model, self._defaults | kwargs
        if kwargs.pop("model", None) not in (None, model):
            raise ValueError("A Sampler fits its own model. Make a new one for another model.")
        refresh(model)
        if self._contents != contents(model):
            self._read_model()
        usual = kwargs.pop("draws", 1000), kwargs.pop("store_inclusion", True)
        draws = usual[0] if draws is _DRAWS else draws
        store = usual[1] if store_inclusion is _STORE else store_inclusion
        external = kwargs.get("nuts_sampler") not in (None, "pymc")
        if external and self._indicators:
            words = vocabulary.current()
            raise ValueError(
                f"nuts_sampler={kwargs['nuts_sampler']!r} cannot sample the discrete "
                f"{', '.join(map(words.indicators, self._indicators))}. Leave nuts_sampler out, "
                f"or to keep all rows {words.keep_all}."
            )
        stored = arguments.stored_names(model, kwargs, () if store else self._indicators)
        if kwargs.get("chains") is None:
            kwargs["chains"] = default_chains(kwargs.get("cores"))
        rng = get_random_generator(kwargs.get("random_seed"), copy=False)
        kwargs["random_seed"] = int(rng.integers(2**30))
        with announcing_compilation(bool(kwargs.get("quiet"))):
            starts = self._starter.find(kwargs["chains"], rng, arguments.take_initvals(kwargs))
            check_stale(self._structure, starts.points[0])
            choice = self._prepare(starts)
            independent = choice.look_around(starts, rng, arguments.take_theta_step(kwargs))
            if not external:
                choice.built(independent, starts)
        recorder = Recorder(self._indicators, draws, kwargs.get("callback"))
        wants_checks = kwargs.get("compute_convergence_checks", True)
        memory.keep_freed_blocks()
        with relaying():
            if external:
                result = elsewhere.external_nuts(draws, model, starts, self._options, kwargs)
            else:
                result = self._run(draws, choice, independent, starts, stored, recorder, kwargs)
        if not (draws_by_chain := recorder.chains()):
            draws_by_chain = stored_chains(result, self._structure, starts.points[0])
        space = self._starter.space
        if as_idata := kwargs.get("return_inferencedata", True):
            keep_attributes(result, model)
        if not kwargs.get("quiet"):
            aside.announce(result, space, draws_by_chain, recorder.kept())

        def of_chains() -> bool:
            if not as_idata:
                return False
            stuck = chains.check_indicators(result, starts.log_odds)
            rest = recorder.longest_rest if independent else 0
            return chains.check_movement(result, rest, space.jumps) or stuck

        if draws_by_chain:
            plan, tails = (getattr(choice.survey, name, None) for name in ("plan", "tails"))
            fit = Finished(space, draws_by_chain, starts.centres, plan, tails)
            explained = checklist.run(fit, of_chains)
        else:
            explained = of_chains()
        if as_idata and wants_checks and not explained:
            convergence.check(result, model)
        return result

    def _run(
        self,
        draws: int,
        choice: Choice,
        independent: bool,
        starts: Starts,
        stored: tuple[str, ...] | None,
        recorder: Recorder,
        kwargs: Arguments,
    ) -> Results:
        model, built = self._model, choice.built(independent, starts)
        init = str(kwargs.pop("init", "auto")).lower()
        if init != "auto" and (built.steps or independent or not built.nuts_vars):
            arguments.warn("init= has no effect unless NUTS is the only step. Leave it out.")
            init = "auto"
        if init != "auto" and init.removeprefix("jitter+") not in ADAPTING:
            return elsewhere.from_a_fit(draws, model, starts, init, self._options | kwargs)
        if kwargs.get("trace") is None:
            kwargs |= {"trace": self._traces.empty(stored, starts.points[0]), "var_names": None}
        tune = kwargs["tune"] = 1000 if kwargs.get("tune") is None else kwargs["tune"]
        nuts = kwargs.pop("nuts_sampler_kwargs", None) or {}
        steps = choice.fresh(independent, starts, tune, init, nuts)
        as_idata = kwargs.get("return_inferencedata", True)
        check = kwargs.get("compute_convergence_checks", True)
        kwargs |= {"callback": recorder, "compute_convergence_checks": check and not as_idata}
        ours = [step for step in steps if isinstance(step, InclusionStep)]
        for step in ours:
            step.warn_when_stuck = not as_idata  # the checks below tell it once, in this process
        try:
            result = pm.sample(
                draws,
                model=model,
                step=steps,
                initvals=starts.initvals,
                compile_kwargs=self._compile_options,
                **kwargs,
            )
        finally:
            for step in ours:
                step.warn_when_stuck = True
        if as_idata:
            complete_statistics(result)
            recorder.attach(result, model, kwargs.get("idata_kwargs") or {})
            if check and not kwargs.get("quiet"):
                chains.run_pymc_checks(result, model, self._indicators)
        return result


class _SingleUse(Sampler):
    _repeated = False


def sample(draws: int = 1000, *, store_inclusion: bool = True, **kwargs: Any) -> Results:
    """Run ``pm.sample`` from feasible starts, and check the indicators afterwards.

    Beyond the starts of `find_start`, it picks a step for θ and shapes it by the curvature
    there, orders the steps so that ``sample_stats.lp`` is the log density, records each
    row's inclusion probability, and judges convergence by K in place of each indicator. If it sets
    rows aside, the logger ``pymc_rbetel`` says what that did, unless you pass ``quiet=True``.

    Parameters
    ----------
    draws : int, default 1000
        Draws to keep from each chain.
    store_inclusion : bool, default True
        With False the draws of s, one byte for each row and draw, are left out. Each row's
        probability, and K for each draw, are kept either way.
    theta_step : {"auto", "independence", "nuts"}, default "auto"
        The step for the parameters of g. "auto" takes the independence step where a short
        trial shows that it pays, and where g has jumps. It takes NUTS otherwise, and whenever
        you pass an option for NUTS.
    **kwargs
        The arguments of ``pm.sample``. Variables in ``initvals`` start exactly there, and
        the rest are found.

    Returns
    -------
    DataTree or InferenceData
        The result of ``pm.sample``, with a group ``inclusion`` if there are indicators.

    Warns
    -----
    SamplingWarning
        If the indicators are stuck, or the chains missed a mode. If a parameter has an R-hat above
        1.05 or under 50 effective draws, unless ``compute_convergence_checks`` is False.
    ModelWarning
        If a few kept rows decide a parameter, or the indicators cannot find outliers.
        If the posterior is far from where the conditions hold, they are rejected, or rows are few.
        If a regularised one lies off their estimate, or is far wider than their sandwich.
    ScreenWarning
        If the conditions force a rejected row to stay.
    DataWarning
        If ties spoil a quantile, or a part of the model belongs to earlier data.
    """
    model = kwargs.pop("model", None)
    sampler = _SingleUse(model, **arguments.take_for_steps(kwargs))
    return sampler.sample(draws, store_inclusion=store_inclusion, **kwargs)
