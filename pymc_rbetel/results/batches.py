"""Each row's inclusion probability and its Monte Carlo error, by batch means.

The draws pass through once, so the same numbers come with or without a stored trace.
"""

import numpy as np

BATCHES = 10  # in a chain


class BatchMeans:
    """The running sums of one chain's indicators."""

    def __init__(self, n: int, draws: int) -> None:
        self.draws, self.seen, self.batches = draws, 0, 0
        self._count, self._size = np.zeros(n, np.int32), 0
        self._total, self._squares = np.zeros(n), np.zeros(n)

    def add(self, s: np.ndarray) -> None:
        """Add one draw."""
        np.add(self._count, s, out=self._count, casting="unsafe")
        self.seen += 1
        self._size += 1
        if self.seen * BATCHES >= (self.batches + 1) * self.draws:
            self._close_batch()

    @property
    def total(self) -> np.ndarray:
        """How many of the draws keep each row."""
        return self._total + self._count

    def _close_batch(self) -> None:
        if self._size:
            self._total += self._count
            self._squares += np.square(self._count, dtype=float) / self._size
            self._count[:], self._size = 0, 0
            self.batches += 1

    def result(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and their standard errors, which are NaN after a single draw."""
        self._close_batch()
        mean = self._total / self.seen
        scatter = np.maximum(self._squares / self.seen - mean**2, 0)
        return mean, np.sqrt(scatter / (self.batches - 1 or np.nan))


def pool(means: np.ndarray, errors: np.ndarray, batches: int) -> tuple[np.ndarray, np.ndarray]:
    """Combine chains as one set of batches, so that their disagreement counts as error."""
    scatter = np.mean(errors**2, axis=0) * (batches - 1) + np.var(means, axis=0)
    return means.mean(axis=0), np.sqrt(scatter / (len(means) * batches - 1 or np.nan))
