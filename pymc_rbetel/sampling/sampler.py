"""`sample`, and the `Sampler` that repeats it without compiling again."""

import inspect
import warnings
from typing import Any

import pymc as pm
from pymc.util import get_random_generator

from pymc_rbetel import compat
from pymc_rbetel.compat import Results
from pymc_rbetel.inputs import tensors
from pymc_rbetel.sampling import checks
from pymc_rbetel.sampling.recording import Recorder, ReusableTrace
from pymc_rbetel.sampling.steps import Steps
from pymc_rbetel.start.find import Starter, Starts, default_chains
from pymc_rbetel.terms.structure import Structure

_SAMPLE_ARGUMENTS = set(inspect.signature(pm.sample).parameters)


def _for_steps(arguments: dict[str, Any]) -> list[str]:
    """Return the names of the arguments that shape the step methods."""
    compiled = ("step", "backend", "compile_kwargs")
    return [name for name in arguments if name in compiled or name not in _SAMPLE_ARGUMENTS]


class Sampler:
    """Fit one model to many data sets, and compile it only once.

    Change the data with ``pm.set_data`` between calls of `sample`. Each call finds new
    starts and tunes anew, so no fit depends on the one before. A change of shapes makes
    the step methods compile again.

    Parameters
    ----------
    model : Model, optional
        By default the model of the current context. Add nothing to it afterwards.
    **options
        The arguments of ``pm.sample`` that shape the step methods: ``step``,
        ``target_accept``, ``backend``, ``compile_kwargs``, and options by step name such
        as ``nuts={...}`` or ``inclusion={...}``.

    Examples
    --------
    >>> sampler = rb.Sampler(model)
    >>> for seed, y in enumerate(data_sets):
    ...     pm.set_data({"y": y, "log_odds": rb.screen(y)}, model=model)
    ...     idata = sampler.sample(500, random_seed=seed)
    """

    _repeated = True

    def __init__(self, model: pm.Model | None = None, **options: Any) -> None:
        self._model = pm.modelcontext(model)
        if "target_accept" in options:
            options["nuts"] = {**options.get("nuts", {}), "target_accept": options["target_accept"]}
            del options["target_accept"]
        self._options = options
        self._compile_options = compat.compile_options(options)
        self._structure = Structure(self._model)
        self._starter = Starter(self._structure, self._compile_options, self._repeated)
        self._indicators = [value.name for value in self._structure.indicators]
        self._shapes: Any = None
        self._steps: Steps | None = None
        self._traces: dict[Any, ReusableTrace] = {}

    def _prepare(self, starts: Starts) -> Steps:
        point = starts.points[0]
        shapes = [value.shape for value in point.values()]
        changeable = filter(tensors.is_symbolic, self._model.data_vars)
        shapes += [data.get_value(borrow=True).shape for data in changeable]
        if self._steps is None or shapes != self._shapes:
            step_options = {k: v for k, v in self._options.items() if k not in _SAMPLE_ARGUMENTS}
            given = self._options.get("step")
            self._steps = Steps(self._structure, given, step_options, self._compile_options, point)
            self._shapes, self._traces = shapes, {}
        return self._steps

    def _names_without_indicators(self, var_names: Any) -> list[str]:
        if var_names is None:
            var_names = [variable.name for variable in self._model.unobserved_RVs]
        return [name for name in var_names if name not in self._indicators]

    def _trace(self, var_names: Any, starts: Starts) -> ReusableTrace:
        key = None if var_names is None else tuple(var_names)
        if key not in self._traces:
            variables = None
            if key is not None:
                chosen = [rv for rv in self._model.unobserved_RVs if rv.name in key]
                variables = self._model.replace_rvs_by_values(chosen)
            self._traces[key] = ReusableTrace(
                model=self._model, vars=variables, test_point=starts.points[0]
            )
        return self._traces[key]

    def _refuse_external(self, sampler: str) -> None:
        if self._indicators:
            raise ValueError(
                f"nuts_sampler={sampler!r} cannot sample the discrete indicators "
                f"{self._indicators}. Leave nuts_sampler out: rb.sample() then uses PyMC's NUTS "
                "with InclusionStep. nutpie and NumPyro work for BETEL."
            )

    def sample(self, draws: int = 1000, *, store_inclusion: bool = True, **kwargs: Any) -> Results:
        """Sample the model with its present data. See `sample` for the arguments."""
        if misplaced := _for_steps(kwargs):
            raise ValueError(f"Pass {misplaced} to rb.Sampler(), not to its sample().")
        model = self._model
        external = kwargs.get("nuts_sampler") not in (None, "pymc")
        if external:
            self._refuse_external(kwargs["nuts_sampler"])
        as_idata = kwargs.get("return_inferencedata", True)
        if not store_inclusion and self._indicators:
            if not as_idata:
                raise ValueError("store_inclusion=False needs return_inferencedata=True.")
            kwargs["var_names"] = self._names_without_indicators(kwargs.get("var_names"))
            if not kwargs["var_names"]:
                raise ValueError("Without s there is nothing to store. Use store_inclusion=True.")
        if kwargs.get("chains") is None:
            kwargs["chains"] = default_chains(kwargs.get("cores"))
        rng = get_random_generator(kwargs.get("random_seed"), copy=False)
        kwargs["random_seed"] = int(rng.integers(2**30))
        starts = self._starter.find(kwargs["chains"], rng, kwargs.pop("initvals", None))
        if external:
            return compat.sample_external(draws, model, starts.initvals, self._options | kwargs)
        if kwargs.get("init", "auto") != "auto":
            if not self._indicators:
                return pm.sample(
                    draws, model=model, initvals=starts.initvals, **self._options, **kwargs
                )
            warnings.warn("init= has no effect on a model with indicators.", stacklevel=3)

        steps = self._prepare(starts)
        tune = 1000 if kwargs.get("tune") is None else kwargs["tune"]
        if kwargs.get("trace") is None:
            kwargs["trace"] = self._trace(kwargs.get("var_names"), starts)
        check = kwargs.pop("compute_convergence_checks", True)
        recorder = Recorder(self._indicators, draws, kwargs.pop("callback", None))
        for step in steps.inclusion_steps:
            step.warn_when_stuck = not as_idata  # the checks below tell it once, in this process
        try:
            result = pm.sample(
                draws,
                model=model,
                step=steps.fresh(starts, tune),
                initvals=starts.initvals,
                callback=recorder,
                compute_convergence_checks=check and not as_idata,
                compile_kwargs=self._compile_options,
                **kwargs,
            )
        finally:
            for step in steps.inclusion_steps:
                step.warn_when_stuck = True
        if as_idata:
            _keep_last_log_density(result)
            recorder.attach(result, model)
            checks.check_indicators(result, starts.log_odds)
            if check and not kwargs.get("quiet"):
                checks.run_pymc_checks(result, model, self._indicators)
        return result


