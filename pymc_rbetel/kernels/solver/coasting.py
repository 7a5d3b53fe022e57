"""Finish a solve without new Hessians, which on many conditions cost most of a pass.

The steps are L-BFGS's (Nocedal, 1980), built on a factor from a nearby point.
"""

import numpy as np

from pymc_rbetel.kernels.compiling.jit import inner
from pymc_rbetel.kernels.solver import passes
from pymc_rbetel.kernels.solver.schur import apply_inverse
from pymc_rbetel.kernels.solver.workspace import (
    CHANGES,
    GRADIENT,
    MEMORY,
    MOVES,
    SHARES,
    STEP,
    TILT,
    TRIAL,
    Workspace,
)

WIDE = MEMORY  # the conditions from which coasting pays; `SHARES` needs as many entries


@inner
def _dot(work: Workspace, a: int, b: int) -> float:
    total = 0.0
    for j in range(work.size):
        total += work.vectors[a, j] * work.vectors[b, j]
    return total


@inner
def _add(work: Workspace, to: int, times: float, which: int) -> None:
    for j in range(work.size):
        work.vectors[to, j] += times * work.vectors[which, j]


@inner
def _find_step(work: Workspace, known: int) -> None:
    """Store the step, corrected by how the gradient changed over the ``known`` first moves."""
    vectors = work.vectors
    for j in range(work.size):
        vectors[STEP, j] = -vectors[GRADIENT, j]
    for k in range(known - 1, -1, -1):
        vectors[SHARES, k] = _dot(work, MOVES + k, STEP) / _dot(work, MOVES + k, CHANGES + k)
        _add(work, STEP, -vectors[SHARES, k], CHANGES + k)
    apply_inverse(work)
    for k in range(known):
        back = _dot(work, CHANGES + k, STEP) / _dot(work, MOVES + k, CHANGES + k)
        _add(work, STEP, vectors[SHARES, k] - back, MOVES + k)


@inner
def coast(work: Workspace) -> float:
    """Go on from a tilt whose gradient is known. Return the dual, or NaN if that is slow.

    It stops where even the slowest progress so far leaves an error of about 1e-10 in log R.
    """
    vectors = work.vectors
    total = last = np.inf
    slowest = 0.0
    for passed in range(30):
        _find_step(work, min(passed, MEMORY))
        decrement = -_dot(work, STEP, GRADIENT)
        if not 0 <= decrement <= 0.25 * last:
            break
        slowest = max(slowest, decrement / last)
        _add(work, TILT, 1.0, STEP)
        if passed and decrement * slowest <= 1e-20:
            return total - decrement / 2
        for j in range(work.size):
            vectors[TRIAL, j] = vectors[TILT, j]
            if passed < MEMORY:
                vectors[MOVES + passed, j] = vectors[STEP, j]
                vectors[CHANGES + passed, j] = -vectors[GRADIENT, j]
        total, last = passes.evaluate(work, passes.GRADIENT_ONLY), decrement
        if passed < MEMORY:
            _add(work, CHANGES + passed, 1.0, GRADIENT)
    return np.nan
