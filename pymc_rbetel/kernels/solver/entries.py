"""Whole solves on a moment matrix, for callers in Python and in other compiled code."""

import functools
from typing import Any

import numpy as np
from llvmlite import binding
from numba import carray, types
from numba.core.ccallback import CFunc
from numba.extending import register_jitable
from numpy.lib.stride_tricks import as_strided

from pymc_rbetel.kernels.jit import ANY_MASK, ANY_MATRIX, VECTOR, entry, use_disk_cache
from pymc_rbetel.kernels.solver import derivatives
from pymc_rbetel.kernels.solver.failure import report_failure
from pymc_rbetel.kernels.solver.newton import CONVERGED, FAILED, MAX_PASSES, solve
from pymc_rbetel.kernels.solver.workspace import TILT, UNIT, allocate, fill

ALL_ROWS = np.empty(0, dtype=np.int8)
WEIGHTS, GRADIENT, EFFECTS = range(3)


@register_jitable(error_model="numpy", inline="always")
def _solve(
    g: np.ndarray, s: np.ndarray, wanted: int, tilt: np.ndarray, out: np.ndarray, max_passes: int
) -> tuple[int, float]:
    """Return the status and log R. Fill ``tilt``, and ``out`` with what is ``wanted``."""
    work = allocate(g.shape[0], g.shape[1])
    count = fill(work, g, s)
    status, log_ratio, total = solve(work, count, np.bool_(False), max_passes)
    if status != CONVERGED:
        out.fill(0.0)
        if status == FAILED and wanted == GRADIENT:
            report_failure()
    elif wanted == WEIGHTS:
        derivatives.write_weights(work, total, out)
    elif wanted == GRADIENT:
        derivatives.write_gradient(work, count, total, out)
    else:
        derivatives.write_effects(work, g, count, total, out)
    for j in range(tilt.size):
        tilt[j] = work.vectors[TILT, j] * work.vectors[UNIT, j]
    return status, log_ratio


solver = entry(ANY_MATRIX, ANY_MASK, types.int64, VECTOR, VECTOR, types.int64)(_solve)


def _conform(g: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert by value, as a caller that trusts its inputs may pass any type or layout."""
    if s.dtype != np.int8:
        s = np.where((s == 0) | (s == 1), s, 2).astype(np.int8)
    return np.require(g, np.float64, "A"), s


def value_and_gradient(g: np.ndarray, s: np.ndarray = ALL_ROWS) -> tuple[np.ndarray, np.ndarray]:
    """Return log R and its gradient in g, which is 0 where log R is -inf."""
    gradient = np.empty(g.size)
    _, log_ratio = solver()(*_conform(g, s), GRADIENT, np.empty(0), gradient, MAX_PASSES)
    return np.asarray(log_ratio), gradient.reshape(g.shape[::-1]).T


def row_effects(g: np.ndarray, s: np.ndarray) -> np.ndarray:
    """Return each row's first-order effect on log R."""
    effects = np.empty(len(g))
    solver()(*_conform(g, s), EFFECTS, np.empty(0), effects, MAX_PASSES)
    return effects


def _from_pointers(
    g: Any, n: int, d: int, down: int, across: int, s: Any, s_size: int, out: Any
) -> float:
    moments = as_strided(carray(g, 1, np.float64), (n, d), (down, across))
    gradient = carray(out, n * d, np.float64)
    mask = carray(s, s_size, np.int8)
    wanted, limit = np.int64(GRADIENT), np.int64(MAX_PASSES)
    _, log_ratio = _solve(moments, mask, wanted, gradient[:0], gradient, limit)
    return log_ratio


@functools.cache
def _compiled_from_pointers() -> Any:
    pointer, size = types.voidptr, types.intp
    arguments = (pointer, size, size, size, size, pointer, size, pointer)
    function = CFunc(_from_pointers, (arguments, types.float64), {}, {"error_model": "numpy"})
    use_disk_cache(function).compile()
    return function


def external_value_and_gradient() -> Any:
    """Return `value_and_gradient` as a C function that Numba code can call by name.

    A caller then neither compiles the solver again nor caches a stale copy of it.
    """
    function = _compiled_from_pointers()
    binding.add_symbol("pymc_rbetel_value_and_gradient", function.address)
    return types.ExternalFunction("pymc_rbetel_value_and_gradient", function._sig)
