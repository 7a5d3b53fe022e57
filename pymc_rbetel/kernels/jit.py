"""Compile kernels on first use, and keep them in Numba's disk cache."""

import contextlib
import ctypes
import functools
import gc
import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.caching import IndexDataCacheFile
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import lower_builtin

from pymc_rbetel.kernels import parts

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


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """Rest the garbage collector, which would walk all of PyMC's objects again and again."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile ``function`` without fast-math flags, so NaN and infinity stay visible."""
    compiled = use_disk_cache(numba.njit(**_OPTIONS)(function))

    @functools.wraps(function)
    def call(*values: Any) -> Any:
        return compiled(*values)

    parts.register(call, function, allocates=True)
    return call


def inner(function: Callable[..., Any]) -> Any:
    """Let kernels call a function that allocates nothing. From Python it runs as Python."""
    parts.register(function, function, allocates=False)
    return function


def allocating(function: Callable[..., Any]) -> Any:
    """Like `inner`, for a function that makes or returns arrays."""
    parts.register(function, function, allocates=True)
    return function


_LOADERS: dict[bytes, Callable[[], Any]] = {}
_LOAD_BY_NAME = ctypes.CFUNCTYPE(None, ctypes.c_char_p)(lambda symbol: _LOADERS[symbol]() and None)
binding.add_symbol("pymc_rbetel_load", ctypes.cast(_LOAD_BY_NAME, ctypes.c_void_p).value)
_BYTES = cgutils.voidptr_t


def _address_of(context: Any, builder: Any, symbol: str) -> Any:
    """Return where a linked kernel's code is, and have Python load it if this is its first call."""
    module = builder.module
    slot = module.globals.get(symbol) or cgutils.add_global_variable(module, _BYTES, symbol)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
        kind = ir.FunctionType(ir.VoidType(), [_BYTES])
        load = cgutils.get_or_insert_function(module, kind, "pymc_rbetel_load")
        builder.call(load, [context.insert_const_string(module, symbol)])
        with builder.if_then(cgutils.is_null(builder, builder.load(slot))):
            message = "Compiling was interrupted, or failed as shown above. Try again."
            context.call_conv.return_user_exc(builder, RuntimeError, (message,))
    return builder.load(slot)


def linked(
    result: Any, *arguments: Any, needs: Sequence[Any] = (), **options: bool
) -> Callable[[Callable[..., Any]], Any]:
    """Compile a kernel once, for one signature, and let other kernels call it by name.

    Numba otherwise copies a function into each caller, and optimises it there again. A kernel
    is compiled, or read from the cache, at its first call or with one that ``needs`` it.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        symbol, slot = f"{function.__module__}.{function.__name__}", ctypes.c_void_p()
        binding.add_symbol(symbol, ctypes.addressof(slot))

        @functools.cache
        def load() -> Any:
            for other in needs:
                other.load()
            compiled = use_disk_cache(numba.njit(**_OPTIONS, **options)(function))
            with _compiling():
                compiled.compile(result(*arguments))
            compiled.disable_compile()
            (code,) = compiled.overloads.values()
            slot.value = code.library.get_pointer_to_function(code.fndesc.llvm_func_name)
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
            callee = builder.bitcast(_address_of(context, builder, symbol), kind.as_pointer())
            status, value = context.call_conv.call_function(
                builder, callee, result, arguments, values
            )
            with cgutils.if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
            return value

        call.load = _LOADERS[symbol.encode()] = load  # type: ignore[attr-defined]
        return call

    return decorate
