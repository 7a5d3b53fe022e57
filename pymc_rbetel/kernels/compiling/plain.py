"""Compile the kernels with Numba's public interface alone.

Each function is copied, and the copy's globals name plain stand-ins. So nothing that the
internals have registered, or half registered, is in the way.

Nothing is kept on disk. Numba's own cache watches only the file that defines a function, and
would run stale copies of the kernels that it calls.
"""

import dis
import functools
import itertools
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

import numba
from numba.extending import register_jitable

_KERNELS = __name__.rsplit(".", 2)[0]

# By the identity of what the source names. An entry keeps its key alive.
_STAND_INS: dict[int, tuple[Any, Callable[[], Any]]] = {}
_CONSTANTS: dict[str, Any] = {}


def register(key: Any, make: Callable[[], Any]) -> None:
    """Let ``make()`` stand in for the object ``key``. It runs once, when first needed."""
    _STAND_INS[id(key)] = key, functools.cache(make)


def register_constant(name: str, value: Any) -> None:
    """Let ``value`` stand in for any global of that name, since a number has no identity."""
    _CONSTANTS[name] = value


def stand_in(value: Any) -> Any:
    """Return what plain code uses in place of ``value``, which for most is the value itself."""
    return _STAND_INS[id(value)][1]() if id(value) in _STAND_INS else value


def _copy(function: Callable[..., Any]) -> Callable[..., Any]:
    """Replace the globals that ``function`` reads, and what it reads of the kernels' modules."""
    original, names = function.__globals__, dict(function.__globals__)
    steps = [step for step in dis.get_instructions(function) if step.opname != "EXTENDED_ARG"]
    for step, following in itertools.pairwise(steps):
        name = step.argval
        if step.opname != "LOAD_GLOBAL" or name not in original:
            continue
        value = original[name]
        if isinstance(value, ModuleType) and value.__name__.startswith(_KERNELS):
            if names[name] is value:
                names[name] = ModuleType(value.__name__)
            member = following.argval
            setattr(names[name], member, _CONSTANTS.get(member, stand_in(getattr(value, member))))
        else:
            names[name] = _CONSTANTS.get(name, stand_in(value))
    copy = FunctionType(function.__code__, names)
    copy.__qualname__ += "_plain"  # machine code of both kinds may share a process
    return copy


def part(function: Callable[..., Any]) -> Any:
    """Return a copy of ``function`` for other copies to call."""
    return register_jitable(error_model="numpy")(_copy(function))


def dispatcher(function: Callable[..., Any], result: Any = None, *arguments: Any) -> Any:
    """Return a copy that Python can call too. Given its types, it is compiled at once."""
    signatures = [] if result is None else [result(*map(stand_in, arguments))]
    return numba.njit(*signatures, error_model="numpy")(_copy(function))
