"""The working likelihood of counts and other amounts, whose variance may outgrow their mean.

One dispersion for all levels is set by the largest. On negative binomial rows it then drowns the
small ones, and the levels' sd comes out a fifth too low. So the variance is a μ + b μ².
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from pymc_rbetel.estimation.levels.fit import LevelFit, fit_levels
from pymc_rbetel.estimation.levels.problem import CHANGE, Differences, Problem, cloud
from pymc_rbetel.estimation.levels.product import finite

_REACH = 0.2  # of the change in an effect that moves g by its own size
_EXPONENTIAL = 1e-3  # a relative departure from that form which is only the differences' error
_MOST_UPDATES, _ROUNDS_EACH, _SETTLED = 15, 2, 0.02  # the last is a change in the rows' variances
_LEAST = 1e-6  # of the variance at a typical mean: each of its parts stays above this


class Counts(NamedTuple):
    """Each row's scores are ``rates`` times y − μ, where log μ moves by ``rates`` times δ."""

    y: np.ndarray
    mean: np.ndarray  # at the fit
    rates: np.ndarray
    a: float
    b: float

    @property
    def dispersions(self) -> np.ndarray:
        """Each row's variance over its mean."""
        return self.a + self.b * self.mean

    def mean_at(self, delta: np.ndarray) -> np.ndarray:
        """Return μ, with each row's effects moved by ``delta``."""
        return self.mean * np.exp((delta * self.rates).sum(axis=1))


def _recognised(differences: Differences, fit: LevelFit, used: np.ndarray) -> Counts | None:
    """Find the form by trial, so that it does not matter how g is written."""
    problem, U = differences.problem, fit.effects[differences.problem.layout.places]

    def scores(V: np.ndarray) -> np.ndarray:
        return problem.split(problem.rows(fit.x, V))[1] @ fit.mix.T

    def steepness(V: np.ndarray) -> np.ndarray:
        slopes = problem.split(differences.by_effects(fit.x, V, None))[1]
        return -np.einsum("ab,nba->n", fit.mix, slopes)

    steps = np.diag(_REACH * differences.in_effects / CHANGE)
    rates = np.transpose([np.log(steepness(U + x) / steepness(U - x)) / 2 / x.sum() for x in steps])
    rates = np.where(np.isfinite(rates), rates, 0)
    size = np.where(rates.any(axis=1), np.square(rates).sum(axis=1), np.inf)
    mean = finite(steepness(U) / size)
    y = finite((scores(U) * rates).sum(axis=1) / size) + mean
    for step in np.diag(1 / np.abs(rates[used]).max(axis=0)):  # which multiplies some mean by e
        found = scores(U + step)[used]
        miss = found - (rates * (y - mean * np.exp(rates @ step))[:, None])[used]
        if not (np.linalg.norm(miss, axis=0) <= _EXPONENTIAL * np.linalg.norm(found, axis=0)).all():
            return None
    # A gamma's or a hazard's scores have this form too, with y at 1 or 0 and the data inside μ.
    seen = y[used & (np.abs(y) > _EXPONENTIAL * mean)]
    if not (len(seen) and seen.min() > 0 and np.ptp(seen) > 10 * _EXPONENTIAL * seen.max()):
        return None
    typical = float(np.median(mean[used & (mean > 0)]))
    return Counts(np.maximum(y, 0), mean, rates, 1.0, _LEAST / typical)


def _variance(
    counts: Counts, used: np.ndarray, means: list[np.ndarray], shares: np.ndarray
) -> Counts:
    """Regress the squared errors on μ and μ², over the ``means`` that each row may have."""
    used = used & (counts.mean > 0)
    typical = float(np.median(counts.mean[used]))
    mean, y = np.array(means)[:, used], counts.y[used]
    # The square of a rare count varies as its mean does, and that of a large one as its square.
    root = np.sqrt(shares[:, None] / mean / (mean + typical)) / (counts.a + counts.b * mean)
    design = np.column_stack([(root * mean).ravel(), (root * mean**2 / typical).ravel()])
    found = optimize.nnls(design, (root * (y - mean) ** 2).ravel())[0]
    a, b = np.maximum(found, _LEAST * found.sum())
    return counts._replace(a=a, b=b / typical)


def _reweighted(problem: Problem, counts: Counts, start: np.ndarray) -> Problem:
    """Return the quasi-likelihood's scores. Their x is the common part of the effects."""

    def g(x: np.ndarray, U: np.ndarray) -> np.ndarray:
        mean = counts.mean_at(x + U - start)
        return counts.rates * ((counts.y - mean) / (counts.a + counts.b * mean))[:, None]

    return Problem(g, problem.layout, problem.weights, problem.counts, exact=True)


def find_counts(problem: Problem, differences: Differences, fit: LevelFit) -> Counts | None:
    """Return the rows as amounts with a fitted variance, if their conditions have the log link.

    The ``differences`` must have fitted their steps, and see all rows.
    """
    used = problem.weights > 0
    if fit.affine or (counts := _recognised(differences, fit, used)) is None:
        return None
    start = fit.effects[problem.layout.places]
    fit, own = fit._replace(x=np.zeros(start.shape[1])), _reweighted(problem, counts, start)
    for _ in range(0 if problem.exact else _MOST_UPDATES):
        U, before = fit.effects[problem.layout.places], counts.dispersions
        points = cloud(own, fit.x, U, fit.covariances, fit.precisions, affine=False)
        means = [counts.mean_at(fit.x + U + offset - start) for offset in points.offsets]
        counts = _variance(counts, used, means, points.shares)
        if np.abs(counts.dispersions / before - 1)[used].mean() < _SETTLED:
            break
        fit = fit_levels(own := _reweighted(problem, counts, start), fit.x, fit, _ROUNDS_EACH)
    return counts
