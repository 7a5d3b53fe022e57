"""Remote entries in the data of any conditions, and whether a fit bears them out."""

from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from pymc_rbetel.screening.pilots.suspects import find_suspects

Using = Callable[[int, np.ndarray | float], AbstractContextManager]  # as in `Columns`

OFF_LINE, _BETTER = 3.0, 2.0  # a size that is no longer ordinary, and a ratio that is no chance
_MOST_REMOTE = 0.4  # of the rows; with more, the data are lumpy and not wrong
_MOST_LEVERAGE = 100.0  # that excuses a remote row's error; further out no line can be trusted


def remote_values(x: np.ndarray) -> np.ndarray:
    """Mark the entries of one column that are errors unless the conditions bear them out."""
    remote = ~np.isfinite(x)
    finite = np.flatnonzero(~remote)
    for rows, gross in find_suspects(x[finite]) if len(finite) else ():
        remote[finite[rows]] |= gross
    return remote


def remote_cells(
    numbers: np.ndarray, find: Callable[[np.ndarray], np.ndarray] = remote_values
) -> np.ndarray:
    """Mark such entries in each column."""
    cells = np.zeros(numbers.shape, bool)
    for x, own in zip(numbers.T, cells.T, strict=True):
        own[:] = find(x)
    return cells & (cells.any(axis=1).mean() < _MOST_REMOTE)


def fitting(size: np.ndarray, leverage: np.ndarray) -> np.ndarray:
    """Tell which rows fit. The fit did not see them, so they have its prediction's error too."""
    return size < OFF_LINE * np.sqrt(1 + np.minimum(leverage, _MOST_LEVERAGE))


class Cells:
    """The remote ``cells`` that g feels. It ignores a missing outcome that it multiplies by 0."""

    def __init__(
        self, numbers: np.ndarray, cells: np.ndarray, using: Using, g: Callable[[], np.ndarray]
    ) -> None:
        self._numbers, self._using, self.marked = numbers, using, cells
        felt, here = cells.copy(), g()
        for j in np.flatnonzero(cells.any(axis=0)).tolist():
            with self._moved(j):
                felt[:, j] &= (g() != here).any(axis=1)
        self.marked = felt

    def _moved(self, j: int) -> AbstractContextManager:
        """Put a typical value in the remote cells of one column."""
        x, remote = self._numbers[:, j], self.marked[:, j]
        return self._using(j, np.where(remote, np.quantile(x[~remote], 0.5, method="lower"), x))

    def needed(
        self, rows: np.ndarray, size: np.ndarray, measure: Callable[[], np.ndarray]
    ) -> np.ndarray:
        """Tell which of some remote ``rows`` would not fit with a typical value in any cell."""
        found = self.marked.any(axis=1) & rows
        for j, remote in enumerate(self.marked.T):
            if (found & remote).any():
                with self._moved(j):
                    found &= (measure() > np.maximum(OFF_LINE, _BETTER * size)) | ~remote
        return found
