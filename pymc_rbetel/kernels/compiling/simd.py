"""Operations on `WIDTH` doubles at once, or on a `RUN` of them.

A run fills a few registers. It suits long chains of arithmetic, which it lets overlap.

The bodies here are the plain ones, for a width of 1. `internals.vectors` has an instruction of
each name. Offsets count elements from an array's first element, and are not checked.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_rbetel.kernels.compiling import mode, plain
from pymc_rbetel.kernels.compiling.mode import internals

WIDTH: int = mode.attempt(lambda: internals.vectors.WIDTH) or 1
RUN: int = mode.attempt(lambda: internals.vectors.RUN) or 1
plain.register_constant("WIDTH", 1)
plain.register_constant("RUN", 1)


def _instruction(function: Callable[..., Any]) -> Any:
    key = mode.attempt(lambda: getattr(internals.vectors, function.__name__)) or function
    plain.register(key, lambda: plain.part(function))
    return key


@_instruction
def load(data: np.ndarray, offset: int) -> float:
    """Read neighbours. At a width of 1, ``data`` must be in C order."""
    return data.flat[offset]


@_instruction
def load_run(data: np.ndarray, offset: int) -> float:
    """Read a run of neighbours."""
    return data.flat[offset]


@_instruction
def gather(data: np.ndarray, offset: int, stride: int) -> float:
    """Read values that lie ``stride`` apart."""
    return data.flat[offset]


@_instruction
def store(data: np.ndarray, offset: int, value: float) -> None:
    """Write neighbours."""
    data.flat[offset] = value


@_instruction
def splat(scalar: float) -> float:
    """Repeat a double in every lane."""
    return scalar


@_instruction
def splat_run(scalar: float) -> float:
    """Repeat a double along a run."""
    return scalar


@_instruction
def lane(vector: float, k: int) -> float:
    """Return lane ``k``."""
    return vector


@_instruction
def fma(a: float, b: float, c: float) -> float:
    """Return a * b + c."""
    return a * b + c


@_instruction
def masked(value: float, mask: float) -> float:
    """Return ``value`` where ``mask`` is not 0, and 0 elsewhere, even for NaN."""
    return value if mask < 0 or mask > 0 else 0.0


@_instruction
def magnitude(value: float) -> float:
    """Return the absolute values."""
    return abs(value)


@_instruction
def maximum(a: float, b: float) -> float:
    """Return the larger value of each lane, or ``b`` if either is NaN."""
    return a if a > b else b


@_instruction
def minimum(a: float, b: float) -> float:
    """Return the smaller value of each lane, or ``b`` if either is NaN."""
    return a if a < b else b


@_instruction
def lane_sum(vector: float) -> float:
    """Add the lanes up."""
    return vector


@_instruction
def lane_max(vector: float) -> float:
    """Return the largest lane."""
    return vector


@_instruction
def exp(x: float) -> float:
    """Return exp(x) on [-700, 300]. Below that it is 0; above it, and for NaN, exp(300)."""
    return 0.0 if x < -700.0 else math.exp(x if x < 300.0 else 300.0)
