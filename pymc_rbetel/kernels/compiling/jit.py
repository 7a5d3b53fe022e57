"""The decorators that make kernels, which compile on first use."""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from numba import types

from pymc_rbetel.kernels.compiling import mode, plain
from pymc_rbetel.kernels.compiling.mode import internals

# Read-only arrays of any layout, so that one compiled version serves every caller.
ANY_MATRIX = types.Array(types.float64, 2, "A", readonly=True)
ANY_MASK = types.Array(types.int8, 1, "A", readonly=True)
ANY_VECTOR = types.Array(types.float64, 1, "A", readonly=True)
INDEX = types.Array(types.int64, 1, "A", readonly=True)
VECTOR = types.float64[::1]

Decorator = Callable[[Callable[..., Any]], Any]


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
    """Compile ``function`` without fast-math flags, so NaN and infinity stay visible.

    It compiles for each call's types, and may raise nothing: an error means that compiling failed.
    """
    fast: Any = mode.attempt(lambda: internals.cache.dispatcher(function))
    slow = functools.cache(lambda: plain.dispatcher(function))

    @functools.wraps(function)
    def call(*values: Any) -> Any:
        if not mode.uses_internals:
            return slow()(*values)
        try:
            return fast(*values)
        except Exception as error:
            failure = error
        result = slow()(*values)  # what fails both ways is no fault of the internals
        mode.fall_back(failure)
        return result

    return _part(call, function, allocates=True)


def _part(key: Callable[..., Any], function: Callable[..., Any], allocates: bool) -> Any:
    mode.attempt(lambda: internals.parts.register(key, function, allocates))
    plain.register(key, lambda: plain.part(function))
    return key


def inner(function: Callable[..., Any]) -> Any:
    """Let kernels call a function that allocates nothing. From Python it runs as Python."""
    return _part(function, function, allocates=False)


def allocating(function: Callable[..., Any]) -> Any:
    """Like `inner`, for a function that makes or returns arrays."""
    return _part(function, function, allocates=True)


def compiled_as(function: Callable[..., Any]) -> Decorator:
    """Let kernels run ``function`` where they call the decorated one."""

    def decorate(key: Callable[..., Any]) -> Any:
        mode.attempt(lambda: internals.parts.inline(key, function))
        plain.register(key, lambda: plain.part(function))
        return key

    return decorate


def linked(
    result: Any,
    *arguments: Any,
    needs: Sequence[Any] = (),
    allocates: bool = True,
    from_python: bool = True,
) -> Decorator:
    """Compile a kernel once, for one signature, and let other kernels call it by name.

    Numba otherwise copies a function into each caller, and optimises it there again. A kernel
    is compiled, or read from the cache, at its first call or with one that ``needs`` it. Its
    ``load()`` does so at once, and returns the compiled function. A kernel that takes a record
    must be among its callers' ``needs``, since the two ways of compiling pass those differently.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        @functools.wraps(function)
        def call(*values: Any) -> Any:
            return load()(*values)

        @functools.cache
        def load() -> Any:
            with _compiling():
                for other in needs:
                    other.load()
                if not mode.uses_internals:
                    return plain.stand_in(call)
                try:
                    return link.compile(allocates, from_python)
                except Exception as error:
                    failure = error
                compiled = plain.stand_in(call)
            mode.fall_back(failure)
            return compiled

        link: Any = mode.attempt(
            lambda: internals.linking.Link(call, function, result(*arguments), load)
        )
        plain.register(call, lambda: plain.dispatcher(function, result, *arguments))
        mode.on_fallback.append(load.cache_clear)
        call.load = load  # type: ignore[attr-defined]
        return call

    return decorate
