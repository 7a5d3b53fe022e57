"""Factor the Hessian of the shared conditions, and solve with it."""

import math

from pymc_rbetel.kernels.compiling.jit import inner
from pymc_rbetel.kernels.solver.workspace import DIAGONAL, STEP, Workspace

# A column is dependent when the others leave less than this share of its weighted
# sum of squares. Data rounded to 15 digits put a boundary point about 1e-15 inside.
RANK_TOLERANCE = 1e-13


@inner
def back_substitute(work: Workspace) -> None:
    """Replace the step y by L⁻ᵀy. The factor's diagonal holds reciprocals."""
    factor, vectors = work.factor, work.vectors
    d = work.d
    for j in range(d - 1, -1, -1):
        value = vectors[STEP, j]
        for k in range(j + 1, d):
            value -= factor[k, j] * vectors[STEP, k]
        vectors[STEP, j] = value * factor[j, j]


@inner
def forward_substitute(work: Workspace, which: int) -> None:
    """Replace y = ``vectors[which]`` by L⁻¹y."""
    factor, vectors = work.factor, work.vectors
    for j in range(work.d):
        value = vectors[which, j]
        for k in range(j):
            value -= factor[j, k] * vectors[which, k]
        vectors[which, j] = value * factor[j, j]


@inner
def invert_pivot(pivot: float, diagonal: float, pull: float, total: float) -> tuple[float, bool]:
    """Return the reciprocal of the factor's diagonal, and whether the column is independent.

    Low rank on the way proves nothing, since one huge row causes it until its weight
    falls. So a dependent column rests while it has no gradient of its own, and is
    damped otherwise.
    """
    floor = RANK_TOLERANCE * diagonal
    independent = (pivot > floor) & (pivot > 1e-290)
    damped = (floor > 1e-290) & (pull * pull > RANK_TOLERANCE * floor * total)
    inverse = 1 / math.sqrt(pivot if independent else floor)
    return inverse if independent | damped else 0.0, independent


@inner
def factorise(work: Workspace, total: float) -> tuple[float, bool]:
    """Factor, and replace the step y by L⁻¹y. Return its square, and whether the rank is d."""
    matrix, factor, vectors = work.matrix, work.factor, work.vectors
    d = work.d
    decrement, full_rank = 0.0, True
    for j in range(d):
        pivot, pull = matrix[j, j], vectors[STEP, j]
        for k in range(j):
            pivot -= factor[j, k] * factor[j, k]
            pull -= factor[j, k] * vectors[STEP, k]
        inverse, independent = invert_pivot(pivot, vectors[DIAGONAL, j], pull, total)
        full_rank &= independent
        factor[j, j] = inverse
        vectors[STEP, j] = pull * inverse
        decrement += vectors[STEP, j] * vectors[STEP, j]
        for i in range(j + 1, d):
            value = matrix[j, i]
            for k in range(j):
                value -= factor[i, k] * factor[j, k]
            factor[i, j] = value * inverse if independent else 0.0
    return decrement, full_rank
