"""Choose the rows that a chain starts with. NumPy only."""

import numpy as np

from pymc_rbetel.inputs import rank

REJECTED = -3.0  # log odds below this keep a row out of a start, if the conditions allow
_TYPICAL = 10  # typical deviations from the median, 6.7 sds of a normal, that a good row stays in
_GROSS = 1000  # the cube of `_TYPICAL`, since the symmetry key cubes a residual
# Scores below which to keep rows. Where gross ends and a long tail begins depends on g, so the
# density judges between a cubic's limit and two more, each about a sixth of the last.
LIMITS = (_GROSS, 150, 30)
_OVERFLOW = 1e300  # stands for an entry that is not finite, which ranks its row last
# With columns of one size: a direction of g that is missing, a row that alone gives one, and a row
# that would supply one. Each is far above rounding, and the last is above the first.
_MISSING, _ALONE, _SUPPLIES = 1e-7, 1 - 1e-9, 1e-5


def outlyingness(g: np.ndarray) -> np.ndarray:
    """Score rows by their robust distance from the middle of g. Above `_GROSS` is gross.

    A cubic condition has long tails even for good rows, so one column must be very far
    out to count, while all columns together need only be ten typical deviations out.
    """
    highest, lowest = np.zeros(len(g)), np.full(len(g), np.inf)
    for column in np.where(np.isfinite(g), g, _OVERFLOW).T:
        deviation = np.abs(column - np.median(column))
        present = deviation > 0
        if present.any():
            distance = deviation / np.median(deviation[present])
            highest = np.maximum(highest, distance)
            lowest = np.minimum(lowest, np.where(present, distance, np.inf))
    all_far = np.isfinite(lowest) & (lowest > _TYPICAL)
    return np.maximum(highest, np.where(all_far, _GROSS / _TYPICAL * lowest, 0))


def soft_weights(g: np.ndarray) -> np.ndarray:
    """Bound each row's influence. Only an overflowing row gets no weight."""
    return _TYPICAL / np.maximum(outlyingness(g), _TYPICAL) * np.isfinite(g).all(axis=1)


def _needed(g: np.ndarray, kept: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Add the best rows that give every direction of g at least two rows to balance."""
    kept, unit = kept.copy(), rank.balanced(np.where(np.isfinite(g), g, 0))
    for _ in range(2 * g.shape[1]):
        left, values, right = np.linalg.svd(unit[kept], full_matrices=False)
        kept_rank = np.count_nonzero(values > _MISSING * values[0])
        lonely = left[np.square(left[:, :kept_rank]).sum(axis=1) > _ALONE, :kept_rank]
        gaps = np.vstack([right[kept_rank:], lonely / values[:kept_rank] @ right[:kept_rank]])
        if not len(gaps):
            break
        gaps /= np.linalg.norm(gaps, axis=1, keepdims=True)
        helpful = order[(~kept & (np.abs(unit @ gaps.T) > _SUPPLIES).any(axis=1))[order]]
        if not len(helpful):
            break
        kept[helpful[0]] = True
    return kept


class Ranking:
    """One vector of indicators' rows, from the most to the least trustworthy."""

    def __init__(self, g: np.ndarray, log_odds: np.ndarray, has_hull: bool) -> None:
        self.g, self.has_hull = g, has_hull
        self.score = outlyingness(g)
        self.rejected = log_odds < REJECTED
        self.order = np.lexsort((self.score, np.where(self.rejected, -log_odds, 0)))

    def below(self, limit: float) -> np.ndarray:
        """Keep the rows that score below ``limit``, a majority, and those that g needs."""
        kept = (self.score < limit) & ~self.rejected
        kept[self.order[: max(len(kept) // 2, self.g.shape[1]) + 1]] = True
        return _needed(self.g, kept, self.order) if self.has_hull else kept
