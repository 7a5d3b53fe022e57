"""Newton's method for the dual: minimise Σ sᵢ exp(λ·gᵢ) over λ.

Flags are passed as `np.bool_`, since Numba compiles a function anew for each literal.
"""

import math

import numpy as np

from pymc_rbetel.kernels.jit import inner
from pymc_rbetel.kernels.solver import passes
from pymc_rbetel.kernels.solver.workspace import (
    GRADIENT,
    PEAK,
    STEP,
    TILT,
    TOTAL,
    TRIAL,
    UNIT,
    Workspace,
)

CONVERGED, INFEASIBLE, FAILED, NOT_FINITE, NOT_BINARY = range(5)

MAX_PASSES = 2000
# A column is dependent when the others leave less than this share of its weighted
# sum of squares. Data rounded to 15 digits put a boundary point about 1e-15 inside.
RANK_TOLERANCE = 1e-13
# The last step is applied without another pass, which leaves an error of its square.
STEP_TOLERANCE = 1e-7


@inner
def _rescale(work: Workspace) -> bool:
    """Bring columns whose squares could overflow or vanish near 1. Tell if any was."""
    vectors = work.vectors
    changed = False
    for j in range(vectors.shape[1]):
        peak = vectors[PEAK, j]
        if peak > 1e80 or 0 < peak < 1e-80:
            unit = math.ldexp(1.0, min(-math.frexp(peak)[1], 1000))
            vectors[UNIT, j] *= unit
            for i in range(work.columns.shape[1]):
                work.columns[j, i] *= unit
            changed = True
    return changed


@inner
def _back_substitute(work: Workspace) -> None:
    """Replace the step y by L⁻ᵀy. The factor's diagonal holds reciprocals."""
    factor, vectors = work.factor, work.vectors
    d = factor.shape[0]
    for j in range(d - 1, -1, -1):
        value = vectors[STEP, j]
        for k in range(j + 1, d):
            value -= factor[k, j] * vectors[STEP, k]
        vectors[STEP, j] = value * factor[j, j]


@inner
def apply_inverse(work: Workspace) -> None:
    """Multiply the step by the inverse of the Hessian that was last factored."""
    factor, vectors = work.factor, work.vectors
    for j in range(factor.shape[0]):
        value = vectors[STEP, j]
        for k in range(j):
            value -= factor[j, k] * vectors[STEP, k]
        vectors[STEP, j] = value * factor[j, j]
    _back_substitute(work)


@inner
def _newton_step(work: Workspace, total: float) -> tuple[float, bool]:
    """Store the Newton step. Return its squared decrement, and whether the rank is d.

    Low rank on the way proves nothing, since one huge row causes it until its weight
    falls. So a dependent column rests while it has no gradient of its own, and is
    damped otherwise.
    """
    matrix, factor, vectors = work.matrix, work.factor, work.vectors
    d = matrix.shape[0]
    decrement, full_rank = 0.0, True
    for j in range(d):
        pivot, pull = matrix[j, j], -vectors[GRADIENT, j]
        for k in range(j):
            pivot -= factor[j, k] * factor[j, k]
            pull -= factor[j, k] * vectors[STEP, k]
        floor = RANK_TOLERANCE * matrix[j, j]
        independent = pivot > floor and pivot > 1e-290
        if independent:
            inverse = 1 / math.sqrt(pivot)
        elif floor > 1e-290 and pull * pull > RANK_TOLERANCE * floor * total:
            inverse = 1 / math.sqrt(floor)
        else:
            inverse = 0.0
        full_rank &= independent
        factor[j, j] = inverse
        vectors[STEP, j] = pull * inverse
        decrement += vectors[STEP, j] * vectors[STEP, j]
        for i in range(j + 1, d):
            value = matrix[j, i]
            for k in range(j):
                value -= factor[i, k] * factor[j, k]
            factor[i, j] = value * inverse if independent else 0.0
    _back_substitute(work)
    return decrement, full_rank


