"""A solved term that stays in memory, for chains that change g or s a little at a time.

Whoever calls a solve here from Python must pass the buffer to `failure.report` afterwards.
"""

import math

import numpy as np
from numba import types

from pymc_rbetel.kernels.compiling.jit import (
    ANY_MASK,
    ANY_MATRIX,
    ANY_VECTOR,
    INDEX,
    VECTOR,
    inner,
    linked,
)
from pymc_rbetel.kernels.solver import derivatives, loading
from pymc_rbetel.kernels.solver.coasting import WIDE
from pymc_rbetel.kernels.solver.newton import (
    COLD,
    CONVERGED,
    FAILED,
    MAX_PASSES,
    WARM,
    WARM_REUSE,
    solve,
)
from pymc_rbetel.kernels.solver.workspace import (
    DEFINITE,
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

# A mean of several states' factors is nearer to the next state's than any one of them is.
_BLEND = 0.25
RENEW = -1  # a start: cold, to blend the factor into the reference


@inner
def ceiling(tau: float) -> float:
    """Bound log R. R is at most 1, but for what a regulariser gains by shedding weight."""
    return 1e-6 + (tau - 1 - math.log(tau) if tau else 0.0)


@inner
def _adopt(work: Workspace, share: float) -> None:
    """Move the reference by ``share`` toward the factor, unless the columns have been rescaled."""
    share, plain = share if work.state[HAS_REFERENCE] and work.d >= WIDE else 1.0, True
    for j in range(work.size):
        plain &= work.vectors[UNIT, j] == 1
    work.state[HAS_REFERENCE] = plain
    for k in range(work.reference.shape[0]):
        kept = (1 - share) * work.reference[k] if share < 1 else 0.0
        work.reference[k] = kept + share * work.factors[k]


@linked(
    types.float64,
    VECTOR,
    VECTOR,
    ANY_MATRIX,
    ANY_VECTOR,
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
    residuals: np.ndarray,
    s: np.ndarray,
    index: np.ndarray,
    start: int,
) -> float:
    """Load and solve, with the reference factor of an ``earlier`` buffer. Return log R."""
    work = view(buffer)
    loading.load(buffer, g, residuals, s, index)
    reference, buffer[HAS_REFERENCE] = view(earlier).reference, earlier[HAS_REFERENCE]
    for k in range(reference.shape[0]):
        work.reference[k] = reference[k]
    status = solve(work, COLD if start == RENEW else start, MAX_PASSES)
    if status == FAILED:
        buffer[GAVE_UP] = 1.0
    if status == CONVERGED and buffer[FACTORED]:
        _adopt(work, _BLEND if start == RENEW else 1.0)
    return buffer[LOG_RATIO]


@linked(
    types.boolean,
    VECTOR,
    ANY_MATRIX,
    ANY_VECTOR,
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
    residuals: np.ndarray,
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
    loading.flip(buffer, g, residuals, s, index, sets, rows)
    for j in range(work.size):
        vectors[SAVED, j] = vectors[TILT, j]
    start = WARM
    if not (has_groups(index) or buffer[LAGS]):
        dropped = 0
        for i in rows:
            dropped += 1 - s[i]
        # The rows surrounded 0, so none of them held up the rank alone.
        start = WARM_REUSE if dropped <= 1 or buffer[DEFINITE] else WARM
        derivatives.predict_tilt(work, g, residuals, s, index, rows)
    status = solve(work, start, MAX_PASSES)
    if status == CONVERGED and buffer[LOG_RATIO] - before > hurdle:
        if buffer[FACTORED]:
            _adopt(work, _BLEND)
        return True
    if status == FAILED:
        buffer[GAVE_UP] = 1.0
    loading.flip(buffer, g, residuals, s, index, sets, rows)
    buffer[LOG_RATIO], buffer[DUAL] = before, dual
    for j in range(work.size):
        vectors[TILT, j] = vectors[SAVED, j]
    if buffer[HAS_REFERENCE]:
        for k in range(work.reference.shape[0]):
            work.factors[k] = work.reference[k]
    return False


@linked(types.void, VECTOR, ANY_MATRIX, ANY_VECTOR, INDEX, VECTOR, allocates=False)
def write_effects(
    buffer: np.ndarray, g: np.ndarray, residuals: np.ndarray, index: np.ndarray, out: np.ndarray
) -> None:
    """Write the effect on log R of each row, or of one of its trials, for a term without sums."""
    derivatives.write_effects(view(buffer), g, residuals, index, out)
