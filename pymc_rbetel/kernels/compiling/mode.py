"""Whether kernels compile with Numba's internals. The first failure ends that for the process."""

import importlib
import multiprocessing
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numba

T = TypeVar("T")

_QUOTED = 200  # characters of the error: Numba's own messages run to pages

uses_internals = True
on_fallback: list[Callable[[], None]] = []


def fall_back(error: Exception, quietly: bool = False) -> None:
    """Compile with plain Numba from now on, and say so if that is news."""
    global uses_internals
    if not uses_internals:
        return
    uses_internals = False
    for forget in on_fallback:
        forget()
    if not quietly:
        detail = " ".join(f"{type(error).__name__}: {error}".split())[:_QUOTED]
        warnings.warn(
            f"pymc_rbetel falls back to plain Numba, as the internals of Numba {numba.__version__} "
            f"differ from those that it knows ({detail}). Results agree up to rounding, but the "
            "solver is slower, and compiles in every process. Upgrade pymc-rbetel, or install an "
            "earlier Numba.",
            RuntimeWarning,
            stacklevel=1,
        )


def attempt(define: Callable[[], T]) -> T | None:
    """Run a definition that needs the internals, on import. Return None if they do not serve."""
    try:
        return define() if uses_internals else None
    except Exception as error:
        # A spawned chain imports what its parent has, and the parent has told the user.
        fall_back(error, quietly=multiprocessing.current_process().name != "MainProcess")
        return None


internals: Any = attempt(lambda: importlib.import_module(f"{__package__}.internals"))


def why_uncached() -> str | None:
    """Return why kernels are not kept on disk, with the remedy, or None if they are."""
    if not uses_internals:
        return "plain Numba keeps no cache. Upgrade pymc-rbetel, or install an earlier Numba."
    if internals.cache.nowhere_to_write:
        return "no cache can be written. Set NUMBA_CACHE_DIR to a writable directory."
    return None
