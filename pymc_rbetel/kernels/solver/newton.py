"""Newton's method for the dual: minimise Σ sᵢ exp(λ·gᵢ) over λ."""

import math

import numpy as np
from numba import types

from pymc_rbetel.kernels.compiling.jit import inner, linked
from pymc_rbetel.kernels.solver import levels, passes, pseudo
from pymc_rbetel.kernels.solver.cholesky import RANK_TOLERANCE
from pymc_rbetel.kernels.solver.coasting import WIDE, bend, coast
from pymc_rbetel.kernels.solver.passes import AT_ORIGIN, WITH_HESSIAN, row_bound
from pymc_rbetel.kernels.solver.schur import newton_step
from pymc_rbetel.kernels.solver.workspace import (
    COUNT,
    DEFINITE,
    DUAL,
    FACTORED,
    GRADIENT,
    HAS_REFERENCE,
    LAGS,
    LOG_RATIO,
    MEAN,
    PEAK,
    STEP,
    TAU,
    TILT,
    TOTAL,
    TRIAL,
    WEIGHED,
    WORKSPACE,
    Workspace,
    conditions,
)

CONVERGED, INFEASIBLE, FAILED, NOT_FINITE, NOT_BINARY, CONTINUE = range(6)

# Where a solve starts: at 0; at 0, to end on the Hessian that a gradient needs; at the stored tilt;
# at 0, trusting the reference factor; or at the stored tilt, trusting the last factor.
COLD, THOROUGH, WARM, REUSE, WARM_REUSE = range(5)

MAX_PASSES = 2000
# The last step is applied without another pass, which leaves an error of its square.
STEP_TOLERANCE = 1e-7
# On many rows the bound on a step is far above its typical size. The error in log R is at most the
# squared decrement times the tilt's bound, so a few rows may move further if that is small too.
_LONGEST_STEP, _ERROR = 1e-5, 1e-10
_FEW_ROWS = 256  # on which a pass costs less than the bookkeeping that would spare its Hessian
_VERY_WIDE = (
    40  # shared conditions, from which a second Hessian costs more than coasting all the way
)
# By the start, the squared typical first step below which bending it is likely to spare a Hessian.
_MILD = (0.01, 0.001, 0.0)
# A pseudo-row meets every level, so the rows' bound misses it. There are few, so it counts less.
_PSEUDO_SHARE = 0.1
# The dual's rounding puts an error of about 1e-16 K into log R. From this K on, which in practice
# only counted rows reach, one more pass avoids it.
_VAST = 1e8


@inner
def _rescale(work: Workspace) -> bool:
    """Bring columns whose squares could overflow or vanish near 1. Tell if any was."""
    vectors = work.vectors
    changed = False
    for j in range(work.size):
        peak = vectors[PEAK, j]
        if peak > 1e80 or 0 < peak < 1e-80:
            levels.rescale(work, j, math.ldexp(1.0, min(-math.frexp(peak)[1], 1000)))
            changed = True
    return changed


@inner
def _try_step(work: Workspace, length: float) -> float:
    vectors = work.vectors
    for j in range(work.size):
        vectors[TRIAL, j] = vectors[TILT, j] + length * vectors[STEP, j]
    return passes.evaluate(work, WITH_HESSIAN)


@inner
def _line_search(work: Workspace, total: float, stretch: bool) -> tuple[float, int]:
    """Move the tilt along the step. Return the dual there, and the passes spent."""
    length, spent = 1.0, 1
    # Newton lowers a dominant row's log weight by only 1 a step, so try longer ones.
    while stretch and spent < 10 and passes.slope(work, 2 * length) < 0:
        length *= 2
        spent += 1
    reached = _try_step(work, length)
    while not reached <= total * (1 + 1e-9) and spent < MAX_PASSES:
        length *= 0.5 if reached < 100 * total else 0.25
        reached = _try_step(work, length)
        spent += 1
    for j in range(work.size):
        work.vectors[TILT, j] = work.vectors[TRIAL, j]
    return reached, spent


@inner
def _is_last(work: Workspace, size: float, decrement: float, total: float) -> bool:
    """Tell whether a step of at most ``size`` in any log weight needs no pass after it."""
    if size > _LONGEST_STEP:
        return False
    if work.own and work.state[TAU]:
        size = max(size, _PSEUDO_SHARE * pseudo.reach(work, STEP))
    typical = size <= _LONGEST_STEP and decrement <= STEP_TOLERANCE**2 * total
    return size <= STEP_TOLERANCE or (typical and decrement * row_bound(work, TILT) <= _ERROR)


