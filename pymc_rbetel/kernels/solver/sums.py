"""Sums of rows in plain NumPy, for the work around a chain: starts, tuning and results."""

import numpy as np

from pymc_rbetel.kernels.solver.workspace import DEFINITE, LAGS, NO_GROUPS, PLAIN, TAU


def group_index(codes: np.ndarray) -> np.ndarray:
    """Return the solver's index for groups that are numbered from 0, without gaps."""
    n, sizes = len(codes), np.bincount(codes)
    index = np.full(2 * n + 2, n, np.int64)
    index[0], index[1 : n + 1] = len(sizes), np.argsort(codes, kind="stable")
    index[n + 1 : n + 1 + len(sizes)] = np.cumsum(sizes) - sizes
    return index


def count_index(counts: np.ndarray) -> np.ndarray:
    """Return the solver's index for rows that each total ``counts[i]`` ≥ 1 identical trials."""
    index = np.zeros(2 * len(counts) + 2, np.int64)
    index[1 : len(counts) + 1] = counts
    return index


class Form:
    """How a term treats its rows: the solver's ``index`` and ``settings``, unpacked.

    It has at most one of groups (``codes``), ``lags`` and ``counts``. With counts, row i of g is
    the total of ``counts[i]`` identical trials, and the term is that of a row for each trial.
    """

    def __init__(self, index: np.ndarray = NO_GROUPS, settings: np.ndarray = PLAIN) -> None:
        self.index, self.settings = index, settings
        self.lags = int(settings[LAGS])
        self.tau = float(settings[TAU]) if len(settings) > 1 else 0.0
        self.definite = bool(self.tau and settings[DEFINITE])
        n = max(len(index) // 2 - 1, 0)
        self.counts = np.empty(0)
        if n and not index[0]:
            self.counts, n = index[1 : n + 1].astype(float), 0
        self.summed = bool(self.lags or n)
        self.codes = np.empty(n, np.int64)  # each row's group
        if n:
            sizes = np.diff(index[n + 1 : n + 2 + index[0]])
            self.codes[index[1 : n + 1]] = np.repeat(np.arange(index[0]), sizes)

    def sets(self, n: int) -> int:
        """Return how many rows, groups, windows or trials the likelihood counts."""
        if len(self.counts):
            return int(self.counts.sum())
        return int(self.index[0]) if len(self.codes) else n + self.lags

    def sum(self, rows: np.ndarray) -> np.ndarray:
        """Return the sums over groups or windows of a matrix, whose dropped rows must be 0."""
        if len(self.codes):
            return np.column_stack([np.bincount(self.codes, column) for column in rows.T])
        if not self.lags:
            return rows
        running = np.cumsum(np.pad(rows, [(self.lags + 1, self.lags), (0, 0)]), axis=0)
        return running[self.lags + 1 :] - running[: -self.lags - 1]

    def kept_sums(self, g: np.ndarray, s: np.ndarray) -> np.ndarray:
        """Return the sums of the kept rows of ``g``, without the sets that hold none."""
        return self.sum(np.where(s[:, None], g, 0))[self.sum(s[:, None] * 1.0)[:, 0] > 0]

    def to_rows(self, values: np.ndarray) -> np.ndarray:
        """Return, for each row, the mean of ``values`` over the sums that hold it."""
        if len(self.codes):
            return values[self.codes]
        if not self.lags:
            return values
        running = np.cumsum(np.concatenate([np.zeros_like(values[:1]), values]), axis=0)
        return (running[self.lags + 1 :] - running[: -self.lags - 1]) / (self.lags + 1)

    def scatter(self, rows: np.ndarray) -> np.ndarray:
        """Return a matrix whose Gram matrix is the variance that the term gives Σ gᵢ."""
        sums = rows / np.sqrt(self.counts)[:, None] if len(self.counts) else self.sum(rows)
        if self.tau:
            pseudo = self.settings[3:].reshape(-1, rows.shape[1])
            sd = np.sqrt(np.diag(pseudo[1:])) + 1e-300
            values, vectors = np.linalg.eigh(pseudo[1:] / sd / sd[:, None])
            root = np.vstack([pseudo[:1], (vectors * np.sqrt(np.maximum(values, 0))).T * sd])
            sums = np.vstack([sums, np.sqrt(self.tau) * root])
        return sums / np.sqrt(self.lags + 1) if self.lags else sums
