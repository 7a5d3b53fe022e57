"""Run our Ops under PyTensor's Numba back end."""

from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload, register_jitable
from pytensor.link.numba.dispatch.basic import (
    numba_funcify,
    numba_njit,
    register_funcify_default_op_cache_key,
)

from pymc_rbetel.kernels.compiling import mode
from pymc_rbetel.kernels.compiling.sources import SOURCES, digest
from pymc_rbetel.kernels.solver.entries import GRADIENT, require_fit, solve_matrix
from pymc_rbetel.kernels.solver.failure import warn_failure
from pymc_rbetel.kernels.solver.loading import ALL_ROWS
from pymc_rbetel.kernels.solver.newton import FAILED, MAX_PASSES
from pymc_rbetel.kernels.solver.workspace import NO_GROUPS, PLAIN
from pymc_rbetel.likelihood.map_guard import Watch
from pymc_rbetel.likelihood.op import ETEL, is_masked
from pymc_rbetel.likelihood.prepare import Prepare, prepare

# PyTensor caches the functions below under this number. The solver is called by name, so
# only its signature and a few constants are part of that cache.
CACHE_KEY = int(SOURCES, 16) ^ int(digest(Path(__file__).parent.glob("*.py")), 16)


# PyMC's steps compile with ``trust_input``, and may then pass other types than the graph
# declares. So nothing becomes a raw pointer before it has been converted by value.
def _doubles(g: Any) -> np.ndarray:
    raise NotImplementedError("Only compiled code calls this.")


@overload(_doubles, strict=False)
def _doubles_compiled(g: Any) -> Any:
    def aligned(g: Any) -> np.ndarray:
        whole = (np.int64(g.ctypes.data) | g.strides[0] | g.strides[1]) % 8 == 0
        return g if whole else g.copy()

    return aligned if g.dtype == types.float64 else lambda g: g.astype(np.float64)


@register_jitable
def _bytes(s: Any) -> np.ndarray:
    mask = np.empty(len(s), np.int8)
    for i in range(len(s)):
        mask[i] = 2 * (s[i] != 0) - (s[i] == 1)  # the solver refuses a 2
    return mask


@register_jitable
def _warn() -> None:
    with numba.objmode():
        warn_failure()


@register_jitable
def _solve_through_python(
    g: Any, s: Any, index: Any, settings: Any, wanted: int, tilt: Any, out: Any, max_passes: int
) -> tuple[int, float]:
    """Call the plain solver, which a direct call would copy into each model and optimise again."""
    with numba.objmode(status="int64", value="float64"):
        status, value = solve_matrix(g, s, index, settings, wanted, tilt, out, max_passes)
    return status, value


_require_fit = numba.njit(require_fit)


@register_funcify_default_op_cache_key(ETEL)
def _funcify(op: ETEL, node: Any, **kwargs: Any) -> tuple[Any, int]:
    solve_matrix.load()  # which settles the mode
    solve = solve_matrix if mode.uses_internals else _solve_through_python
    masked, count = is_masked(node), len(node.inputs)

    @numba_njit
    def etel(g: Any, s: Any, index: Any, settings: Any) -> tuple[np.ndarray, np.ndarray]:
        _require_fit(masked, g, s, index, settings)
        n, d = g.shape
        out = np.empty(n * d)
        status, value = solve(
            _doubles(g), _bytes(s), index, settings, GRADIENT, out[:0], out, MAX_PASSES
        )
        if status == FAILED:
            _warn()
        return np.asarray(value), out.reshape((d, n)).T

    @numba_njit
    def etel_masked(g: Any, s: Any) -> tuple[np.ndarray, np.ndarray]:
        return etel(g, s, NO_GROUPS, PLAIN)

    @numba_njit
    def etel_all_rows(g: Any) -> tuple[np.ndarray, np.ndarray]:
        return etel(g, ALL_ROWS, NO_GROUPS, PLAIN)

    # The cache key knows the Op but neither its inputs nor how the solver was compiled.
    key = 4 * CACHE_KEY + 2 * mode.uses_internals + masked
    return {1: etel_all_rows, 2: etel_masked, 4: etel}[count], key


@register_funcify_default_op_cache_key(Prepare)
def _funcify_prepare(op: Prepare, node: Any, **kwargs: Any) -> tuple[Any, int]:
    task, vector = op.task, getattr(types, node.outputs[0].dtype)[::1]

    @numba_njit
    def prepared(data: Any) -> np.ndarray:
        with numba.objmode(result=vector):
            result = prepare(task, data)
        return result

    return prepared, CACHE_KEY


@numba_funcify.register(Watch)
def _funcify_watch(op: Watch, **kwargs: Any) -> Any:
    see = op.see

    @numba_njit
    def watch(log_ratio: Any) -> np.ndarray:
        finite = log_ratio.item() > -np.inf
        with numba.objmode():
            see(finite)
        return log_ratio.copy()

    return watch
