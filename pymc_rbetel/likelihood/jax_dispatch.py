"""Run our Ops under JAX, by calling back into the one solver."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.link.jax.dispatch import jax_funcify

from pymc_rbetel.kernels.solver.entries import require_fit, value_and_gradient
from pymc_rbetel.kernels.solver.loading import ALL_ROWS
from pymc_rbetel.kernels.solver.sums import level_index_size
from pymc_rbetel.kernels.solver.workspace import NO_GROUPS, PLAIN
from pymc_rbetel.likelihood.map_guard import Watch
from pymc_rbetel.likelihood.op import ETEL, is_masked
from pymc_rbetel.likelihood.prepare import TASKS, Prepare, prepare


def _call_back(function: Callable[..., np.ndarray], size: int, dtype: Any, *inputs: Any) -> Any:
    """Return the vector that a NumPy ``function`` makes of ``inputs``.

    JAX may call back from a thread that lacks its 64-bit setting, so numbers travel as bytes.
    """
    inputs, dtype = tuple(map(jnp.asarray, inputs)), jax.dtypes.canonicalize_dtype(dtype)
    kinds = [(x.dtype, x.shape) for x in inputs]

    def on_host(*raw: Any) -> np.ndarray:
        pairs = zip(raw, kinds, strict=True)
        values = [
            np.array(x, order="C").ravel().view(kind).reshape(shape) for x, (kind, shape) in pairs
        ]
        return function(*values).astype(dtype).view(np.uint8).reshape(size, -1)

    raw = [jax.lax.bitcast_convert_type(x, jnp.uint8) for x in inputs]
    shape = jax.ShapeDtypeStruct((size, dtype.itemsize), jnp.uint8)
    result = jax.pure_callback(on_host, shape, *raw, vmap_method="sequential")
    return jax.lax.bitcast_convert_type(result, dtype)


def _packed(g: np.ndarray, s: np.ndarray, index: np.ndarray, settings: np.ndarray) -> np.ndarray:
    require_fit(len(s) > 0, g, s, index, settings)
    value, gradient = value_and_gradient(g, s, index.astype(np.int64), settings.astype(np.float64))
    return np.concatenate([value[None], gradient.ravel()])


def _solve(g: Any, *rest: Any) -> tuple[Any, Any]:
    values = _call_back(_packed, g.size + 1, g.dtype, g, *rest)
    return values[0], values[1:].reshape(g.shape)


@jax.custom_jvp
def _etel(g: Any, s: Any, index: Any, settings: Any) -> tuple[Any, Any]:
    return _solve(g, s, index, settings)


@_etel.defjvp
def _etel_jvp(primals: Any, tangents: Any) -> Any:
    value, gradient = _solve(*primals)
    # The gradient has no derivative here; NaN keeps anyone from using one unawares.
    return (value, gradient), (jnp.sum(gradient * tangents[0]), jnp.full_like(gradient, jnp.nan))


@jax_funcify.register(ETEL)
def _funcify(op: ETEL, node: Any, **kwargs: Any) -> Callable[..., Any]:
    def etel(
        g: Any, s: Any = ALL_ROWS, index: Any = NO_GROUPS, settings: Any = PLAIN
    ) -> tuple[Any, Any]:
        # Only lengths are known here. What depends on the levels is checked in the call back.
        rest = () if len(index) == level_index_size(len(g)) else (np.zeros(len(index)), settings)
        require_fit(is_masked(node), g, s, *rest)
        return _etel(jnp.asarray(g), s, index, settings)

    return etel


@jax_funcify.register(Prepare)
def _funcify_prepare(op: Prepare, **kwargs: Any) -> Callable[..., Any]:
    def prepared(data: Any) -> Any:
        _, dtype, length = TASKS[op.task]
        return _call_back(functools.partial(prepare, op.task), length(len(data)), dtype, data)

    return prepared


@jax_funcify.register(Watch)
def _funcify_watch(op: Watch, **kwargs: Any) -> Callable[..., Any]:
    return lambda log_ratio: log_ratio  # JAX calls back from threads that show no optimiser
