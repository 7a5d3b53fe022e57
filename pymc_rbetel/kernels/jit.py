"""Compile kernels on first use, and keep them in Numba's disk cache."""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.core.caching import IndexDataCacheFile

# Read-only arrays of any layout, so that one compiled version serves every caller.
ANY_MATRIX = types.Array(types.float64, 2, "A", readonly=True)
ANY_MASK = types.Array(types.int8, 1, "A", readonly=True)
VECTOR = types.float64[::1]


def digest(paths: Iterable[Path]) -> str:
    """Return a short name for the contents of some files."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()[:12]


SOURCES = digest(Path(__file__).parent.rglob("*.py"))


def use_disk_cache(compiled: Any) -> Any:
    """Cache a dispatcher or C callback, if any directory is writable.

    The files are named after all the kernels' sources. Numba watches only the file that
    defines a function, and would run stale copies of the kernels that it calls. It also
    unpickles an index before it checks it, which fails on one that an upgrade left behind.
    """
    with contextlib.suppress(RuntimeError, AttributeError):
        compiled.enable_caching()
        cache = compiled._cache
        name = f"{cache._impl.filename_base}.{SOURCES}"
        cache._cache_file = IndexDataCacheFile(cache.cache_path, name, SOURCES)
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
