"""Move v and s together, so that neither holds the other back.

Write sᵢ = 1[uᵢ < pᵢ(v)], with logit pᵢ(v) = logit v + log_oddsᵢ + effectsᵢ. Moving v
with the uniforms u held fixed flips only the rows whose uᵢ it passes, and K follows.
"""

import math

import numpy as np

from pymc_rbetel.kernels.compiling.jit import kernel
from pymc_rbetel.kernels.moves.stream import uniform


@kernel
def propose_shift(
    s: np.ndarray,
    chance: np.ndarray,
    effects: np.ndarray,
    v: float,
    v_new: float,
    stream: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Return the rows that flip, and the log of the prior ratio for s times the proposal ratio.

    ``chance`` is pᵢ(1/2).
    """
    n = s.size
    log_ratio = 0.0
    # Products of eight, each factor at least min(v, 1 - v), save most of the logarithms.
    product = 1.0
    for start in range(0, n, 8):
        before = after = 1.0
        for i in range(start, min(start + 8, n)):
            before *= v * chance[i] + (1 - v) * (1 - chance[i])
            after *= v_new * chance[i] + (1 - v_new) * (1 - chance[i])
        product *= after / before
        if not 1e-100 < product < 1e100:
            log_ratio += math.log(product)
            product = 1.0
    log_ratio += math.log(product)

    # No row flips with probability above 1 - exp(-distance), so skip ahead at that rate.
    distance = abs(math.log(v_new / v * (1 - v) / (1 - v_new)))
    rows = np.empty(n, np.int64)
    found = 0
    if distance > 0:
        bound = -math.expm1(-distance)
        leaving = 0 if v_new > v else 1
        share = v_new / v if leaving else (1 - v_new) / (1 - v)
        position = -math.log(1 - uniform(stream)) / distance
        while position < n:
            i = int(position)
            if s[i] == leaving:
                before = v * chance[i] + (1 - v) * (1 - chance[i])
                after = v_new * chance[i] + (1 - v_new) * (1 - chance[i])
                if uniform(stream) * bound < 1 - share * before / after:
                    rows[found] = i
                    found += 1
                    log_ratio += (2 * leaving - 1) * effects[i]
            position = i + 1 - math.log(1 - uniform(stream)) / distance
    return rows[:found], log_ratio
