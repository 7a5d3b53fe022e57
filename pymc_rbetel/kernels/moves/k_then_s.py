"""The paper's proposal: draw a new K, then a subset of that size near the current one."""

import math

import numpy as np
from numba import types

from pymc_rbetel.kernels.compiling.jit import VECTOR, allocating, inner, linked
from pymc_rbetel.kernels.moves.stream import uniform


@inner
def _log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


@inner
def _ratio(k: int, first: int, second: int, size: int, odds: float) -> float:
    """Return term k + 1 over term k. See `_draw_and_normalise`."""
    ratio = odds * (first - k) / (k + 1)
    return ratio if second < 0 else ratio * (size - k) / (second - size + k + 1)


@inner
def _draw_and_normalise(
    low: int, high: int, first: int, second: int, size: int, odds: float, level: float
) -> tuple[int, float]:
    """Draw k in [low, high] in proportion to its term, and return the log of their sum.

    The terms are C(first, k) C(second, size − k) oddsᵏ, Fisher's noncentral
    hypergeometric. A negative ``second`` leaves that factor out, for a Binomial. Both
    are log-concave, so the sum runs outward from the mode until terms stop counting.
    """
    mode, top = low, high
    while mode < top:
        middle = (mode + top) // 2
        if _ratio(middle, first, second, size, odds) > 1:
            mode = middle + 1
        else:
            top = middle
    k, term = mode, 1.0
    while k > low and term > 1e-20:
        k -= 1
        term /= _ratio(k, first, second, size, odds)
    start, start_term, total = k, term, term
    while k < high and (k < mode or term > 1e-20):
        term *= _ratio(k, first, second, size, odds)
        total += term
        k += 1
    drawn, term, left = start, start_term, level * total - start_term
    while left > 0 and drawn < k:
        term *= _ratio(drawn, first, second, size, odds)
        left -= term
        drawn += 1
    log_peak = _log_choose(first, mode) + mode * math.log(odds)
    if second >= 0:
        log_peak += _log_choose(second, size - mode)
    return drawn, log_peak + math.log(total)


@inner
def _draw_count(n: int, count: int, c: float, level: float) -> tuple[int, float, float]:
    """Draw K† from Binomial(n, c K / n) on (n/2, n]. Return it, the log odds and normaliser."""
    odds = c * count / (n - c * count)
    drawn, log_total = _draw_and_normalise(n // 2 + 1, n, n, -1, 0, odds, level)
    return drawn, math.log(odds), log_total


@inner
def _draw_overlap(n: int, count: int, size: int, odds: float, level: float) -> tuple[int, float]:
    """Draw how many active rows stay in a subset of ``size``. Return it and the normaliser.

    A subset with overlap m has weight τ^n ρ^(K + K† − 2m), for ρ = (1 − τ) / τ. All but
    ρ^(-2m) is the same in both directions, and cancels.
    """
    low, high = max(0, size + count - n), min(count, size)
    return _draw_and_normalise(low, high, count, n - count, size, odds, level)


@allocating
def _choose_flips(
    s: np.ndarray, count: int, drops: int, adds: int, stream: np.ndarray
) -> np.ndarray:
    order = np.empty(s.size, np.int64)  # the active rows, then the rest
    front, back = 0, count
    for i in range(s.size):
        order[front if s[i] else back] = i
        front += s[i]
        back += 1 - s[i]
    rows = np.empty(drops + adds, np.int64)
    for k in range(drops + adds):
        start, end = (k, count) if k < drops else (count + k - drops, s.size)
        pick = start + int(uniform(stream) * (end - start))
        rows[k] = order[pick]
        order[pick] = order[start]
    return rows


@linked(
    types.Tuple([types.int64[::1], types.float64]),
    *(types.int8[::1], types.int64, VECTOR, types.float64, types.float64, types.uint64[::1]),
)
def propose(
    s: np.ndarray, count: int, prior: np.ndarray, tau: float, c: float, stream: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the rows to flip, and the log of the prior ratio times the proposal ratio."""
    n = s.size
    size, log_odds_out, count_norm_out = _draw_count(n, count, c, uniform(stream))
    _, log_odds_back, count_norm_back = _draw_count(n, size, c, 0.0)
    log_ratio = _log_choose(n, count) + count * log_odds_back
    log_ratio -= _log_choose(n, size) + size * log_odds_out
    log_ratio += count_norm_out - count_norm_back

    odds = (tau / (1 - tau)) ** 2
    overlap, subset_norm_out = _draw_overlap(n, count, size, odds, uniform(stream))
    _, subset_norm_back = _draw_overlap(n, size, count, odds, 0.0)
    log_ratio += subset_norm_out - subset_norm_back

    rows = _choose_flips(s, count, count - overlap, size - overlap, stream)
    for i in rows:
        log_ratio += -prior[i] if s[i] else prior[i]
    return rows, log_ratio
