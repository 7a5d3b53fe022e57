"""The working model of the residuals: a bulk, wild rows and clusters.

A residual of the bulk is location + scale · x. With w = τx + ρ, its normal score is

    z = sinh(λ (asinh(w / √(1 − ρ²)) − atanh ρ)) / (λτ)

This is the sinh-arcsinh family, written so that x ≈ z near the median. τ → 0 is the normal,
and ρ the skew. λ → 0 is Johnson's SU, whose tails are a lognormal's, and λ = 1/2 has
exponential tails. Wild rows have a log-logistic size and a side. A cluster is normal.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

# The places of the parameters. Location and log scale are quadratics in the normal score u of
# the fitted value. TAIL is τ, SKEW is atanh ρ, and TAPER is λ².
LOCATION, DRIFT, BEND, SCALE, SLOPE, CURVE, TAIL, SKEW, TAPER = range(9)
# The wild rows' log odds against the bulk; their log size and its range; the log odds of a
# positive one. Then each cluster adds its log odds, its centre and its log scale.
WILD, SIZE, RANGE, SIDE, CLUSTERS = range(9, 14)

_LOG_ROOT = 0.5 * np.log(2 * np.pi)
# Every sample is taken to hold a fraction of one stray row, from a Cauchy of this many robust sds.
# So the first outlier has a density to be judged by, and a clean sample loses next to nothing.
STRAY_ROWS, _STRAY_SCALE = 0.3, 10.0
_LEAST_SIZE = 1e-12  # keeps the logarithm of a zero residual finite


class Form(NamedTuple):
    """Which parts a mixture has."""

    skewed: bool = False
    degree: int = 0  # of the log scale, as a polynomial in the score
    clusters: int = 0

    def free(self) -> list[int]:
        """Return the places of the parameters that are fitted."""
        places = [LOCATION, SCALE, WILD, SIZE, RANGE, SIDE, *[SLOPE, CURVE][: self.degree]]
        places += [TAIL, SKEW, TAPER, DRIFT, BEND][: 5 if self.degree else 3] if self.skewed else []
        return sorted(places) + list(range(CLUSTERS, CLUSTERS + 3 * self.clusters))


class Cluster(NamedTuple):
    """A normal group of outliers. The fields are in the order of the parameters."""

    log_odds: float  # against the bulk
    centre: float
    log_scale: float


class Part(NamedTuple):
    """The log density of one kind of outliers, and its derivatives by its own parameters."""

    log_density: np.ndarray
    derivatives: tuple[np.ndarray, ...]


class Bulk(NamedTuple):
    """The same for the bulk, with each residual's normal score."""

    log_density: np.ndarray
    z: np.ndarray
    derivatives: dict[int, np.ndarray]  # by the parameter's place