@inner
def row_bound(work: Workspace, which: int) -> float:
    """Bound the product of ``vectors[which]`` with any row, without a pass over the data."""
    bound = 0.0
    for j in range(work.vectors.shape[1]):
        bound += abs(work.vectors[which, j]) * work.vectors[PEAK, j]
    return bound


@inner
def _try_step(work: Workspace, length: float) -> float:
    vectors = work.vectors
    for j in range(vectors.shape[1]):
        vectors[TRIAL, j] = vectors[TILT, j] + length * vectors[STEP, j]
    return passes.evaluate(work, np.bool_(False))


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
    for j in range(work.vectors.shape[1]):
        work.vectors[TILT, j] = work.vectors[TRIAL, j]
    return reached, spent


@inner
def _iterate(work: Workspace, total: float, max_passes: int) -> tuple[int, float]:
    """Run Newton's method from an evaluated tilt. Return the status and the dual."""
    vectors = work.vectors
    d = vectors.shape[1]
    spent = 0
    idle = 0  # passes that gained nothing, where rounding hides the way
    last_size = last_decrement = np.inf
    while spent < max_passes:
        # At an interior optimum the dual is exp(entropy) ≥ 1.
        if total < 1 - 1e-9:
            return INFEASIBLE, total
        decrement, full_rank = _newton_step(work, total)
        size = row_bound(work, np.int64(STEP))
        if idle > 300 or not size < np.inf:
            return INFEASIBLE, total
        stalled = False
        if size > STEP_TOLERANCE and decrement < 1e-16 * total:
            size = passes.step_size(work)
            spent += 1
            # Close to the hull, rounding stops small steps from shrinking further.
            stalled = 0.99 * last_size <= size < 1e-4
            last_size = size
            if size > 1e-4 and passes.step_separates(work, 10 * RANK_TOLERANCE):
                return INFEASIBLE, total
        if size <= STEP_TOLERANCE or stalled:
            for j in range(d):
                vectors[TILT, j] += vectors[STEP, j]
            return (CONVERGED if full_rank else INFEASIBLE), total - decrement / 2
        stretch = spent >= 3 and size > 1e-3 and decrement > 0.2 * last_decrement
        reached, used = _line_search(work, total, stretch)
        lost_in_rounding = not full_rank or row_bound(work, np.int64(TILT)) * RANK_TOLERANCE > 0.1
        if lost_in_rounding and reached > total * (1 - 1e-9):
            idle += used
        spent += used
        total, last_decrement = reached, decrement
    return FAILED, total


@inner
def solve(work: Workspace, count: int, warm: bool, max_passes: int) -> tuple[int, float, float]:
    """Solve for the ``count`` rows in the workspace. Return status, log R and the dual.

    With ``warm``, start from the stored tilt. Only a moderate tilt or a proof of
    infeasibility is taken from such a start, so the answer is a cold one's up to rounding.
    """
    vectors = work.vectors
    d = vectors.shape[1]
    if count < 0:
        return NOT_BINARY, -np.inf, 0.0
    finite, both_signs = passes.survey(work)
    if finite and _rescale(work):
        finite, both_signs = passes.survey(work)
        warm = False
    if not finite:
        return NOT_FINITE, -np.inf, 0.0
    if count <= d or not both_signs:
        return INFEASIBLE, -np.inf, 0.0
    status, total = FAILED, np.inf
    if warm:
        for j in range(d):
            vectors[TRIAL, j] = vectors[TILT, j]
        total = passes.evaluate(work, np.bool_(False))
        if total < 2 * count:
            status, total = _iterate(work, total, min(max_passes, 30))
    proven = status == INFEASIBLE and total < 1 - 1e-9
    if not (proven or (status == CONVERGED and row_bound(work, np.int64(TILT)) < 1e4)):
        for j in range(d):
            vectors[TILT, j] = 0.0
        status, total = _iterate(work, passes.evaluate(work, np.bool_(True)), max_passes)
    if status != CONVERGED:
        return status, -np.inf, total
    log_ratio = -count * math.log(total / count)
    for j in range(d):
        log_ratio += vectors[TILT, j] * vectors[TOTAL, j]
    return CONVERGED, log_ratio, total
