"""Forward draws from the two priors."""

import numpy as np
from scipy import special

# Beyond this many standard deviations below 1/2, a Beta's tail is nearly exponential.
FAR_TAIL = 10.0


def truncated_beta(rng: np.random.Generator, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Draw from Beta(alpha, beta) on (1/2, 1], for parameters of one shape."""
    a, b = np.ravel(alpha).astype(float), np.ravel(beta).astype(float)
    if not (np.all(a > 0) and np.all(b > 0)):
        raise ValueError("TruncatedBeta needs positive alpha and beta.")
    mass = special.betainc(b, a, 0.5)
    rest = special.betaincinv(b, a, rng.random(a.size) * mass)
    # Out there the mass may underflow. With 1 - v = exp(-t) / 2, an exponential density
    # bounds that of t so closely that about 99% of its draws are accepted.
    todo = np.flatnonzero(b - a > FAR_TAIL * np.sqrt(a + b))
    while todo.size:
        bend = np.maximum(a[todo] - 1, 0)
        t = rng.exponential(1 / (b[todo] - bend))
        rest[todo] = np.exp(-t) / 2
        log_accept = (a[todo] - 1) * np.log1p(-np.expm1(-t)) - bend * t
        todo = todo[np.log1p(-rng.random(todo.size)) > log_accept]
    return (1 - rest).reshape(np.shape(alpha))


def _pick(rng: np.random.Generator, weights: np.ndarray) -> np.ndarray:
    """Draw an index along the last axis, in proportion to ``weights``."""
    cumulative = np.cumsum(weights, axis=-1)
    level = rng.random(cumulative[..., -1:].shape) * cumulative[..., -1:]
    return (cumulative <= level).sum(axis=-1)


def majority(rng: np.random.Generator, logits: np.ndarray) -> np.ndarray:
    """Draw independent Bernoullis, given that more than half are 1, in O(n log² n).

    A tree holds the distribution of the count in each run of rows. The total is drawn at
    the root and split downward. Tilting first keeps the needed counts from underflowing.
    """
    n = len(logits)
    least = n // 2 + 1
    if np.isnan(logits).any() or np.count_nonzero(logits > -np.inf) < least:
        raise ValueError("Inclusion needs v in (0, 1) and finite log_odds.")
    s = rng.random(n) < special.expit(logits)
    if s.sum() >= least:
        return s.astype(np.int8)
    low, tilt = 0.0, 50.0 - min(float(np.sort(logits)[n - least]), 0.0)
    for _ in range(100):
        middle = (low + tilt) / 2
        short = special.expit(logits + middle).sum() < least - 0.5
        low, tilt = (middle, tilt) if short else (low, middle)
    chance = np.zeros(1 << (n - 1).bit_length())
    chance[:n] = special.expit(logits + tilt)
    levels = [np.column_stack([1 - chance, chance])]
    while len(levels[-1]) > 1:
        size = 2 * levels[-1].shape[1] - 1
        spectra = np.fft.rfft(levels[-1], size)
        sums = np.fft.irfft(spectra[::2] * spectra[1::2], size)
        levels.append(np.where(sums > 1e-14, sums, 0))
    excess = np.arange(n + 1 - least)
    counts = least + _pick(rng, levels.pop()[:, least : n + 1] * np.exp(-tilt * excess))
    for level in reversed(levels):
        right = counts[:, None] - np.arange(level.shape[1])
        possible = (right >= 0) & (right < level.shape[1])
        partner = np.take_along_axis(level[1::2], np.where(possible, right, 0), axis=1)
        left = _pick(rng, level[::2] * partner * possible)
        counts = np.column_stack([left, counts - left]).ravel()
    return counts[:n].astype(np.int8)