@inner
def _pays_to_coast(
    work: Workspace, start: int, spent: int, size: float, decrement: float, total: float
) -> bool:
    """Tell whether passes with the present factor should cost less than new Hessians.

    A pass with a Hessian costs about 1 + d / 8 without. Each of those shrinks the error by about
    five times the step's typical size, whose square is the decrement over the dual.
    """
    if spent == 0 and start != WARM and work.d >= _VERY_WIDE:
        return decrement < total * work.d / 400
    left = decrement * (30 * decrement / total) ** (3 + work.d // 8)
    return start != THOROUGH and left <= 1e-20 and size < 0.3


@inner
def _from_origin(work: Workspace) -> float:
    for j in range(work.size):
        work.vectors[TILT, j] = work.vectors[TRIAL, j] = 0.0
    return passes.evaluate(work, AT_ORIGIN)


@inner
def _iterate(work: Workspace, start: int, total: float, max_passes: int) -> tuple[int, float]:
    """Run Newton's method from an evaluated tilt. Return the status and the dual."""
    vectors, definite = work.vectors, work.state[DEFINITE] > 0
    no_optimum = FAILED if definite else INFEASIBLE  # a definite regulariser ensures one
    spent, thrifty = 0, work.padded > _FEW_ROWS or work.d >= WIDE
    idle = 0  # passes that gained nothing, where rounding hides the way
    last_size = last_decrement = np.inf
    while spent < max_passes:
        # At an interior optimum the dual is exp(entropy) ≥ 1.
        if total < 1 - 1e-9 and not work.state[TAU]:
            return INFEASIBLE, total
        decrement, full_rank = newton_step(work, total)
        size = row_bound(work, STEP)
        if idle > 300 or not size < np.inf:
            return no_optimum, total
        done = _is_last(work, size, decrement, total)
        if not done and decrement < 1e-16 * total:
            size = passes.step_size(work)
            spent += 1
            # Close to the hull, rounding stops small steps from shrinking further.
            done = size <= STEP_TOLERANCE or 0.99 * last_size <= size < 1e-4
            last_size = size
            if size > 1e-4 and not definite and passes.step_separates(work, 10 * RANK_TOLERANCE):
                return INFEASIBLE, total
        if done:
            for j in range(work.size):
                vectors[TILT, j] += vectors[STEP, j]
            return (CONVERGED if full_rank else no_optimum), total - decrement / 2
        if full_rank and thrifty and _pays_to_coast(work, start, spent, size, decrement, total):
            reached, thrifty = coast(work), False
            if reached > 0 and start != THOROUGH:
                return CONVERGED, reached
            for j in range(work.size):
                vectors[STEP, j] = 0.0
            reached = _try_step(work, 0.0)
            total = reached if reached <= total * (1 + 1e-9) else _from_origin(work)
            continue
        if spent == 0 and full_rank and thrifty and decrement < _MILD[start] * total:
            bend(work, decrement)
        stretch = spent >= 3 and size > 1e-3 and decrement > 0.2 * last_decrement
        reached, used = _line_search(work, total, stretch)
        lost_in_rounding = not full_rank or row_bound(work, TILT) * RANK_TOLERANCE > 0.1
        if lost_in_rounding and reached > total * (1 - 1e-9):
            idle += used
        spent += used
        total, last_decrement = reached, decrement
    return FAILED, total


@inner
def _shortcut(work: Workspace, start: int) -> tuple[int, float]:
    """Try a start other than the cold one. Return the status and the dual."""
    state, vectors = work.state, work.vectors
    for j in range(work.size):
        vectors[STEP, j] = 0.0
    if start == REUSE:
        for j in range(work.size):
            vectors[TILT, j] = 0.0
            vectors[GRADIENT, j] = vectors[TOTAL, j] + state[TAU] * vectors[MEAN, j]
        for k in range(work.factors.shape[0]):
            work.factors[k] = work.reference[k]
        state[FACTORED] = 0.0
    elif start == WARM_REUSE:
        for j in range(work.size):
            vectors[TRIAL, j] = vectors[TILT, j]
        passes.evaluate(work, passes.GRADIENT_ONLY)
        state[FACTORED] = 0.0
    else:
        total = _try_step(work, 0.0)
        if not total < 2 * (state[COUNT] + state[TAU]):
            return FAILED, total
        if work.d < WIDE:
            return CONTINUE, total
        if not newton_step(work, total)[1]:
            return FAILED, total
    total = coast(work)
    return (CONVERGED if total > 0 else FAILED), total


@linked(
    types.int64,
    WORKSPACE,
    types.int64,
    types.int64,
    needs=[passes.evaluate],
    allocates=False,
    from_python=False,
)
def solve(work: Workspace, start: int, max_passes: int) -> int:
    """Solve for the loaded rows. Return the status, and store log R and the dual.

    Only a moderate tilt or a proof of infeasibility is taken from a start other than
    a cold one, so the answer is the same up to rounding. A reuse never sees the Hessian:
    the caller must know that the rank of the rows has not fallen.
    """
    state, vectors = work.state, work.vectors
    d, count, tau = work.d, state[COUNT], state[TAU]
    state[LOG_RATIO], state[FACTORED], state[WEIGHED] = -np.inf, 1.0, 0.0
    if count < 0:
        return NOT_BINARY
    finite, both_signs = passes.survey(work)
    if finite and _rescale(work):
        finite, both_signs = passes.survey(work)
        start = THOROUGH if start == THOROUGH else COLD
    if not finite:
        return NOT_FINITE
    if not tau and (count <= conditions(work) or not both_signs):
        return INFEASIBLE
    status, total = FAILED, np.inf
    if start >= REUSE and not (d >= WIDE and state[HAS_REFERENCE]):
        start = COLD if start == REUSE else WARM
    if start >= WARM:
        status, total = _shortcut(work, start)
        if status == CONTINUE:
            status, total = _iterate(work, WARM, total, min(max_passes, 30))
    proven = status == INFEASIBLE and total < 1 - 1e-9 and not tau
    if not (proven or (status == CONVERGED and row_bound(work, TILT) < 1e4)):
        state[FACTORED] = 1.0
        start = THOROUGH if start == THOROUGH else COLD
        status, total = _iterate(work, start, _from_origin(work), max_passes)
    if status != CONVERGED:
        return status
    fall = math.log(total / (count + tau))
    if count > _VAST and fall > -1:  # further down, it is log1p that would lose digits
        fall = math.log1p(passes.excess(work) / (count + tau))
    log_ratio = -(count + (tau > 0)) * fall
    if tau:
        log_ratio += pseudo.exponent(work, TILT)
    for j in range(work.size):
        log_ratio += vectors[TILT, j] * vectors[TOTAL, j]
    state[LOG_RATIO], state[DUAL] = log_ratio / (state[LAGS] + 1), total
    return CONVERGED
