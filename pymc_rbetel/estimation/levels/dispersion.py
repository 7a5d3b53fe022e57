"""What each level of the first factor knows of its own spread, beside the pooled one."""

from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation.levels.fit import LevelFit
from pymc_rbetel.estimation.levels.problem import Cloud, Problem


class Dispersion(NamedTuple):
    """Both have an entry for each level."""

    ratio: np.ndarray  # of its variance to the pooled one
    noise: np.ndarray  # the squared relative error of the variance that its own rows show


def dispersion(
    problem: Problem, fit: LevelFit, points: Cloud, values: list[np.ndarray]
) -> Dispersion:
    """Shrink the levels' variances toward the pooled one, as far as chance explains their spread.

    A skewed level's own variance rises with its mean, so weights from it would bias the whole. The
    real spread is the covariance of the squares of two rows in one level. ``values`` holds g at the
    ``points``.
    """
    layout, weights, counts = problem.layout, problem.weights, problem.counts
    (codes, k), own = layout.factors[0], layout.columns[0]
    rows = fit.precisions[:, own, own]
    metric = np.linalg.inv(np.tensordot(weights, rows, 1) / (weights @ counts)) / k
    scores = (problem.split(g)[1] @ fit.mix[own].T for g in values)
    seen = points.mean(((s @ metric) * s).sum(axis=1) for s in scores) * weights / counts
    due = np.einsum("nab,ab->n", rows, metric) * weights
    excess = seen - due * seen.sum() / due.sum()

    def by_level(x: np.ndarray) -> np.ndarray:
        return np.bincount(codes, x)

    size, count = by_level(due), by_level(weights * counts)
    tails = (excess**2 / counts).sum() / due.sum()  # the variance of a typical row's square
    noise = (1 + tails) * k / np.maximum(np.minimum(size, count), np.finfo(float).eps)
    if problem.exact:
        return Dispersion(np.ones(len(size)), noise)
    # Fitted effects make the squares of a level's rows alike, by no more than this.
    fitted = by_level(np.einsum("nab,nba->n", fit.precisions, fit.covariances) * weights)
    alike = 2 * max(tails - 1, 1) * fitted * np.maximum(1 - fitted / np.maximum(count, 1), 0)
    pairs, say = size**2 - by_level(due**2 / counts), 1 / (size + size.mean())
    real = say @ (by_level(excess) ** 2 - by_level(excess**2 / counts) - alike)
    if not (real > 0 and say @ pairs > 0):
        return Dispersion(np.ones(len(size)), noise)
    real /= say @ pairs
    return Dispersion(1 + by_level(excess) * real / (real * size + tails), noise)
