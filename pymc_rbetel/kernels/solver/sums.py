"""Sums of rows in plain NumPy, for the work around a chain: starts, tuning and results."""

import numpy as np

from pymc_rbetel.kernels.solver.workspace import (
    DEFINITE,
    LAGS,
    LANES,
    NO_GROUPS,
    PLAIN,
    TAU,
    level_header,
)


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


def level_index_size(n: int) -> int:
    """Return the length of a `level_index` for ``n`` rows. It is odd, unlike any other index's."""
    return 4 * n + 5


def level_index(codes: np.ndarray, k: int, counts: np.ndarray | None = None) -> np.ndarray:
    """Return the solver's index for ``k`` conditions in each level, numbered from 0 without gaps.

    The last ``k`` columns of g then belong to each row's own level. ``counts`` are as for
    `count_index`.
    """
    n, sizes = len(codes), np.bincount(codes)
    if k < 1 or not (n and sizes.all()):
        raise ValueError("Each level needs a row and a condition. Number the levels without gaps.")
    by_size = np.argsort(-sizes, kind="stable")
    ranks = np.argsort(by_size)
    starts = np.r_[0, np.cumsum(sizes[by_size[::LANES]])] * LANES
    turns = np.empty(n, np.int64)
    turns[np.argsort(codes, kind="stable")] = np.arange(n) - np.repeat(
        np.cumsum(sizes) - sizes, sizes
    )
    index, at = np.zeros(level_index_size(n), np.int64), level_header(n)
    index[0], index[1 : n + 1] = -k, 1 if counts is None else counts
    index[n + 1 : at] = starts[ranks[codes] // LANES] + turns * LANES + ranks[codes] % LANES
    index[at : at + 2 + len(sizes)] = np.r_[len(sizes), counts is not None, ranks]
    index[at + 2 + n :][: len(starts)] = starts
    return index


def arrow_settings(
    tau: float,
    definite: bool,
    mean: np.ndarray,
    shared: np.ndarray,
    cross: np.ndarray,
    blocks: np.ndarray,
) -> np.ndarray:
    """Return the solver's settings for a regulariser on d shared conditions and L levels of k.

    ``mean`` has d + L k entries. Σ is ``shared`` (d, d), ``cross`` (L, k, d) and ``blocks``
    (L, k, k), and 0 between levels.
    """
    parts = [np.array([0, tau, definite]), mean, shared, cross, blocks]
    return np.concatenate([np.ravel(part) for part in parts], dtype=float)


def _levels_of(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the codes and the counts that a `level_index` was made of."""
    n = (len(index) - level_index_size(0)) // 4
    at = level_header(n)
    slots, ranks = index[n + 1 : at], index[at + 2 : at + 2 + index[at]]
    starts = index[at + 2 + n :][: -(-len(ranks) // LANES)]
    bundles = np.searchsorted(starts, slots, side="right") - 1
    counts = index[1 : n + 1 if index[at + 1] else 1].astype(float)
    return np.argsort(ranks)[bundles * LANES + slots % LANES], counts


class Form:
    """How a term treats its rows: the solver's ``index`` and ``settings``, unpacked.

    It has at most one of groups (``codes``), ``lags`` and ``counts``. With counts, row i of g is
    the total of ``counts[i]`` identical trials, and the term is that of a row for each trial.

    Without groups and lags it may have ``levels``, a code for each row. The last ``width`` columns
    of g are then conditions of each row's own level.
    """

    def __init__(self, index: np.ndarray = NO_GROUPS, settings: np.ndarray = PLAIN) -> None:
        self.index, self.settings = index, settings
        self.lags = int(settings[LAGS])
        self.tau = float(settings[TAU]) if len(settings) > 1 else 0.0
        self.definite = bool(self.tau and settings[DEFINITE])
        n = max(len(index) // 2 - 1, 0)
        self.counts = np.empty(0)
        self.levels, self.width = np.empty(0, np.int64), 0
        if n and index[0] < 0:
            (self.levels, self.counts), self.width, n = _levels_of(index), -int(index[0]), 0
        elif n and not index[0]:
            self.counts, n = index[1 : n + 1].astype(float), 0
        self.summed = bool(self.lags or n)
        self.codes = np.empty(n, np.int64)  # each row's group
        if n:
            sizes = np.diff(index[n + 1 : n + 2 + index[0]])
            self.codes[index[1 : n + 1]] = np.repeat(np.arange(index[0]), sizes)

    def conditions(self, columns: int) -> int:
        """Return how many conditions a g of so many ``columns`` stands for."""
        if not self.width:
            return columns
        return columns + self.width * (int(self.index[level_header(len(self.levels))]) - 1)

    def expanded(self, g: np.ndarray) -> np.ndarray:
        """Return ``g`` with a column for each condition. For small problems only."""
        if not self.width:
            return g
        n, d = len(g), g.shape[1] - self.width
        dense = np.zeros((n, self.conditions(g.shape[1])))
        own = d + self.levels[:, None] * self.width + np.arange(self.width)
        dense[:, :d], dense[np.arange(n)[:, None], own] = g[:, :d], g[:, d:]
        return dense

    def dense(self, columns: int) -> "Form":
        """Return the form that goes with the `expanded` g. For small problems only."""
        if not self.width:
            return self
        index = count_index(self.counts) if len(self.counts) else NO_GROUPS
        if len(self.settings) == 1:
            return Form(index, self.settings)
        k, d, size = self.width, columns - self.width, self.conditions(columns)
        head, shared, cross, blocks = np.split(
            self.settings, np.cumsum([3 + size, d * d, (size - d) * d])
        )
        cov, own = np.zeros((size, size)), np.arange(d, size).reshape(-1, k)
        cov[:d, :d], cov[d:, :d] = shared.reshape(d, d), cross.reshape(size - d, d)
        cov[:d, d:] = cov[d:, :d].T
        cov[own[:, :, None], own[:, None, :]] = blocks.reshape(-1, k, k)
        return Form(index, np.r_[head, cov.ravel()])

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
        if self.tau and self.width:
            raise ValueError("The scatter of conditions by level is an arrow. Expand them first.")
        if self.tau:
            pseudo = self.settings[3:].reshape(-1, rows.shape[1])
            sd = np.sqrt(np.diag(pseudo[1:])) + 1e-300
            values, vectors = np.linalg.eigh(pseudo[1:] / sd / sd[:, None])
            root = np.vstack([pseudo[:1], (vectors * np.sqrt(np.maximum(values, 0))).T * sd])
            sums = np.vstack([sums, np.sqrt(self.tau) * root])
        return sums / np.sqrt(self.lags + 1) if self.lags else sums
