"""Each row's chance of being proposed as good, without an exponential at every draw."""

import math

import numpy as np
from numba import types

from pymc_rbetel.kernels.compiling import simd
from pymc_rbetel.kernels.compiling.jit import VECTOR, linked
from pymc_rbetel.kernels.compiling.simd import WIDTH

_GIVEN = types.Array(types.float64, 1, "C", readonly=True)


@linked(types.float64, _GIVEN, _GIVEN, *[VECTOR] * 5, allocates=False)
def _fill(
    v: np.ndarray,
    log_odds: np.ndarray,
    effects: np.ndarray,
    evidence: np.ndarray,
    against: np.ndarray,
    prior: np.ndarray,
    chance: np.ndarray,
) -> float:
    """Write ``prior`` and ``chance``, and return the expected number of flips."""
    n, changed = len(effects), False
    for i in range(n):
        prior[i] = log_odds[i] if len(log_odds) > 1 else log_odds[0]
        changed |= prior[i] + effects[i] != evidence[i]
    for i in range(n if changed else 0):
        evidence[i] = prior[i] + effects[i]
        against[i] = math.exp(-evidence[i])
    run = n // len(v)  # of rows with one v
    for k in range(len(v)):
        odds = v[k] / (1 - v[k] + 1e-300)  # v may round to 1
        logit = math.log(odds)
        for i in range(np.uint64(k * run), np.uint64((k + 1) * run)):
            prior[i] += logit
            chance[i] = odds / (against[i] + odds)
    spread = simd.splat(0.0)
    for i in range(0, n - WIDTH + 1, WIDTH):
        p = simd.load(chance, i)
        spread = spread + (p - p * p)
    total = simd.lane_sum(spread)
    for i in range(n - n % WIDTH, n):
        total += chance[i] - chance[i] * chance[i]
    return 2 * total


class Odds:
    """The odds against each row, kept for as long as the values behind them stay the same."""

    def __init__(self) -> None:
        self._evidence = self._against = self._prior = self._chance = np.empty(0)

    def at(
        self, v: np.ndarray, log_odds: np.ndarray, effects: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the prior log odds, the proposal's chances, and its expected number of flips.

        The next call overwrites both arrays.
        """
        n = len(effects)
        if len(v) not in (1, n) or len(log_odds) not in (1, n):
            raise ValueError("v and log_odds must have one entry, or one for each row.")
        if len(self._evidence) != n:
            self._evidence, self._against, self._prior, self._chance = np.full((4, n), np.nan)
        v, log_odds = np.ascontiguousarray(v, float), np.ascontiguousarray(log_odds, float)
        own = self._evidence, self._against, self._prior, self._chance
        return self._prior, self._chance, _fill(v, log_odds, effects, *own)

    def even_chance(self) -> np.ndarray:
        """Return the chances at v = 1/2."""
        return 1 / (1 + self._against)
