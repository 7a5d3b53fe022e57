"""The pilot's likelihood as a normal one, and what that says of each level given all else."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_rbetel.estimation.levels.arrow import Arrow
from pymc_rbetel.regression.levels.pilot import Pilot


class Evidence(NamedTuple):
    """A factor's log likelihood is about Σ hₗ·aₗ − ½ aₗᵀ Pₗ aₗ, over its levels' effects aₗ.

    h = constant + slope β − links b, where b holds the effects of the smaller factors. Those of the
    larger ones are integrated out, under the pilot's spreads. Both vectors hold one effect in all
    levels of a factor, and then the next.
    """

    precisions: np.ndarray
    constant: np.ndarray
    slope: np.ndarray
    links: sparse.coo_array


def _blocks(matrix: sparse.csr_array, k: int) -> np.ndarray:
    """Return the diagonal blocks, without any negative part that approximations have left."""
    cells = [matrix.diagonal(j - i)[min(i, j) :: k] for i in range(k) for j in range(k)]
    values, axes = np.linalg.eigh(np.transpose(cells).reshape(-1, k, k))
    return axes * np.maximum(values, 0)[:, None] @ axes.swapaxes(1, 2)


def _diagonal(blocks: np.ndarray) -> sparse.csr_array:
    return sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()


class Normal:
    """Least squares on the pilot's working response."""

    def __init__(self, pilot: Pilot) -> None:
        self._fit, self._layout = fit, layout = pilot.fit, pilot.layout
        Z, X = pilot.columns, pilot.rows.X * pilot.kept[:, None]
        squares = np.square(Z).sum(axis=1)
        weights = np.einsum("naa->n", fit.precisions) / np.where(squares > 0, squares, 1)
        root = np.sqrt(np.where(pilot.kept, weights, 0))[:, None]
        self._X, Z = X * root, Z * root
        starts = np.arange(0, Z.size + 1, layout.width)
        self._Z = sparse.csr_array((Z.ravel(), layout.places.ravel(), starts))
        self._priors = [np.linalg.inv(spread) for spread in fit.spreads]
        arrow = Arrow(layout, Z[:, :, None] * Z[:, None], self._priors)
        self._follow = -arrow.solve(self._Z.T @ self._X)  # the effects' slopes in β

    def standard_errors(self) -> np.ndarray:
        """Return the coefficients', by generalised least squares."""
        rest, follow = self._X + self._Z @ self._follow, self._follow
        precision = rest.T @ rest + follow.T @ self._layout.times(self._priors, follow)
        units = np.sqrt(np.diag(precision))
        return np.sqrt(np.diag(np.linalg.pinv(precision / units / units[:, None]))) / units

    def evidence(self) -> list[Evidence]:
        """Eliminate one factor after another. That is exact for the first, and for nested ones."""
        layout, fit, found = self._layout, self._fit, []
        by_effect = [x.T.ravel() for x in layout.by_factor(np.arange(layout.size))]
        joint = sparse.csr_array(self._Z.T @ self._Z)
        meet = sparse.csr_array(abs(self._Z).T @ abs(self._Z) > 0)
        means = np.column_stack([fit.effects - self._follow @ fit.x, self._follow])
        for f, (factor, span) in enumerate(zip(layout.factors, layout.spans, strict=True)):
            size, rest = span.stop - span.start, slice(span.stop, None)
            precisions, every = _blocks(joint[:size, :size], factor.width), joint[:size, size:]
            total = precisions + self._priors[f]
            # Levels that share no row are linked too, but weakly, and such pairs are too many.
            links = sparse.csr_array(every.multiply(meet[span, rest]))
            own = by_effect[f] - span.start
            others = np.concatenate([np.empty(0, int), *by_effect[f + 1 :]]) - span.stop
            h = (_diagonal(total) @ means[span] + links @ means[rest])[own]
            found.append(Evidence(precisions, h[:, 0], h[:, 1:], links[own][:, others].tocoo()))
            joint = joint[size:, size:] - every.T @ _diagonal(np.linalg.inv(total)) @ every
            joint = sparse.csr_array(joint)
        return found
