"""Keep kernels in Numba's disk cache, under the name of all their sources."""

from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import IndexDataCacheFile

from pymc_rbetel.kernels.compiling.sources import SOURCES

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_rewrites": True}

nowhere_to_write = False


class _Index(IndexDataCacheFile):
    """Files that cannot be read or written, as on a full disk, cost only the time to compile."""

    def load(self, *arguments: Any) -> Any:
        try:
            return super().load(*arguments)
        except OSError:
            return None

    def save(self, *arguments: Any) -> None:
        global nowhere_to_write
        try:
            super().save(*arguments)
        except OSError:
            nowhere_to_write = True


def dispatcher(function: Callable[..., Any], **options: bool) -> Any:
    """Return a Numba function that is cached, if any directory is writable.

    Numba watches only the file that defines a function, and would run stale copies of the
    kernels that it calls. It also unpickles an index before it checks it, which fails on one
    that an upgrade left behind. So a cache whose files cannot be renamed is an error.
    """
    global nowhere_to_write
    compiled = numba.njit(**_OPTIONS, **options)(function)
    try:
        compiled.enable_caching()
    except RuntimeError:
        nowhere_to_write = True
        return compiled
    cache = compiled._cache
    # Setting an attribute that Numba no longer reads would go unnoticed.
    if not isinstance(cache._cache_file, IndexDataCacheFile):
        raise TypeError("The index of its cache has another type.")
    name = f"{cache._impl.filename_base}.{SOURCES}"
    cache._cache_file = _Index(
        cache_path=cache.cache_path, filename_base=name, source_stamp=SOURCES
    )
    return compiled
