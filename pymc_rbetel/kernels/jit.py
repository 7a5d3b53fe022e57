"""Compile kernels on first use, and keep them in Numba's disk cache."""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.core.caching import IndexDataCacheFile
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import lower_builtin

# Read-only arrays of any layout, so that one compiled version serves every caller.
ANY_MATRIX = types.Array(types.float64, 2, "A", readonly=True)
ANY_MASK = types.Array(types.int8, 1, "A", readonly=True)
ANY_VECTOR = types.Array(types.float64, 1, "A", readonly=True)
INDEX = types.Array(types.int64, 1, "A", readonly=True)
VECTOR = types.float64[::1]

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_rewrites": True}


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
    return use_disk_cache(numba.njit(**_OPTIONS)(function))


def inner(function: Callable[..., Any]) -> Any:
    """Like `kernel`, for functions that only other kernels call, and that allocate nothing."""
    return numba.njit(**_OPTIONS, no_cpython_wrapper=True, _nrt=False)(function)


def linked(
    result: Any, *arguments: Any, needs: Sequence[Any] = (), **options: bool
) -> Callable[[Callable[..., Any]], Any]:
    """Compile a kernel once, for one signature, and let other kernels call it by name.

    Numba otherwise copies a function into each caller, and optimises it there again. The
    kernel's ``load()`` returns its dispatcher, and must run before any caller is compiled
    or read from the cache. So a caller lists the linked kernels that it ``needs``.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        symbol = f"{function.__module__}.{function.__name__}"

        @functools.cache
        def load() -> Any:
            for other in needs:
                other.load()
            compiled = use_disk_cache(numba.njit(**_OPTIONS, **options)(function))
            compiled.compile(result(*arguments))
            compiled.disable_compile()
            (code,) = compiled.overloads.values()
            binding.add_symbol(
                symbol, code.library.get_pointer_to_function(code.fndesc.llvm_func_name)
            )
            return compiled

        @functools.wraps(function)
        def call(*values: Any) -> Any:
            return load()(*values)

        class Template(ConcreteTemplate):
            key, cases = call, (result(*arguments),)

        infer_global(call, types.Function(Template))

        @lower_builtin(call, *arguments)
        def _lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = context.call_conv.get_function_type(result, arguments)
            callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
            status, value = context.call_conv.call_function(
                builder, callee, result, arguments, values
            )
            with cgutils.if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
            return value

        call.load = load  # type: ignore[attr-defined]
        return call

    return decorate
