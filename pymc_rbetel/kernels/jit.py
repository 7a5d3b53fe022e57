"""Compile kernels on first use, and keep them in Numba's disk cache."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba import types

# Read-only arrays of any layout, so that one compiled version serves every caller.
ANY_MATRIX = types.Array(types.float64, 2, "A", readonly=True)
ANY_MASK = types.Array(types.int8, 1, "A", readonly=True)
VECTOR = types.float64[::1]

_SOURCES = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
).hexdigest()


def use_disk_cache(compiled: Any) -> Any:
    """Cache a dispatcher or C callback, if any directory is writable."""
    with contextlib.suppress(RuntimeError, AttributeError):
        compiled.enable_caching()
        # Numba watches only the file that defines a function, and would run stale
        # copies of the kernels that it calls. Watch them all.
        compiled._cache._cache_file._source_stamp = _SOURCES
    return compiled


def kernel(function: Callable[..., Any]) -> Any:
    """Compile ``function`` without fast-math flags, so NaN and infinity stay visible."""
    return use_disk_cache(numba.njit(error_model="numpy", no_cfunc_wrapper=True)(function))


def inner(function: Callable[..., Any]) -> Any:
    """Like `kernel`, for functions that only other kernels call. They compile faster."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", **options)(function)


def entry(*argument_types: Any) -> Callable[[Callable[..., Any]], Callable[[], Any]]:
    """Make a getter for a kernel with one signature, to which arguments are converted."""

    def decorate(function: Callable[..., Any]) -> Callable[[], Any]:
        @functools.cache
        def get() -> Any:
            compiled = kernel(function)

            compiled.compile(argument_types)
            compiled.disable_compile()
            return compiled

        return get

    return decorate
