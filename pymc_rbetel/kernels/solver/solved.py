"""A solved term that stays in memory, for chains that change g or s a little at a time.

Whoever calls a solve here from Python must pass the buffer to `failure.report` afterwards.
"""

import math

import numpy as np
from numba import types

from pymc_rbetel.kernels.compiling.jit import ANY_MASK, ANY_MATRIX, INDEX, VECTOR, inner, linked
from pymc_rbetel.kernels.solver import derivatives, loading
from pymc_rbetel.kernels.solver.newton import CONVERGED, FAILED, MAX_PASSES, WARM, solve
from pymc_rbetel.kernels.solver.workspace import (
    DUAL,
    FACTORED,
    GAVE_UP,
    HAS_REFERENCE,
    LAGS,
    LOG_RATIO,
    SAVED,
    TAU,
    TILT,
    UNIT,
    Workspace,
    has_groups,
    view,
)


@inner
def ceiling(tau: float) -> float:
    """Bound log R. R is at most 1, but for what a regulariser gains by shedding weight."""
    return 1e-6 + (tau - 1 - math.log(tau) if tau else 0.0)


@inner
def _adopt(work: Workspace, factors: np.ndarray) -> None:
    """Make ``factors`` the reference, unless the columns have been rescaled."""
    plain = True
    for j in range(work.size):
        plain &= work.vectors[UNIT, j] == 1
    work.state[HAS_REFERENCE] = plain
    for k in range(work.reference.shape[0]):
        work.reference[k] = factors[k]


@linked(
    types.float64,
    VECTOR,
    VECTOR,
    ANY_MATRIX,
    ANY_MASK,
    INDEX,
    types.int64,
    needs=[loading.load, solve],
    allocates=False,
)
def solve_into(
    buffer: np.ndarray,
    earlier: np.ndarray,
    g: np.ndarray,
    s: np.ndarray,
    index: np.ndarray,
    start: int,
) -> float:
    """Load and solve, with the reference factor of an ``earlier`` buffer. Return log R."""
    work = view(buffer)
    loading.load(buffer, g, s, index)
    known = earlier[HAS_REFERENCE]
    _adopt(work, view(earlier).reference)
    buffer[HAS_REFERENCE] = known
    status = solve(work, start, MAX_PASSES)
    if status == FAILED:
        buffer[GAVE_UP] = 1.0
    if status == CONVERGED and buffer[FACTORED]:
        _adopt(work, work.factors)
    return buffer[LOG_RATIO]


@linked(
    types.boolean,
    VECTOR,
    ANY_MATRIX,
    types.int8[::1],
    INDEX,
    INDEX,
    INDEX,
    types.float64,
    needs=[loading.load, solve],
    allocates=False,
)
def try_rows(
    buffer: np.ndarray,
    g: np.ndarray,
    s: np.ndarray,
    index: np.ndarray,
    sets: np.ndarray,
    rows: np.ndarray,
    hurdle: float,
) -> bool:
    """Flip ``rows`` of ``s`` if that raises log R by more than ``hurdle``."""
    work = view(buffer)
    vectors, before, dual, tau = work.vectors, buffer[LOG_RATIO], buffer[DUAL], buffer[TAU]
    if before + hurdle > ceiling(tau):
        return False
    loading.flip(buffer, g, s, index, sets, rows)
    for j in range(work.size):
        vectors[SAVED, j] = vectors[TILT, j]
    if not (has_groups(index) or buffer[LAGS]):
        derivatives.predict_tilt(work, g, s, index, rows)
    status = solve(work, WARM, MAX_PASSES)
    if status == CONVERGED and buffer[LOG_RATIO] - before > hurdle:
        _adopt(work, work.factors)
        return True
    if status == FAILED:
        buffer[GAVE_UP] = 1.0
    loading.flip(buffer, g, s, index, sets, rows)
    buffer[LOG_RATIO], buffer[DUAL] = before, dual
    for j in range(work.size):
        vectors[TILT, j] = vectors[SAVED, j]
    if buffer[HAS_REFERENCE]:
        for k in range(work.reference.shape[0]):
            work.factors[k] = work.reference[k]
    return False


@linked(types.void, VECTOR, ANY_MATRIX, INDEX, VECTOR, allocates=False)
def write_effects(buffer: np.ndarray, g: np.ndarray, index: np.ndarray, out: np.ndarray) -> None:
    """Write each row's effect on log R, for a term without sums."""
    derivatives.write_effects(view(buffer), g, index, out)
