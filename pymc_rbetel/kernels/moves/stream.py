"""Uniform numbers inside kernels: SplitMix64 (Steele, Lea and Flood, 2014).

Handing Numba a NumPy Generator costs more than a small solve. So a step seeds one of
these streams from its Generator, and the kernels draw from that.
"""

import numpy as np

from pymc_rbetel.kernels.compiling.jit import inner, kernel


def new_stream(rng: np.random.Generator) -> np.ndarray:
    """Seed a stream."""
    return rng.bit_generator.random_raw(1)


@inner
def advance(state: np.uint64) -> tuple[np.uint64, float]:
    """Return the next state and a draw from [0, 1), for a loop that keeps the state at hand."""
    z = state = state + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state, float(np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@kernel
def uniform(stream: np.ndarray) -> float:
    """Draw from [0, 1)."""
    stream[0], value = advance(stream[0])
    return value