class _SingleUse(Sampler):
    _repeated = False


def _keep_last_log_density(idata: Results) -> None:
    """With several HMC steps PyMC gives ``lp`` a column for each, and fills only the last."""
    for name in ("sample_stats", "warmup_sample_stats"):
        stats = compat.get_group(idata, name)
        if stats is not None and "lp" in stats and stats["lp"].ndim == 3:
            extra = stats["lp"].dims[-1]
            stats["lp"] = stats["lp"].isel({extra: -1}, drop=True)
            compat.set_group(idata, name, stats)


def sample(draws: int = 1000, *, store_inclusion: bool = True, **kwargs: Any) -> Results:
    """Run ``pm.sample`` from feasible starts, and check the indicators afterwards.

    Beyond the starts of `find_start`, it gives NUTS a dense mass matrix from the curvature
    there, orders the steps so that ``sample_stats.lp`` is the log density, records each
    row's inclusion probability, and judges convergence by K in place of each indicator.

    Parameters
    ----------
    draws : int, default 1000
        Draws to keep from each chain.
    store_inclusion : bool, default True
        With False the draws of s, one byte for each row and draw, are left out. Each row's
        probability, and K for each draw, are kept either way.
    **kwargs
        The arguments of ``pm.sample``. Variables in ``initvals`` start exactly there, and
        the rest are found.

    Returns
    -------
    DataTree or InferenceData
        The result of ``pm.sample``, with a group ``inclusion`` if there are indicators.

    Warns
    -----
    UserWarning
        If the indicators are stuck, or the conditions force a rejected row to stay.
    """
    model = kwargs.pop("model", None)
    sampler = _SingleUse(model, **{name: kwargs.pop(name) for name in _for_steps(kwargs)})
    return sampler.sample(draws, store_inclusion=store_inclusion, **kwargs)
