"""One sweep of Metropolis-Hastings moves on s."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from pymc_rbetel.kernels.compiling.jit import VECTOR, allocating, kernel, linked
from pymc_rbetel.kernels.moves.blocks import propose_blocks, propose_one_row
from pymc_rbetel.kernels.moves.k_then_s import propose
from pymc_rbetel.kernels.moves.stream import uniform
from pymc_rbetel.kernels.moves.target import SolverTarget, try_flips
from pymc_rbetel.kernels.solver.failure import report
from pymc_rbetel.kernels.solver.solved import try_rows

# Rows and columns of a tally.
K_THEN_S, NEAR_BLOCKS, FAR_BLOCKS, ONE_ROW, SHIFT = range(5)
TRIED, ACCEPTED, FLIPPED = range(3)

MOST_VISITS = 16  # blocks of one group in a sweep, which keeps a sweep O(n)


class Plan(NamedTuple):
    """What a sweep does. A count of 0 switches a move off."""

    repeats: int
    k_then_s: int
    tau: float
    c: float
    near_blocks: int
    far_blocks: int
    one_row: int


@kernel
def _count_after(s: np.ndarray, rows: np.ndarray, count: int) -> int:
    for i in rows:
        count += 1 - 2 * s[i]
    return count


@allocating
def attempt(
    target: Any,
    s: np.ndarray,
    count: int,
    rows: np.ndarray,
    log_ratio: float,
    tally: np.ndarray,
    stream: np.ndarray,
) -> int:
    """Accept or reject a proposal, note that in one row of a tally, and return K."""
    hurdle = math.log(1 - uniform(stream)) - log_ratio
    proposed = _count_after(s, rows, count)
    tally[TRIED] += 1
    if 2 * proposed <= s.size or not hurdle < np.inf:
        return count
    if not (try_flips(target, s, rows, hurdle) if rows.size else hurdle < 0):
        return count
    tally[ACCEPTED] += 1
    tally[FLIPPED] += rows.size
    return proposed


_TARGET = types.NamedTuple(
    [VECTOR, types.float64[:, ::1], VECTOR, *[types.int64[::1]] * 2], SolverTarget
)
_PLAN = types.NamedTuple([types.int64] * 2 + [types.float64] * 2 + [types.int64] * 3, Plan)


@linked(
    types.int64,
    *(_TARGET, types.int8[::1], types.int64, VECTOR, VECTOR, VECTOR),
    *(types.int64[::1], types.int64[::1], _PLAN, types.float64[:, ::1], types.uint64[::1]),
    needs=[try_rows],
)
def _sweep(
    target: Any,
    s: np.ndarray,
    count: int,
    prior: np.ndarray,
    chance: np.ndarray,
    effects: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    plan: Plan,
    tally: np.ndarray,
    stream: np.ndarray,
) -> int:
    for _ in range(plan.repeats):
        for _ in range(plan.k_then_s):
            rows, log_ratio = propose(s, count, prior, plan.tau, plan.c, stream)
            if rows.size:
                count = attempt(target, s, count, rows, log_ratio, tally[K_THEN_S], stream)
        for move in range(NEAR_BLOCKS, FAR_BLOCKS + 1):
            group = near if move == NEAR_BLOCKS else far
            blocks = plan.near_blocks if move == NEAR_BLOCKS else plan.far_blocks
            if blocks == 0 or group.size == 0:
                continue
            visits = min(blocks, MOST_VISITS)
            flips, starts, ratios = propose_blocks(
                s, group, chance, effects, blocks, visits, stream
            )
            for block in range(visits):
                rows = flips[starts[block] : starts[block + 1]]
                if rows.size:
                    count = attempt(target, s, count, rows, ratios[block], tally[move], stream)
        for _ in range(plan.one_row if far.size else 0):
            rows, log_ratio = propose_one_row(s, far, prior, stream)
            if rows.size:
                count = attempt(target, s, count, rows, log_ratio, tally[ONE_ROW], stream)
    return count


def sweep(target: Any, *arguments: Any) -> int:
    """Update ``s`` in place, and return K. See `_sweep` for the arguments.

    The same code serves both paths: compiled for the solver, interpreted for a function.
    """
    if not isinstance(target, SolverTarget):
        return _sweep.__wrapped__(target, *arguments)
    count = _sweep(target, *arguments)
    report(target.buffer)
    return count
