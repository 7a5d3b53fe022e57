"""The regulariser's share of the dual: τ exp(λ·μ + λ·Σλ / 2), for τ rows from N(μ, Σ)."""

import math

import numpy as np
from numba import types

from pymc_rbetel.kernels.compiling.jit import VECTOR, inner, linked
from pymc_rbetel.kernels.solver.levels import dot, row_of
from pymc_rbetel.kernels.solver.workspace import (
    GRADIENT,
    LEAN,
    MEAN,
    PULL,
    SCRATCH,
    TAU,
    UNIT,
    Workspace,
    view,
)


@linked(types.float64, VECTOR, allocates=False, from_python=False)
def _pull_of_levels(buffer: np.ndarray) -> float:
    """Add Σ's arm times the scratch vector to the pull. Return the levels' part of the exponent."""
    work = view(buffer)
    vectors, arm, d, levels = work.vectors, work.arm_pseudo, work.d, work.levels
    for a in range(work.own):
        row, at = a * (d + work.own), d + a * levels
        for j in range(d):
            vectors[PULL, j] += dot(
                arm, (row + j) * levels, vectors, row_of(work, SCRATCH, a), levels
            )
            shared = vectors[SCRATCH, j]
            for rank in range(levels):
                vectors[PULL, at + rank] += arm[row + j, rank] * shared
        for b in range(work.own):
            for rank in range(levels):
                own = vectors[SCRATCH, d + b * levels + rank]
                vectors[PULL, at + rank] += arm[row + d + b, rank] * own
    tilt, length = row_of(work, SCRATCH, 0), work.size - d
    mean = dot(vectors, tilt, vectors, row_of(work, MEAN, 0), length)
    return (mean + dot(vectors, tilt, vectors, row_of(work, PULL, 0), length)) / 2


@inner
def exponent(work: Workspace, which: int) -> float:
    """Return λ·μ + λ·Σλ / 2 for λ = ``vectors[which]``, and store its gradient, the pull."""
    vectors = work.vectors
    for j in range(work.size):
        vectors[SCRATCH, j] = vectors[UNIT, j] * vectors[which, j]
        vectors[PULL, j] = vectors[MEAN, j]
    value = _pull_of_levels(work.buffer) if work.own else 0.0
    for j in range(work.d):
        pull = vectors[PULL, j]
        for k in range(work.d):
            pull += work.pseudo[j, k] * vectors[SCRATCH, k]
        vectors[PULL, j] = pull
        value += vectors[SCRATCH, j] * (vectors[MEAN, j] + pull) / 2
    for j in range(work.size):
        vectors[PULL, j] *= vectors[UNIT, j]
    return value


@linked(types.void, VECTOR, types.float64, allocates=False, from_python=False)
def _add_to_levels(buffer: np.ndarray, weight: float) -> None:
    """Add Σ's arm to the Hessian's. The pull's square is no arrow, and is kept apart."""
    work = view(buffer)
    vectors, d, levels, root = work.vectors, work.d, work.levels, math.sqrt(weight)
    for a in range(work.own):
        for j in range(d + a + 1):
            row = a * (d + work.own) + j
            for rank in range(levels):
                spread = work.arm_pseudo[row, rank] * vectors[UNIT, d + a * levels + rank]
                unit = vectors[UNIT, j] if j < d else vectors[UNIT, d + (j - d) * levels + rank]
                work.arm_matrix[row, rank] += weight * (spread * unit)
    for j in range(work.size):
        vectors[LEAN, j] = root * vectors[PULL, j]


@inner
def add(work: Workspace, which: int, with_hessian: bool) -> float:
    """Return the share at ``vectors[which]``, and add to the gradient and the Hessian."""
    vectors = work.vectors
    weight = work.state[TAU] * math.exp(min(exponent(work, which), 300.0))
    for j in range(work.size):
        vectors[GRADIENT, j] += weight * vectors[PULL, j]
    if not with_hessian:
        return weight
    for j in range(work.d):
        pull = 0.0 if work.own else vectors[PULL, j]
        for k in range(j, work.d):
            spread = work.pseudo[j, k] * vectors[UNIT, j] * vectors[UNIT, k]
            work.matrix[j, k] += weight * (pull * vectors[PULL, k] + spread)
    if work.own:
        _add_to_levels(work.buffer, weight)
    return weight


@inner
def reach(work: Workspace, which: int) -> float:
    """Return the typical size of ``vectors[which]`` times a pseudo-row."""
    vectors, mean = work.vectors, 0.0
    for j in range(work.size):
        mean += vectors[which, j] * vectors[UNIT, j] * vectors[MEAN, j]
    return abs(mean) + math.sqrt(2 * max(exponent(work, which) - mean, 0.0))
