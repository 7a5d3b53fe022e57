"""A mass matrix for NUTS that starts from the curvature which the search measured.

PyMC's own starts from unit variances, keeps them within 1e±12, and takes a parameter's
distance from 0 for spread. Moment models have tight, correlated posteriors in any units.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
from pymc.step_methods.hmc import quadpotential
from pymc.step_methods.hmc.quadpotential import QuadPotential

from pymc_rbetel.start.find import Starts
from pymc_rbetel.start.space import Coordinates

MOST_DIMENSIONS = 300  # beyond it, a dense matrix costs more than it gains
_FIRST_WINDOW = 25
ADAPTING = ("adapt_diag", "adapt_full", "adapt_diag_grad")  # each also after "jitter+"


def initial_factor(
    layout: Coordinates, spreads: Sequence[tuple[Coordinates, np.ndarray]]
) -> np.ndarray:
    """Arrange the measured spreads into a square root of the covariance of ``layout``."""
    factor = np.eye(layout.size)
    positions = np.arange(layout.size)
    for coordinates, spread in spreads:
        shared = [name for name in coordinates.names if name in layout.slices]
        if not shared:
            continue
        source = np.concatenate([np.arange(len(spread))[coordinates.slices[k]] for k in shared])
        target = np.concatenate([positions[layout.slices[name]] for name in shared])
        if spread.ndim == 1:
            factor[target, target] = spread[source]
        else:
            factor[np.ix_(target, target)] = np.linalg.qr(spread[source].T, mode="r").T
    return factor


def pymc_metric(init: str, layout: Coordinates, starts: Starts, tune: int) -> QuadPotential:
    """Return the metric that ``pm.sample(init=init)`` adapts, begun at the measured spread.

    Any jitter is left out: the starts are spread already, and jitter can leave the hull.
    """
    mean = np.mean([layout.get(point) for point in starts.points], axis=0)
    if init.endswith("grad"):
        stop = tune - 50 if tune > 250 else None
        return quadpotential.QuadPotentialDiagAdaptExp(
            layout.size, mean, alpha=0.02, use_grads=True, stop_adaptation=stop
        )
    factor = initial_factor(layout, starts.spreads)
    if init.endswith("full"):
        return quadpotential.QuadPotentialFullAdapt(layout.size, mean, factor @ factor.T, 10)
    return quadpotential.QuadPotentialDiagAdapt(layout.size, mean, (factor**2).sum(axis=1), 10)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent @ vectors.T


def _covariance(samples: np.ndarray) -> np.ndarray:
    """Estimate a covariance, shrunk toward its diagonal as far as the sample is small."""
    count, size = samples.shape
    covariance = np.atleast_2d(np.cov(samples, rowvar=False))
    shrinkage = min(1, (1 + 2 * size) / count)
    return (1 - shrinkage) * covariance + np.diag(shrinkage * np.diag(covariance) + 1e-16)


class AdaptiveMetric(QuadPotential):
    """A dense metric, refitted after windows of warm-up that double in length.

    Like nutpie, it takes the geometric mean of the draws' covariance and the inverse of the
    gradients' covariance. The gradients matter here because NUTS sees θ and v given s,
    which can be much narrower than the draws suggest.
    """

    def __init__(self, factor: np.ndarray, tune: int) -> None:
        super().__init__(rng=None)
        self.dtype = pytensor.config.floatX
        self._initial_factor = factor
        self._last_update = 0.85 * tune  # the step size needs the rest
        self.reset()

    def reset(self) -> None:
        """Begin a chain."""
        self._set_factor(self._initial_factor)
        self._seen, self._window_end = 0, _FIRST_WINDOW
        self._window: list[np.ndarray] = []

    def _set_factor(self, factor: np.ndarray) -> None:
        norms = np.linalg.norm(factor, axis=1)
        self._factor = factor
        self._inverse = np.linalg.inv(factor / norms[:, None]) / norms
        self._cov = (factor @ factor.T).astype(self.dtype)

    def update(self, sample: np.ndarray, grad: np.ndarray, tune: bool) -> None:
        """Take note of a draw during warm-up."""
        if not tune or self._window_end > self._last_update:
            return
        self._seen += 1
        if self._seen > 10:
            self._window.append(np.stack([self._inverse @ sample, grad @ self._factor]))
        if self._seen == self._window_end:
            window = np.array(self._window)
            if len(np.unique(window[:, 0, 0])) > 5 and np.isfinite(window).all():
                draws, root = _covariance(window[:, 0]), _power(_covariance(window[:, 1]), 0.5)
                inverse_root = _power(root, -1)
                mean = inverse_root @ _power(root @ draws @ root, 0.5) @ inverse_root
                self._set_factor(self._factor @ _power(mean, 0.5))
            self._window, self._window_end = [], 2 * self._window_end

    def velocity(self, x: np.ndarray, out: Any = None) -> np.ndarray:
        """Return the velocity for a momentum."""
        return np.dot(self._cov, x, out=out)

    def energy(self, x: np.ndarray, velocity: Any = None) -> float:
        """Return the kinetic energy."""
        return 0.5 * np.dot(x, self.velocity(x) if velocity is None else velocity)

    def velocity_energy(self, x: np.ndarray, v_out: np.ndarray) -> float:
        """Write the velocity, and return the kinetic energy."""
        return self.energy(x, self.velocity(x, out=v_out))

    def random(self) -> np.ndarray:
        """Draw a momentum."""
        return (self.rng.standard_normal(len(self._cov)) @ self._inverse).astype(self.dtype)
