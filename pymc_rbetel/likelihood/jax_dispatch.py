"""Run the ETEL Op under JAX, by calling back into the one solver."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.link.jax.dispatch import jax_funcify

from pymc_rbetel.kernels.solver.entries import value_and_gradient
from pymc_rbetel.likelihood.map_guard import Watch
from pymc_rbetel.likelihood.op import ETEL, LENGTH_MISMATCH


def _on_host(g: Any, s: Any) -> np.ndarray:
    # JAX may call back from a thread that lacks its 64-bit setting, so doubles travel as
    # pairs of 32-bit words.
    words = np.ascontiguousarray(g)
    kind = np.float64 if words.ndim == 3 else np.float32
    moments = words.view(kind).reshape(words.shape[:2]).astype(np.float64)
    value, gradient = value_and_gradient(moments, np.asarray(s))
    packed = np.concatenate([value[None], gradient.ravel()]).astype(kind)
    return packed.view(np.uint32).reshape(-1, *words.shape[2:])


def _solve(g: Any, s: Any) -> tuple[Any, Any]:
    words = jax.lax.bitcast_convert_type(g, jnp.uint32)
    shape = jax.ShapeDtypeStruct((g.size + 1, *words.shape[2:]), jnp.uint32)
    packed = jax.pure_callback(_on_host, shape, words, s, vmap_method="sequential")
    values = jax.lax.bitcast_convert_type(packed, g.dtype)
    return values[0], values[1:].reshape(g.shape)


@jax.custom_jvp
def _etel(g: Any, s: Any) -> tuple[Any, Any]:
    return _solve(g, s)


@_etel.defjvp
def _etel_jvp(primals: Any, tangents: Any) -> Any:
    value, gradient = _solve(*primals)
    # The gradient has no derivative here; NaN keeps anyone from using one unawares.
    return (value, gradient), (jnp.sum(gradient * tangents[0]), jnp.full_like(gradient, jnp.nan))


@jax_funcify.register(ETEL)
def _funcify(op: ETEL, **kwargs: Any) -> Callable[..., Any]:
    def etel(g: Any, s: Any = None) -> tuple[Any, Any]:
        if s is not None and len(s) != len(g):
            raise ValueError(LENGTH_MISMATCH)
        return _etel(jnp.asarray(g), jnp.zeros(0, jnp.int8) if s is None else s)

    return etel


@jax_funcify.register(Watch)
def _funcify_watch(op: Watch, **kwargs: Any) -> Callable[..., Any]:
    return lambda log_ratio: log_ratio  # JAX calls back from threads that show no optimiser
