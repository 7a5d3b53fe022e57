"""The precision of all levels' effects: blocks for the first factor, and a dense rest."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from pymc_rbetel.estimation.levels.layout import Layout

_NO_PRIOR = 1e-8  # of a typical row's precision: it only settles what no row can tell


def typical(layout: Layout, rows: np.ndarray) -> list[np.ndarray]:
    """Return each factor's part of the mean of the rows' matrices."""
    return [rows[:, own, own].mean(axis=0) for own in layout.columns]


class Arrow:
    """The sum of the rows' precisions, and of a prior one for each level of each factor.

    Without ``priors`` it is singular but for a trace, and `solve` needs a vector in its range.
    """

    def __init__(
        self, layout: Layout, rows: np.ndarray, priors: Sequence[np.ndarray] | None = None
    ) -> None:
        self.layout, self._refines = layout, priors is None
        self.priors = priors or [_NO_PRIOR * mean for mean in typical(layout, rows)]
        first, *others = (x + p for x, p in zip(layout.blocks(rows), self.priors, strict=True))
        self._blocks = np.linalg.inv(np.linalg.cholesky(first))
        count, k, _ = first.shape
        size, places = count * k, layout.places
        self._whiten = sparse.bsr_array((self._blocks, np.arange(count), np.arange(count + 1)))
        left, right = np.broadcast_arrays(places[:, :, None], places[:, None, k:] - size)
        rest = sparse.csr_array(
            (rows[:, :, k:].ravel(), (left.ravel(), right.ravel())),
            shape=(layout.size, layout.size - size),
        )
        self._cross = sparse.csr_array(self._whiten @ rest[:size])
        schur = (rest[size:] - self._cross.T @ self._cross).toarray()
        if others:
            schur += linalg.block_diag(
                *(np.kron(np.eye(len(x)), p) for x, p in zip(others, self.priors[1:], strict=True))
            )
        self._corner = linalg.cho_factor(schur) if others else None

    def _solve(self, right: np.ndarray) -> np.ndarray:
        size = self._whiten.shape[0]
        white, rest = self._whiten @ right[:size], right[size:]
        if self._corner is not None:
            rest = linalg.cho_solve(self._corner, rest - self._cross.T @ white, check_finite=False)
            white = white - self._cross @ rest
        return np.concatenate([self._whiten.T @ white, rest])

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return the inverse times a vector or a matrix."""
        found = self._solve(right)
        return (
            found + self._solve(self.layout.times(self.priors, found)) if self._refines else found
        )

    def covariances(self) -> np.ndarray:
        """Return the part of the inverse that belongs to each row's effects."""
        (count, k, _), places = self._blocks.shape, self.layout.places
        first = self._blocks.transpose(0, 2, 1) @ self._blocks
        if self._corner is None:
            return first[self.layout.factors[0].codes]
        corner = linalg.cho_solve(self._corner, np.eye(self._cross.shape[1]))
        gain = sparse.csr_array(self._whiten.T @ self._cross)
        cross, rest = -(gain @ corner), places[:, k:] - count * k
        first -= cross.reshape(count, k, -1) @ gain.toarray().reshape(count, k, -1).swapaxes(1, 2)
        side = cross[places[:, :k, None], rest[:, None]]
        return np.block(
            [
                [first[self.layout.factors[0].codes], side],
                [side.swapaxes(1, 2), corner[rest[:, :, None], rest[:, None]]],
            ]
        )