class Mixture(NamedTuple):
    """A fitted mixture. ``value`` is its penalised log likelihood."""

    form: Form
    theta: np.ndarray
    rows: float
    value: float = -np.inf
    converged: bool = False

    def normal_score(self, r: np.ndarray | float, u: np.ndarray | float = 0.0) -> np.ndarray:
        """Return z, the standard normal value that the bulk maps to each residual."""
        return bulk(self.theta, self.form, r, u).z

    def log_scale(self, u: np.ndarray | float) -> np.ndarray | float:
        """Return the log of the bulk's scale."""
        return self.theta[SCALE] + u * (self.theta[SLOPE] + u * self.theta[CURVE])

    def log_bulk(self, r: np.ndarray, u: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the log of the bulk's share times its density."""
        return bulk(self.theta, self.form, r, u).log_density + log_shares(self.theta)[0]

    def log_outliers(self, r: np.ndarray) -> np.ndarray:
        """Return the same for all other parts together."""
        shares = log_shares(self.theta)
        total = np.logaddexp(stray(r, self.rows), shares[1] + wild(self.theta, r).log_density)
        for share, each in zip(shares[2:], clusters(self.theta), strict=True):
            total = np.logaddexp(total, share + cluster(each, r).log_density)
        return total

    def shares(self) -> np.ndarray:
        """Return the shares of the bulk, the wild rows and each cluster."""
        return np.exp(log_shares(self.theta))


def clusters(theta: np.ndarray) -> list[Cluster]:
    """Return the clusters among the parameters."""
    return [Cluster(*each) for each in theta[CLUSTERS:].reshape(-1, 3)]


def log_shares(theta: np.ndarray) -> np.ndarray:
    """Return the log shares of the bulk, the wild rows and each cluster."""
    odds = np.array([0, theta[WILD], *theta[CLUSTERS::3]])
    return odds - np.log(np.exp(odds).sum())


def bulk(theta: np.ndarray, form: Form, r: np.ndarray | float, u: np.ndarray | float) -> Bulk:
    """Return the bulk's density at residuals r, whose fitted values have the normal scores u."""
    log_scale, centre = theta[SCALE], theta[LOCATION]
    if form.degree:
        log_scale, centre = (
            log_scale + u * (theta[SLOPE] + u * theta[CURVE]),
            centre + u * (theta[DRIFT] + u * theta[BEND]),
        )
    precision = np.exp(-log_scale)
    x = (r - centre) * precision
    if not form.skewed:
        square = x * x
        log_density = -0.5 * square - (log_scale + _LOG_ROOT)
        return Bulk(log_density, x, {LOCATION: x * precision, SCALE: square - 1})
    tau, rho = theta[TAIL], np.tanh(theta[SKEW])
    w, rest = tau * x + rho, 1 - rho * rho
    root = np.sqrt(w * w + rest)
    angle, power = np.arcsinh(w / np.sqrt(rest)) - theta[SKEW], np.sqrt(theta[TAPER])
    sinh = np.sinh(power * angle)
    cosh, z = np.sqrt(1 + sinh * sinh), sinh / (power * tau)
    by_angle = power * sinh / cosh - z * cosh / tau
    pull = tau * (w / root - by_angle) / root
    by_tail = (z * z - x * pull) / tau
    by_skew = by_angle * ((1 + tau * rho * x) / root - 1) - rest * tau * x / (root * root)
    by_taper = (angle * by_angle + z * z) / (2 * theta[TAPER])
    log_density = -0.5 * z * z + np.log(cosh / root) - (log_scale + _LOG_ROOT)
    by_shape = {TAIL: by_tail, SKEW: by_skew, TAPER: by_taper}
    return Bulk(log_density, z, {LOCATION: pull * precision, SCALE: pull * x - 1, **by_shape})


def wild(theta: np.ndarray, r: np.ndarray) -> Part:
    """Return the log density, and its derivatives by the size, the range and the side."""
    log_size, up, width = np.log(np.abs(r) + _LEAST_SIZE), r > 0, theta[RANGE]
    t = (log_size - theta[SIZE]) / width
    small, side = np.exp(-np.abs(t)), special.expit(theta[SIDE])
    sides = np.where(up, np.log(side / width), np.log((1 - side) / width))
    pull = np.copysign((1 - small) / (1 + small), t) / width
    log_density = sides - np.abs(t) - 2 * np.log1p(small) - log_size
    return Part(log_density, (pull, pull * t - 1 / width, up - side))


def cluster(of: Cluster, r: np.ndarray) -> Part:
    """Return the log density, and its derivatives by the centre and the log scale."""
    precision = np.exp(-of.log_scale)
    x = (r - of.centre) * precision
    return Part(-0.5 * x * x - (of.log_scale + _LOG_ROOT), (x * precision, x * x - 1))


def stray(r: np.ndarray, rows: float) -> np.ndarray:
    """Allow for a fraction of one row anywhere, whatever the other outliers look like."""
    return np.log(STRAY_ROWS / (rows * np.pi * _STRAY_SCALE)) - np.log1p(
        np.square(r / _STRAY_SCALE)
    )
