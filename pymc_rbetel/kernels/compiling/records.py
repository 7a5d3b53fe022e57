"""Named arrays that lie in one flat buffer of doubles."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types

from pymc_rbetel.kernels.compiling import mode, plain
from pymc_rbetel.kernels.compiling.jit import inner
from pymc_rbetel.kernels.compiling.mode import internals


class Record(NamedTuple):
    """A record's Numba type, and the kernel ``pack(buffer, sizes)`` that makes one."""

    kind: Any
    pack: Any


@inner
def cut(buffer: np.ndarray, place: tuple[int, tuple[int, ...]]) -> np.ndarray:
    """Return the array that has the given start and shape."""
    start, shape = place
    size = 1
    for length in shape:
        size *= length
    return buffer[start : start + size].reshape(shape)


def record(fields: Any, places: Callable[..., Any], pack: Callable[..., Any]) -> Record:
    """Describe a named tuple whose ``fields`` are the first few of some sizes, and then arrays.

    ``places(*sizes)`` returns each array's start and shape, by sums and products alone. ``pack``
    builds the tuple from them. With the internals a record is only a pointer and the sizes, and
    finds each array when it is asked for. The first array must be the whole buffer. It has the
    same type both ways, so it can be handed to a kernel that is not compiled yet.
    """
    dimensions = [len(shape) for _, shape in places(*[0] * places.__code__.co_argcount)]
    members = [types.intp] * (len(fields._fields) - len(dimensions))
    members += [types.Array(types.float64, ndim, "C") for ndim in dimensions]
    as_tuple = types.NamedTuple(members, fields)
    made = mode.attempt(lambda: internals.structs.define(fields, places))
    result = Record(*made) if made else Record(as_tuple, pack)
    plain.register(result.kind, lambda: as_tuple)
    plain.register(result.pack, lambda: plain.part(pack))
    return result
