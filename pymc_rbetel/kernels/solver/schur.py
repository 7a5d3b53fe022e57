"""Solve with the whole Hessian. Any levels are eliminated first, each by itself.

That leaves the Schur complement of their blocks for the shared conditions, and the factor L of an
arrow. With a regulariser the Hessian is L (I + y yᵀ) Lᵀ, and by Sherman and Morrison's formula the
middle has the inverse I − e eᵀ, for the *lean* e = y / √(1 + y·y).
"""

import math

import numpy as np
from numba import types

from pymc_rbetel.kernels.compiling.jit import VECTOR, inner, linked
from pymc_rbetel.kernels.solver import cholesky
from pymc_rbetel.kernels.solver.levels import dot, row_of
from pymc_rbetel.kernels.solver.workspace import (
    DIAGONAL,
    GRADIENT,
    LEAN,
    LEVELS,
    SCRATCH,
    STEP,
    TAU,
    Workspace,
    view,
)


@inner
def _less_earlier(work: Workspace, which: int, a: int) -> None:
    """Take from the entries for own column ``a`` what the own columns before it explain."""
    vectors, d, levels = work.vectors, work.d, work.levels
    for b in range(a):
        for rank in range(levels):
            known = work.arm_factor[a * (d + work.own) + d + b, rank]
            vectors[which, d + a * levels + rank] -= known * vectors[which, d + b * levels + rank]


@inner
def _divide(work: Workspace, which: int, a: int) -> None:
    """Divide the entries for own column ``a`` by the factor's diagonal."""
    at, row = work.d + a * work.levels, a * (work.d + work.own) + work.d + a
    for rank in range(work.levels):
        work.vectors[which, at + rank] *= work.arm_factor[row, rank]


@inner
def _hand_on(work: Workspace, which: int, a: int) -> None:
    """Finish the forward substitution of own column ``a``, and pass it to the shared ones."""
    _divide(work, which, a)
    for j in range(work.d):
        at = (a * (work.d + work.own) + j) * work.levels
        known = dot(work.arm_factor, at, work.vectors, row_of(work, which, a), work.levels)
        work.vectors[which, j] -= known


@inner
def _eliminate(work: Workspace, a: int, total: float) -> int:
    """Factor own column ``a`` in every level. Return in how many it is independent."""
    matrix, factor, vectors = work.arm_matrix, work.arm_factor, work.vectors
    d, levels, width = work.d, work.levels, work.d + work.own
    found = 0
    for step in range(width - a):  # the pivot, the later own columns, then the shared ones
        j = (d + a + step) if d + a + step < width else d + a + step - width
        row = (j - d) * width + d + a if j >= d else a * width + j
        for rank in range(levels):
            factor[row, rank] = matrix[row, rank]
        for b in range(a):
            mine, other = a * width + d + b, (j - d) * width + d + b if j >= d else b * width + j
            for rank in range(levels):
                factor[row, rank] -= factor[mine, rank] * factor[other, rank]
        if step:
            for rank in range(levels):
                factor[row, rank] *= vectors[SCRATCH, rank]
            continue
        for rank in range(levels):
            inverse, independent = cholesky.invert_pivot(
                factor[row, rank], matrix[row, rank], vectors[STEP, d + a * levels + rank], total
            )
            factor[row, rank], vectors[SCRATCH, rank] = inverse, inverse if independent else 0.0
            found += independent
    for j in range(d):
        for k in range(j, d):
            left, right = (a * width + j) * levels, (a * width + k) * levels
            work.matrix[j, k] -= dot(factor, left, factor, right, levels)
    return found


@inner
def _forward(work: Workspace, which: int) -> None:
    for a in range(work.own):
        _less_earlier(work, which, a)
        _hand_on(work, which, a)
    cholesky.forward_substitute(work, which)


@inner
def _square(work: Workspace, which: int) -> float:
    at = row_of(work, which, 0)
    total = dot(work.vectors, at, work.vectors, at, work.size - work.d)
    for j in range(work.d):
        total += work.vectors[which, j] * work.vectors[which, j]
    return total


@inner
def _back(work: Workspace) -> float:
    """Multiply the step by I − e eᵀ and then by L⁻ᵀ. Return its product with e."""
    vectors, factor = work.vectors, work.arm_factor
    d, levels, width = work.d, work.levels, work.d + work.own
    along = dot(work.lean, d, vectors, row_of(work, STEP, 0), work.size - d)
    for j in range(d):
        along += work.lean[j] * vectors[STEP, j]
    for j in range(work.size):
        vectors[STEP, j] -= along * work.lean[j]
    cholesky.back_substitute(work)
    for a in range(work.own - 1, -1, -1):
        at = d + a * levels
        for j in range(d):
            shared = vectors[STEP, j]
            for rank in range(levels):
                vectors[STEP, at + rank] -= factor[a * width + j, rank] * shared
        for b in range(a + 1, work.own):
            for rank in range(levels):
                later = vectors[STEP, d + b * levels + rank]
                vectors[STEP, at + rank] -= factor[b * width + d + a, rank] * later
        _divide(work, STEP, a)
    return along


@linked(
    types.Tuple([types.float64, types.boolean]),
    VECTOR,
    types.float64,
    allocates=False,
    from_python=False,
)
def _step_with_levels(buffer: np.ndarray, total: float) -> tuple[float, bool]:
    work = view(buffer)
    found = 0
    for a in range(work.own):
        _less_earlier(work, STEP, a)
        found += _eliminate(work, a, total)
        _hand_on(work, STEP, a)
    full_rank = cholesky.factorise(work, total)[1] and found == work.own * buffer[LEVELS]
    if buffer[TAU]:
        _forward(work, LEAN)
        share = 1 / math.sqrt(1 + _square(work, LEAN))
        for j in range(work.size):
            work.lean[j] = share * work.vectors[LEAN, j]
    decrement = _square(work, STEP)
    return max(decrement - _back(work) ** 2, 0.0), full_rank


@linked(types.void, VECTOR, allocates=False, from_python=False)
def _invert_with_levels(buffer: np.ndarray) -> None:
    work = view(buffer)
    _forward(work, STEP)
    _back(work)


@inner
def newton_step(work: Workspace, total: float) -> tuple[float, bool]:
    """Store the Newton step. Return its squared decrement, and whether the rank is full.

    With levels this uses the Hessian up.
    """
    for j in range(work.size):
        work.vectors[STEP, j] = -work.vectors[GRADIENT, j]
    for j in range(work.d):
        work.vectors[DIAGONAL, j] = work.matrix[j, j]
    if work.own:
        return _step_with_levels(work.buffer, total)
    result = cholesky.factorise(work, total)
    cholesky.back_substitute(work)
    return result


@inner
def apply_inverse(work: Workspace) -> None:
    """Multiply the step by the inverse of the Hessian that was last factored."""
    if work.own:
        _invert_with_levels(work.buffer)
    else:
        cholesky.forward_substitute(work, STEP)
        cholesky.back_substitute(work)
