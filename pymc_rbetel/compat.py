"""Every difference between PyMC 5 and 6, and what either may lack."""

import contextlib
import inspect
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import pymc as pm
import xarray as xr
from pytensor.graph.op import Op

if TYPE_CHECKING:
    from arviz import InferenceData

PYMC_5 = pm.__version__.startswith("5.")

# What `pm.sample` returns.
Results: TypeAlias = "xr.DataTree | InferenceData"


class PortableOp(Op):
    """An Op that defines `pullback` and `output_shapes`, under either version's names."""

    def output_shapes(self, input_shapes: Sequence[Any]) -> list[Any]:
        """Return the outputs' shapes."""
        raise NotImplementedError

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """Return the outputs' shapes. Version 5 passes one more leading argument."""
        return self.output_shapes(arguments[-1])

    if PYMC_5:

        def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> Any:
            """Return `pullback`, which version 5 would ignore."""
            return self.pullback(inputs, outputs, output_grads)


def if_numba_back_end() -> contextlib.suppress:
    """Skip a block that needs PyTensor's Numba back end, if that cannot be imported.

    It makes a directory in the home and uses Numba's internals, and ``import pymc`` does neither.
    Whoever does compile with it gets PyTensor's own error.
    """
    return contextlib.suppress(OSError, ImportError, AttributeError, TypeError)


def numba_njit(function: Callable[..., Any]) -> Any:
    """Compile a function as PyTensor's Numba back end does, and import that only now."""
    from pytensor.link.numba.dispatch import basic

    return basic.numba_njit(function)


def register_numba_draw(op_type: type) -> Callable[[Callable[..., Any]], Any]:
    """Return the decorator that tells the Numba back end how to draw a random variable."""
    with if_numba_back_end():
        from pytensor.link.numba.dispatch.random import numba_core_rv_funcify

        return numba_core_rv_funcify.register(op_type)
    return lambda function: function


def cpu_count() -> int:
    """Return PyMC's guess at the number of cores, which takes half of them for hardware threads."""
    return getattr(pm.sampling.parallel, "_cpu_count", lambda: (os.cpu_count() or 2) // 2)()


def get_group(idata: Results, name: str) -> xr.Dataset | None:
    """Return a group of an InferenceData or a DataTree."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    return getattr(idata, name, None)


def set_group(idata: Results, name: str, group: xr.Dataset) -> None:
    """Add or replace a group."""
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(group)
    elif name in idata.groups():
        setattr(idata, name, group)
    else:
        idata.add_groups({name: group})


def from_groups(**groups: xr.Dataset) -> Results:
    """Return the kind of result that `pm.sample` does."""
    if PYMC_5:
        import arviz

        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def compile_options(options: dict[str, Any]) -> dict[str, Any]:
    """Return the ``compile_kwargs`` that `pm.sample` would derive from its arguments."""
    if PYMC_5:
        return dict(options.get("compile_kwargs") or {})
    from pymc.sampling.mcmc import resolve_backend_compile_kwargs

    return resolve_backend_compile_kwargs(options.get("backend"), options.get("compile_kwargs"))


def ignored_by(sampler: str) -> list[str]:
    """Return the arguments of `pm.sample` that an external sampler would ignore silently."""
    names = ["mp_ctx", "keep_warning_stat"] + ["discard_tuned_samples"] * (sampler != "nutpie")
    if PYMC_5:
        names += ["step", "init", "trace", "callback", "return_inferencedata", "compile_kwargs"]
        names += ["idata_kwargs"] * (sampler == "nutpie")
    return names


def sample_external(
    draws: int,
    model: pm.Model,
    starts: list[dict[str, Any]],
    nuts: dict[str, Any],
    options: dict[str, Any],
) -> Results:
    """Run an external NUTS sampler from ``starts``, without the jitter that can leave the hull."""
    if options["nuts_sampler"] != "nutpie":
        options["nuts"] = nuts = {"jitter": False, **nuts}
        if PYMC_5:
            from pymc.sampling.jax import sample_jax_nuts

            options["nuts"] = {"target_accept": nuts.pop("target_accept", 0.8)}
            inner = set(nuts) - set(inspect.signature(sample_jax_nuts).parameters)
            kernel = {name: nuts.pop(name) for name in inner} | nuts.get("nuts_kwargs", {})
            options["nuts_sampler_kwargs"] = nuts | {"nuts_kwargs": kernel}
        return pm.sample(draws, model=model, initvals=starts, **options)
    # nutpie takes one rule for all chains, so each chain draws one of the starts.
    pick = pm.DiscreteUniform.dist(0, len(starts) - 1)
    rule = {name: pm.math.stack([start[name] for start in starts])[pick] for name in starts[0]}
    placing = {"initial_points": rule, "jitter_rvs": set()}
    if not PYMC_5:
        options["compile_kwargs"] = {**placing, **(options.get("compile_kwargs") or {})}
        return pm.sample(draws, model=model, nuts=nuts, **options)
    # Version 5 hands nutpie neither starts nor the choice of jitter.
    import nutpie

    backends = {key: nuts.pop(key) for key in ("backend", "gradient_backend") if key in nuts}
    if "max_treedepth" in nuts:
        nuts["maxdepth"] = nuts.pop("max_treedepth")
    compiled = nutpie.compile_pymc_model(
        model, var_names=options.get("var_names"), **placing, **backends
    )
    return nutpie.sample(
        compiled,
        draws=draws,
        tune=options.get("tune", 1000),
        chains=options["chains"],
        cores=options.get("cores"),
        seed=options["random_seed"],
        save_warmup=not options.get("discard_tuned_samples", True),
        progress_bar=bool(options.get("progressbar", True)) and not options.get("quiet"),
        **nuts,
    )
