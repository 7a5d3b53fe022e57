"""The regulariser's share of the dual: τ exp(λ·μ + λ·Σλ / 2), for τ rows from N(μ, Σ)."""

import math

from pymc_rbetel.kernels.compiling.jit import inner
from pymc_rbetel.kernels.solver.workspace import GRADIENT, PULL, TAU, UNIT, Workspace


@inner
def exponent(work: Workspace, which: int) -> float:
    """Return λ·μ + λ·Σλ / 2 for λ = ``vectors[which]``, and store its gradient, the pull."""
    vectors, pseudo = work.vectors, work.pseudo
    value = 0.0
    for j in range(work.d):
        pull = pseudo[0, j]
        for k in range(work.d):
            pull += pseudo[1 + j, k] * (vectors[UNIT, k] * vectors[which, k])
        vectors[PULL, j] = pull * vectors[UNIT, j]
        value += vectors[which, j] * vectors[UNIT, j] * (pseudo[0, j] + pull) / 2
    return value


@inner
def add(work: Workspace, which: int) -> float:
    """Return the share at ``vectors[which]``, and add to the gradient and the Hessian."""
    vectors = work.vectors
    weight = work.state[TAU] * math.exp(min(exponent(work, which), 300.0))
    for j in range(work.d):
        vectors[GRADIENT, j] += weight * vectors[PULL, j]
        for k in range(j, work.d):
            spread = work.pseudo[1 + j, k] * vectors[UNIT, j] * vectors[UNIT, k]
            work.matrix[j, k] += weight * (vectors[PULL, j] * vectors[PULL, k] + spread)
    return weight


@inner
def reach(work: Workspace, which: int) -> float:
    """Return the typical size of ``vectors[which]`` times a pseudo-row."""
    vectors, mean = work.vectors, 0.0
    for j in range(work.d):
        mean += vectors[which, j] * vectors[UNIT, j] * work.pseudo[0, j]
    return abs(mean) + math.sqrt(2 * max(exponent(work, which) - mean, 0.0))
