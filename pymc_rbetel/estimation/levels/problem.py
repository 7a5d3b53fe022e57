"""Conditions by level as a function, with its derivatives and its means over uncertain effects."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation.conditions import Allowed
from pymc_rbetel.estimation.levels.layout import Layout

# The relative change in g that a difference should make, and the factor by which it may miss that.
# Its error is then about 1e-6, even through a rough special function.
CHANGE, _MISS = 1e-3, 5.0
_MOST_TRIES, _MOST_GROWTH = 8, 1e3  # of a step; together they cover any units
# Points along an axis. Three are exact for a line's fourth powers, and a curve needs its tails too.
_STRAIGHT_NODES, _CURVED_NODES = 3, 5
_STILL = 1e-6  # of the steepest direction's curvature: the error of a difference
_MOST_HALVINGS = 20  # of offsets that leave the effects' range


class Problem(NamedTuple):
    """g(x, U), with a weight for each row. Rows of weight 0 may hold anything.

    ``counts`` has the identical trials that each row totals, or 1. With ``exact``, the conditions
    by level are known to be a likelihood's scores, with no dispersion to estimate.
    """

    g: Callable[[np.ndarray, np.ndarray], np.ndarray]
    layout: Layout
    weights: np.ndarray
    counts: np.ndarray
    exact: bool = False
    allowed: Allowed = lambda x: True

    def rows(self, x: np.ndarray, U: np.ndarray) -> np.ndarray:
        """Return g, with 0 in the rows that have no weight."""
        g = self.g(x, U)
        return g if self.weights.all() else np.where(self.weights[:, None] > 0, g, 0)

    def split(self, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the shared conditions, and those by level."""
        return g[:, : -self.layout.width], g[:, -self.layout.width :]

    def gram(self, rows: np.ndarray) -> np.ndarray:
        """Return the variance of the sum of some rows, as if they had their full weights."""
        return (rows.T * (self.weights / self.counts)) @ rows


class Differences:
    """Central differences in x and in the columns of U. They keep their steps from call to call."""

    def __init__(self, problem: Problem, x: np.ndarray) -> None:
        self.problem = problem
        self.in_x = CHANGE * np.where(x, np.abs(x), 1)
        self.in_effects = np.full(problem.layout.width, CHANGE)

    def _slope(
        self, at: Callable[[float], np.ndarray], steps: np.ndarray, j: int, size: np.ndarray | None
    ) -> np.ndarray:
        """Adapt the step, given the ``size`` of g's columns. If g does not move, return 0."""
        step = steps[j]
        for _ in range(_MOST_TRIES):
            change = (at(step) - at(-step)) / 2
            if size is None:
                return change / step
            relative = np.sqrt(np.max(self.problem.weights @ change**2 / size)) / CHANGE
            if 1 / _MISS < relative < _MISS:
                steps[j] = step
                return change / step
            step /= np.clip(relative, 1 / _MOST_GROWTH, None) if relative < np.inf else _MOST_GROWTH
        return np.zeros_like(change)

    def size(self, g: np.ndarray) -> np.ndarray:
        """Return the columns' sums of squares, by which to adapt the steps."""
        squares = self.problem.weights @ g**2
        return np.where(squares > 0, squares, np.inf)

    def by_x(self, x: np.ndarray, U: np.ndarray, size: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the derivatives of g by each shared parameter."""
        for j, unit in enumerate(np.eye(len(x))):
            yield self._slope(lambda t, e=unit: self.problem.rows(x + t * e, U), self.in_x, j, size)  # type: ignore[misc]

    def by_effects(self, x: np.ndarray, U: np.ndarray, size: np.ndarray | None) -> np.ndarray:
        """Return the derivatives of g by each row's own effects, which make the last axis."""
        slopes = [
            self._slope(lambda t, e=unit: self.problem.rows(x, U + t * e), self.in_effects, j, size)  # type: ignore[misc]
            for j, unit in enumerate(np.eye(U.shape[1]))
        ]
        return np.stack(slopes, axis=2)


class Cloud(NamedTuple):
    """Offsets of U with their shares, which stand for each row's uncertain effects."""

    offsets: list[np.ndarray]
    shares: np.ndarray

    def mean(self, values: Iterator[np.ndarray] | list[np.ndarray]) -> np.ndarray:
        """Average one array for each offset."""
        return sum(share * own for share, own in zip(self.shares, values, strict=True))  # type: ignore[return-value]


def _axes(covariances: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """Return independent directions of one sd, without those in which no row's conditions move.

    With one linear predictor that leaves one, however many effects enter it.
    """
    roots = np.linalg.cholesky(covariances)
    if roots.shape[1] > 1:
        values, turns = np.linalg.eigh(roots.swapaxes(1, 2) @ precisions @ roots)
        roots = (roots @ turns)[:, :, values.sum(axis=0) > _STILL * values[:, -1].sum()]
    return np.moveaxis(roots, 2, 0)


def cloud(
    problem: Problem,
    x: np.ndarray,
    U: np.ndarray,
    covariances: np.ndarray,
    precisions: np.ndarray,
    affine: bool,
) -> Cloud:
    """Return the centre, and then Gauss and Hermite's points along each axis."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(
        _STRAIGHT_NODES if affine else _CURVED_NODES
    )
    aside, offsets, shares = np.abs(nodes) > 0.5, [np.zeros_like(U)], []
    for axis in _axes(covariances, precisions):
        for _ in range(_MOST_HALVINGS):
            ends = problem.rows(x, U + nodes[0] * axis) + problem.rows(x, U + nodes[-1] * axis)
            if (inside := np.isfinite(ends).all(axis=1)).all():
                break
            axis = np.where(inside[:, None], axis, axis / 2)
        offsets += [node * axis for node in nodes[aside]]
        shares += (weights[aside] / weights.sum()).tolist()
    return Cloud(offsets, np.array([1 - sum(shares), *shares]))
