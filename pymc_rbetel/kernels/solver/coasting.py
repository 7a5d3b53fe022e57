"""Finish a solve without new Hessians, which on many conditions cost most of a pass.

The steps are L-BFGS's (Nocedal, 1980), built on a factor from a nearby point.
"""

import math

import numpy as np

from pymc_rbetel.kernels.compiling.jit import inner
from pymc_rbetel.kernels.solver import passes
from pymc_rbetel.kernels.solver.schur import apply_inverse
from pymc_rbetel.kernels.solver.workspace import (
    CHANGES,
    GRADIENT,
    MEMORY,
    MOVES,
    PEAK,
    SHARES,
    STEP,
    TILT,
    TRIAL,
    Workspace,
)

WIDE = 8  # the shared conditions from which it pays to coast all the way
# Limits on the last step in any log weight, and on the gradient over its largest likely noise.
_SHORT_STEP, _FLAT = 1e-6, 1e-5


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
def bend(work: Workspace, decrement: float) -> None:
    """Correct Newton's step from the origin for the dual's higher derivatives, as Chebyshev did.

    A rough pass finds the gradient that the step leaves. Along the step the Hessian has then
    changed by twice as much, as the gradient saw only its mean.
    """
    vectors = work.vectors
    for j in range(work.size):
        vectors[TRIAL, j] = vectors[MOVES, j] = vectors[STEP, j]
        vectors[CHANGES, j] = -vectors[GRADIENT, j]
    passes.evaluate(work, passes.ROUGH)
    _add(work, CHANGES, 2.0, GRADIENT)
    _find_step(work, 1)
    # A large correction means that some row is too far out for the series.
    small = _dot(work, MOVES, CHANGES) > 0 and 0 <= -_dot(work, STEP, GRADIENT) < 0.1 * decrement
    for j in range(work.size):
        vectors[STEP, j] = vectors[MOVES, j] + (vectors[STEP, j] if small else 0.0)


@inner
def _hides_nothing(work: Workspace, total: float) -> bool:
    """Tell whether a small decrement can be believed.

    It overlooks long steps in rows of little weight, as near the hull. It also overlooks the
    gradient wherever the factor still holds a huge row that has been dropped.
    """
    flat, noise = True, _FLAT * math.sqrt(total)
    for j in range(work.size):
        flat &= abs(work.vectors[GRADIENT, j]) <= noise * work.vectors[PEAK, j]
    return flat and passes.row_bound(work, STEP) <= _SHORT_STEP


@inner
def coast(work: Workspace) -> float:
    """Go on from a tilt whose gradient is known. Return the dual, or NaN if that is slow.

    It stops where even the slowest progress so far leaves an error of about 1e-10 in log R.
    """
    vectors = work.vectors
    total = last = np.inf
    slowest, memory = 0.0, min(MEMORY, work.size)
    for passed in range(30):
        _find_step(work, min(passed, memory))
        decrement = -_dot(work, STEP, GRADIENT)
        if not 0 <= decrement <= 0.25 * last:
            break
        slowest = max(slowest, decrement / last)
        _add(work, TILT, 1.0, STEP)
        if passed and decrement * slowest <= 1e-20 and _hides_nothing(work, total):
            return total - decrement / 2
        for j in range(work.size):
            vectors[TRIAL, j] = vectors[TILT, j]
            if passed < memory:
                vectors[MOVES + passed, j] = vectors[STEP, j]
                vectors[CHANGES + passed, j] = -vectors[GRADIENT, j]
        total, last = passes.evaluate(work, passes.GRADIENT_ONLY), decrement
        if passed < memory:
            _add(work, CHANGES + passed, 1.0, GRADIENT)
    return np.nan
