"""Run the ETEL Op under PyTensor's Numba back end, without object mode."""

from pathlib import Path
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload, register_jitable
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from pymc_rbetel.kernels.jit import digest
from pymc_rbetel.kernels.solver import entries
from pymc_rbetel.likelihood.op import ETEL, LENGTH_MISMATCH

# PyTensor caches the functions below under this number. The solver is called by name, so
# only its signature is part of that cache.
CACHE_KEY = int(digest([*Path(__file__).parent.glob("*.py"), Path(entries.__file__)]), 16)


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


@register_funcify_default_op_cache_key(ETEL)
def _funcify(op: ETEL, node: Any, **kwargs: Any) -> tuple[Any, int]:
    external = entries.external_value_and_gradient()

    @numba_njit
    def solve(given: Any, s: Any) -> tuple[np.ndarray, np.ndarray]:
        g = _doubles(given)
        n, d = g.shape
        down, across = g.strides
        out = np.empty((d, n))
        value = external(g.ctypes, n, d, down, across, s.ctypes, s.size, out.ctypes)
        return np.asarray(value), out.T

    @numba_njit
    def etel_all_rows(g: Any) -> tuple[np.ndarray, np.ndarray]:
        return solve(g, np.empty(0, np.int8))

    @numba_njit
    def etel_masked(g: Any, s: Any) -> tuple[np.ndarray, np.ndarray]:
        if len(s) != len(g):
            raise ValueError(LENGTH_MISMATCH)
        return solve(g, _bytes(s))

    # The cache key knows the Op but not its number of inputs.
    masked = len(node.inputs) == 2
    return (etel_masked if masked else etel_all_rows), 2 * CACHE_KEY + masked
