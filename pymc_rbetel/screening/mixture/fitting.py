"""Fit one form of the mixture by penalised maximum likelihood."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from pymc_rbetel.screening.mixture import densities as mx
from pymc_rbetel.screening.mixture.densities import Form, Mixture

# Each parameter's weak normal prior, which settles what the data leave open, and its limits.
_MEAN, _SD, _LOWER, _UPPER = np.transpose(
    [
        (0, 30, -np.inf, np.inf),  # LOCATION
        (0, 1, -5, 5),  # DRIFT
        (0, 0.3, -2, 2),  # BEND
        (0, 1, -4, 4),  # SCALE
        (0, 1, -2, 2),  # SLOPE
        (0, 0.2, -0.5, 0.5),  # CURVE
        (0, 0.7, 0.1, 1.5),  # TAIL
        (0, 2, -3, 3),  # SKEW
        (0, 0.3, 1e-4, 0.25),  # TAPER
        (-5, 4, -20, 0),  # WILD
        (3, 4, np.log(5), 40),  # SIZE
        (0.8, 0.2, 0.25, 1),  # RANGE
        (0, 2, -6, 6),  # SIDE
    ]
)
_NORMAL_SD = 0.3  # of a lone normal bulk's log scale, which the pilot has estimated already
_CLUSTER_SD = 0.2  # of a cluster's log scale about the bulk's
# Each wild row costs this much in the fit, so that a tail goes to the bulk if it nearly can.
_HANDICAP = 0.3
_MOST_ROWS, _CELLS, _TAIL_ROWS = 2000, 600, 60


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
    r, u, weights = sample
    shares, clusters = mx.log_shares(theta), theta[mx.CLUSTERS :].reshape(-1, 3)
    log_bulk, _, *by_bulk = mx.bulk(theta, form, r, u)
    others = [mx.wild(theta, r), *(mx.cluster(centre, scale, r) for _, centre, scale in clusters)]
    logs = np.array([log_bulk, *(part[0] for part in others), mx.stray(r, weights.sum())])
    logs[:-1] += shares[:, None]
    logs[1] -= _HANDICAP
    peak = logs.max(axis=0)
    logs -= peak
    # How many rows each part takes, of those that each residual stands for.
    taken = np.exp(np.maximum(logs, -50)) * (logs > -50)
    total = taken.sum(axis=0)
    taken *= weights / total

    value, gradient = _log_prior(theta, form)
    for place, by in zip(
        (mx.LOCATION, mx.SCALE, mx.TAIL, mx.SKEW, mx.TAPER), by_bulk, strict=False
    ):
        gradient[place] += taken[0] @ by
    if form.degree:
        for power, rows in enumerate((tilted := taken[0] * u, tilted * u), 1):
            gradient[mx.LOCATION + power] += rows @ by_bulk[0]
            gradient[mx.SCALE + power] += rows @ by_bulk[1]
    counts = taken[:-1].sum(axis=1)
    by_odds = counts - counts.sum() * np.exp(shares)
    by_others = []
    for k, (_, *derivatives) in enumerate(others, 1):
        by_others += [by_odds[k], *(taken[k] @ by for by in derivatives)]
    gradient[mx.WILD :] += by_others
    return value + weights @ (peak + np.log(total)), gradient


def _precisions(theta: np.ndarray, rows: float) -> np.ndarray:
    """Guess one over each parameter's standard error. In such units a few steps suffice."""
    bulk, wild, *clusters = rows * np.exp(mx.log_shares(theta))
    sharp = np.exp(-2 * theta[mx.SCALE])
    information = [bulk * each for each in (sharp, sharp, 2 * sharp, 2, 2, 4, 1, 0.15, 1)]
    information += [wild, wild, 4 * wild + 25, wild / 8]
    for count in clusters:
        information += [count, count * sharp, 2 * count + 25]
    return np.sqrt(np.array(information) + 0.3)


def fit(form: Form, start: np.ndarray, sample: Sample) -> Mixture:
    """Climb from ``start``, with the parameters that ``form`` lacks at 0."""
    free, rows = form.free(), sample.weights.sum()
    lower = np.r_[_LOWER, [-12, -np.inf, -4] * form.clusters][free]
    upper = np.r_[_UPPER, [0, np.inf, 4] * form.clusters][free]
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
        options={"ftol": 0, "gtol": 2e-3, "maxiter": 300, "maxcor": 20},
    )
    theta[free] = result.x / units
    return Mixture(form, theta, rows, -result.fun, bool(result.success))
