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


def initial_widths(
    layout: Coordinates, spreads: Sequence[tuple[Coordinates, np.ndarray]]
) -> np.ndarray:
    """Return the standard deviations that go with `initial_factor`, without building it."""
    widths = np.ones(layout.size)
    for coordinates, spread in spreads:
        own = spread if spread.ndim == 1 else np.linalg.norm(spread, axis=1)
        for name in set(coordinates.names).intersection(layout.names):
            widths[layout.slices[name]] = own[coordinates.slices[name]]
    return widths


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
    if init.endswith("full"):
        factor = initial_factor(layout, starts.spreads)
        return quadpotential.QuadPotentialFullAdapt(layout.size, mean, factor @ factor.T, 10)
    variances = initial_widths(layout, starts.spreads) ** 2
    return quadpotential.QuadPotentialDiagAdapt(layout.size, mean, variances, 10)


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

    @property
    def window_end(self) -> int | None:
        """The draw after which the metric is next refitted, if it is."""
        return None if self._window_end > self._last_update else self._window_end

    def _set_factor(self, factor: np.ndarray) -> None:
        norms = np.linalg.norm(factor, axis=1)
        self._factor = factor
        self._inverse = np.linalg.inv(factor / norms[:, None]) / norms
        self._cov = (factor @ factor.T).astype(self.dtype)

    def update(self, sample: np.ndarray, grad: np.ndarray, tune: bool) -> None:
        """Take note of a draw during warm-up."""
        if not tune or self.window_end is None:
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


class SplitMetric(QuadPotential):
    """An `AdaptiveMetric` for the entries in ``dense``, and a diagonal one for many effects."""

    def __init__(self, few: AdaptiveMetric, dense: np.ndarray, widths: np.ndarray) -> None:
        super().__init__(rng=None)
        self.dtype, self._few, self._dense, self._initial = few.dtype, few, dense, widths
        self.reset()

    def reset(self) -> None:
        """Begin a chain."""
        self._few.reset()
        self._variances = (self._initial**2).astype(self.dtype)
        self._count, self._sums = 0, np.zeros((2, 2, len(self._initial)))

    def update(self, sample: np.ndarray, grad: np.ndarray, tune: bool) -> None:
        """Take note of a draw during warm-up, in the same windows as the dense part."""
        end = self._few.window_end
        if not tune or end is None:
            return
        self._few.update(sample[self._dense], grad[self._dense], tune)
        if not self._count:
            self._origin = np.stack([sample, grad])
        both = np.stack([sample, grad]) - self._origin
        self._count, self._sums = self._count + 1, self._sums + np.stack([both, both**2])
        if self._few.window_end != end:
            means, squares = self._sums / self._count
            draws, gradients = squares - means**2
            with np.errstate(all="ignore"):
                found = np.sqrt(draws / gradients)
            self._variances = np.where((found > 0) & (found < np.inf), found, self._variances)
            self._variances = self._variances.astype(self.dtype)
            self._count, self._sums = 0, np.zeros_like(self._sums)

    def velocity(self, x: np.ndarray, out: Any = None) -> np.ndarray:
        """Return the velocity for a momentum."""
        out = np.multiply(self._variances, x, out=out)
        out[self._dense] = self._few.velocity(x[self._dense])
        return out

    energy, velocity_energy = AdaptiveMetric.energy, AdaptiveMetric.velocity_energy

    def random(self) -> np.ndarray:
        """Draw a momentum."""
        momentum = self.rng.standard_normal(len(self._variances)) / np.sqrt(self._variances)
        self._few.rng = self.rng
        momentum[self._dense] = self._few.random()
        return momentum.astype(self.dtype)


def split_metric(layout: Coordinates, starts: Starts, tune: int) -> QuadPotential:
    """Return a metric that is dense but for the effects of pooled levels."""
    names = [name for name in layout.names if name not in starts.effects]
    few = Coordinates(names, starts.points[0])
    if not 0 < few.size <= MOST_DIMENSIONS:
        return pymc_metric("adapt_diag", layout, starts, tune)
    dense = np.concatenate([np.arange(layout.size)[layout.slices[name]] for name in names])
    metric = AdaptiveMetric(initial_factor(few, starts.spreads), tune)
    return SplitMetric(metric, dense, initial_widths(layout, starts.spreads))
