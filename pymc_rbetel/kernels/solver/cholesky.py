"""Factor the Hessian, and solve with it."""

import math

from pymc_rbetel.kernels.compiling.jit import inner
from pymc_rbetel.kernels.solver.workspace import GRADIENT, STEP, Workspace

# A column is dependent when the others leave less than this share of its weighted
# sum of squares. Data rounded to 15 digits put a boundary point about 1e-15 inside.
RANK_TOLERANCE = 1e-13


@inner
def _back_substitute(work: Workspace) -> None:
    """Replace the step y by L⁻ᵀy. The factor's diagonal holds reciprocals."""
    factor, vectors = work.factor, work.vectors
    d = work.d
    for j in range(d - 1, -1, -1):
        value = vectors[STEP, j]
        for k in range(j + 1, d):
            value -= factor[k, j] * vectors[STEP, k]
        vectors[STEP, j] = value * factor[j, j]


@inner
def apply_inverse(work: Workspace) -> None:
    """Multiply the step by the inverse of the Hessian that was last factored."""
    factor, vectors = work.factor, work.vectors
    for j in range(work.d):
        value = vectors[STEP, j]
        for k in range(j):
            value -= factor[j, k] * vectors[STEP, k]
        vectors[STEP, j] = value * factor[j, j]
    _back_substitute(work)


@inner
def newton_step(work: Workspace, total: float) -> tuple[float, bool]:
    """Store the Newton step. Return its squared decrement, and whether the rank is d.

    Low rank on the way proves nothing, since one huge row causes it until its weight
    falls. So a dependent column rests while it has no gradient of its own, and is
    damped otherwise.
    """
    matrix, factor, vectors = work.matrix, work.factor, work.vectors
    d = work.d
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
