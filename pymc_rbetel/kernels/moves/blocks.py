"""Our proposals: redraw a block of rows, or add, drop or swap one far row."""

import math

import numpy as np

from pymc_rbetel.kernels.compiling.jit import kernel
from pymc_rbetel.kernels.moves.stream import advance, uniform


@kernel
def propose_blocks(
    s: np.ndarray,
    group: np.ndarray,
    chance: np.ndarray,
    effects: np.ndarray,
    blocks: int,
    visits: int,
    stream: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split ``group`` into random blocks, and redraw the first ``visits`` of them.

    Row i is redrawn as Bernoulli(chanceᵢ), whose log odds are the prior's plus
    effectsᵢ. Blocks share no row, so each proposal holds whatever became of the others.
    Only rows that flip need to be given a block.

    Return the rows to flip, where each block starts among them, and each block's log of
    the prior ratio times the proposal ratio.
    """
    flips = np.empty(group.size + 1, np.int64)
    found, state = 0, stream[0]
    for i in group:
        state, level = advance(state)
        flips[np.uint64(found)] = i
        found += (level < chance[np.uint64(i)]) != (s[np.uint64(i)] == 1)
    stream[0] = state
    labels = np.empty(found, np.int64)
    starts = np.empty(visits + 3, np.int64)
    for k in range(visits + 3):
        starts[k] = 0
    for k in range(found):
        labels[k] = min(int(uniform(stream) * blocks), visits)
        starts[labels[k] + 2] += 1
    for block in range(visits + 1):
        starts[block + 2] += starts[block + 1]
    rows = np.empty(found, np.int64)
    log_ratios = np.empty(visits + 1)
    for k in range(visits + 1):
        log_ratios[k] = 0.0
    for k in range(found):
        i, block = flips[k], labels[k]
        rows[starts[block + 1]] = i
        starts[block + 1] += 1
        log_ratios[block] += (2 * s[i] - 1) * effects[i]
    return rows, starts, log_ratios


@kernel
def propose_one_row(
    s: np.ndarray, group: np.ndarray, prior: np.ndarray, stream: np.ndarray
) -> tuple[np.ndarray, float]:
    """Add a dropped row of ``group``, drop a kept one, or do both.

    Return the rows to flip, and the log of the prior ratio times the proposal ratio.
    """
    kept = 0
    for i in group:
        kept += s[i]
    dropped = group.size - kept
    kind = uniform(stream)
    add, drop = kind < 0.6, kind >= 0.4
    rows = np.empty(2, np.int64)
    if (add and dropped == 0) or (drop and kept == 0):
        return rows[:0], 0.0
    to_add, to_drop = int(uniform(stream) * dropped), int(uniform(stream) * kept)
    found, log_ratio = 0, 0.0
    for i in group:
        if s[i]:
            chosen = drop and to_drop == 0
            to_drop -= 1
        else:
            chosen = add and to_add == 0
            to_add -= 1
        if chosen:
            rows[found] = i
            found += 1
            log_ratio += -prior[i] if s[i] else prior[i]
    if not drop:
        log_ratio += math.log(dropped / (kept + 1))
    elif not add:
        log_ratio += math.log(kept / (dropped + 1))
    return rows[:found], log_ratio
