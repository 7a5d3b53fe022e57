"""Fit one form of the mixture by penalised maximum likelihood."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from pymc_rbetel.screening.mixture import densities as mx
from pymc_rbetel.screening.mixture.densities import Form, Mixture


class _Parameter(NamedTuple):
    """A weak normal prior, which settles what the data leave open, and hard limits."""

    mean: float
    sd: float
    lower: float
    upper: float


# Residuals are in robust sds about their median, so the bulk starts near location 0 and scale 1.
# The limits keep a part from shrinking onto one row, or from taking over another part's job.
_PARAMETERS = {
    mx.LOCATION: _Parameter(0, 30, -np.inf, np.inf),  # as good as flat
    mx.DRIFT: _Parameter(0, 1, -5, 5),  # a skewed bulk's median moves with its scale
    mx.BEND: _Parameter(0, 0.3, -2, 2),  # tighter, as u² is large in the outer rows
    mx.SCALE: _Parameter(0, 1, -4, 4),  # within a factor of 55 of the pilot's
    mx.SLOPE: _Parameter(0, 1, -2, 2),  # a factor of e for each sd of the fitted values
    mx.CURVE: _Parameter(0, 0.2, -0.5, 0.5),  # tight for the same reason as BEND
    mx.TAIL: _Parameter(0, 0.7, 0.1, 1.5),  # from nearly normal to a lognormal with σ = 1.5
    mx.SKEW: _Parameter(0, 2, -3, 3),  # up to ρ = 0.995, where one side ends abruptly
    mx.TAPER: _Parameter(0, 0.3, 1e-4, 0.25),  # from a lognormal's tails to exponential ones
    mx.WILD: _Parameter(-5, 4, -20, 0),  # about 1% of the rows, and never more than the bulk
    mx.SIZE: _Parameter(3, 4, np.log(5), 40),  # about 20 sds; under 5 they would be a tail
    mx.RANGE: _Parameter(0.8, 0.2, 0.25, 1),  # broad, as a narrow group is a cluster
    mx.SIDE: _Parameter(0, 2, -6, 6),  # either side, and neither is ever ruled out
}
_MEAN, _SD, _LOWER, _UPPER = np.transpose([_PARAMETERS[place] for place in range(mx.CLUSTERS)])
# A cluster is never larger than the bulk, and its scale has the same limits.
_LEAST_CLUSTER = mx.Cluster(log_odds=-12, centre=-np.inf, log_scale=-4)
_MOST_CLUSTER = mx.Cluster(log_odds=0, centre=np.inf, log_scale=4)
_NORMAL_SD = 0.3  # of a lone normal bulk's log scale, which the pilot has estimated already
_CLUSTER_SD = 0.2  # of a cluster's log scale about the bulk's: its rows are good ones, shifted
# Each wild row costs this much in the fit, so that a tail goes to the bulk if it nearly can.
_HANDICAP = 0.3

# Thinning bounds the cost of a fit. More rows than the first number become at most `_CELLS` cells
# on each side. They grow as if from row `_TAIL_ROWS` on, so that the outermost are single rows.
_MOST_ROWS, _CELLS, _TAIL_ROWS = 2000, 600, 60
_NEGLIGIBLE = -50  # a log share of a row that is lost in rounding beside the largest

# Rough information, which sets only the optimiser's units: a row's for τ, atanh ρ and λ², and the
# priors', which is 1 / 0.2² for the two tight ones and little for the rest.
_SHAPE_INFORMATION, _TIGHT_PRIOR, _WEAK_PRIOR = (1, 0.15, 1), 25, 0.3
# It stops at a small fraction of a standard error from the top, and remembers as many steps as
# there can be parameters.
_OPTIONS = {"ftol": 0, "gtol": 2e-3, "maxiter": 300, "maxcor": 20}


class Sample(NamedTuple):
    """Residuals, the normal scores of their fitted values, and the rows that each stands for."""

    residuals: np.ndarray
    scores: np.ndarray
    weights: np.ndarray


def thinned(residuals: np.ndarray, scores: np.ndarray) -> Sample:
    """Keep the furthest rows of each side, and let evenly spaced ones stand for the rest."""
    n = len(residuals)
    if n <= _MOST_ROWS:
        return Sample(residuals, scores, np.ones(n))
    # Cells widen from one row at each end toward the middle.
    half = np.unique(np.round(np.geomspace(_TAIL_ROWS, n // 2 + _TAIL_ROWS, _CELLS)))
    edges = np.unique(np.r_[half - _TAIL_ROWS, n + _TAIL_ROWS - half].astype(int))
    rows = np.argsort(residuals, kind="stable")[(edges[:-1] + edges[1:]) // 2]
    return Sample(residuals[rows], scores[rows], np.diff(edges).astype(float))


def _log_prior(theta: np.ndarray, form: Form) -> tuple[float, np.ndarray]:
    """Return the log prior and its gradient."""
    sd, gradient = _SD.copy(), np.zeros(len(theta))
    if not (form.skewed or form.clusters):
        sd[mx.SCALE] = _NORMAL_SD
    distance = (theta[: mx.CLUSTERS] - _MEAN) / sd
    excess = (theta[mx.CLUSTERS + 2 :: 3] - theta[mx.SCALE]) / _CLUSTER_SD
    gradient[: mx.CLUSTERS] = -distance / sd
    gradient[mx.CLUSTERS + 2 :: 3] = -excess / _CLUSTER_SD
    gradient[mx.SCALE] += excess.sum() / _CLUSTER_SD
    return -0.5 * (distance @ distance + excess @ excess), gradient


def objective(theta: np.ndarray, form: Form, sample: Sample) -> tuple[float, np.ndarray]:
    """Return the penalised log likelihood and its gradient."""
    r, u, weights = sample.residuals, sample.scores, sample.weights
    shares, bulk = mx.log_shares(theta), mx.bulk(theta, form, r, u)
    others = [mx.wild(theta, r), *(mx.cluster(each, r) for each in mx.clusters(theta))]
    logs = np.array(
        [bulk.log_density, *(part.log_density for part in others), mx.stray(r, weights.sum())]
    )
    logs[:-1] += shares[:, None]
    logs[1] -= _HANDICAP
    peak = logs.max(axis=0)
    logs -= peak
    # How many rows each part takes, of those that each residual stands for.
    taken = np.exp(np.maximum(logs, _NEGLIGIBLE)) * (logs > _NEGLIGIBLE)
    total = taken.sum(axis=0)
    taken *= weights / total

    value, gradient = _log_prior(theta, form)
    for place, by in bulk.derivatives.items():
        gradient[place] += taken[0] @ by
    if form.degree:
        for power, rows in enumerate((tilted := taken[0] * u, tilted * u), 1):
            gradient[mx.LOCATION + power] += rows @ bulk.derivatives[mx.LOCATION]
            gradient[mx.SCALE + power] += rows @ bulk.derivatives[mx.SCALE]
    counts = taken[:-1].sum(axis=1)
    by_odds = counts - counts.sum() * np.exp(shares)
    by_others = []
    for k, part in enumerate(others, 1):
        by_others += [by_odds[k], *(taken[k] @ by for by in part.derivatives)]
    gradient[mx.WILD :] += by_others
    return value + weights @ (peak + np.log(total)), gradient


def _precisions(theta: np.ndarray, rows: float) -> np.ndarray:
    """Guess one over each parameter's standard error. In such units a few steps suffice."""
    bulk, wild, *clusters = rows * np.exp(mx.log_shares(theta))
    sharp = np.exp(-2 * theta[mx.SCALE])
    of_normal = sharp, sharp, 2 * sharp, 2, 2, 4  # for the location's and the log scale's terms
    information = [bulk * each for each in (*of_normal, *_SHAPE_INFORMATION)]
    # The wild rows' share, size, range and side; then each cluster's share, centre and scale.
    information += [wild, wild, 4 * wild + _TIGHT_PRIOR, wild / 8]
    for count in clusters:
        information += [count, count * sharp, 2 * count + _TIGHT_PRIOR]
    return np.sqrt(np.array(information) + _WEAK_PRIOR)


def fit(form: Form, start: np.ndarray, sample: Sample) -> Mixture:
    """Climb from ``start``, with the parameters that ``form`` lacks at 0."""
    free, rows = form.free(), sample.weights.sum()
    lower = np.r_[_LOWER, [*_LEAST_CLUSTER] * form.clusters][free]
    upper = np.r_[_UPPER, [*_MOST_CLUSTER] * form.clusters][free]
    theta = np.zeros(len(start))
    theta[free] = np.clip(start[free], lower, upper)
    units = _precisions(theta, rows)[free]

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        theta[free] = x / units
        value, gradient = objective(theta, form, sample)
        return -value, -gradient[free] / units

    result = optimize.minimize(
        loss,
        theta[free] * units,
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(lower * units, upper * units),
        options=_OPTIONS,
    )
    theta[free] = result.x / units
    return Mixture(form, theta, rows, -result.fun, bool(result.success))
