"""A proposal for θ that ignores the current point: a mixture of multivariate t's. NumPy only."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from pymc_rbetel.start.tails import Bump

_MOST_BUMPS = 100


def _correlation_time(z: np.ndarray) -> float:
    """Return how many draws are worth an independent one, for their means and their variances."""
    centred, times = z - z.mean(axis=0), [1.0]
    for series in (centred, centred**2 - centred.var(axis=0)):
        if not (power := np.square(series).sum()) > 0:
            return np.inf
        lagged = (np.vdot(series[k:], series[:-k]) / power for k in range(1, len(z) // 2))
        times.append(1 + 2 * sum(itertools.takewhile(lambda rho: rho > 0.02, lagged)))
    return max(times)


class Mixture:
    """The mode, the same with heavy tails, and any far bumps.

    It works in coordinates in which the mode's first guess is N(0, I).
    """

    def __init__(self, size: int, bumps: Sequence[Bump] = ()) -> None:
        bumps = sorted(bumps, key=lambda bump: -bump.log_mass)[:_MOST_BUMPS]
        masses = np.array([bump.log_mass for bump in bumps])
        far = float(np.clip(special.expit(special.logsumexp(masses)), 0.05, 0.8)) if bumps else 0
        # Flattened weights send more proposals to the thinnest parts than their mass alone would.
        shares = far * special.softmax(0.7 * masses) if bumps else []
        self.weights = np.r_[(1 - far) * np.array([0.88, 0.12]), shares]
        self.freedom = np.r_[10 + 4 * size, 4, np.full(len(bumps), 4 + size)].astype(float)
        self.means = np.array([np.zeros(size)] * 2 + [bump.mean for bump in bumps])
        self.factors = np.array([np.eye(size)] * 2 + [bump.factor for bump in bumps])
        self.has_bumps = bool(bumps)
        self._update()

    def _update(self) -> None:
        size, nu = self.means.shape[1], self.freedom
        self._inverses = np.linalg.inv(self.factors).transpose(0, 2, 1)
        self._constants = np.log(self.weights) - np.linalg.slogdet(self.factors)[1]
        self._constants += (
            special.gammaln((nu + size) / 2) - special.gammaln(nu / 2) - size / 2 * np.log(nu)
        )
        self._scalars = np.column_stack([self._constants, (nu + size) / 2, nu]).tolist()

    def _parts(self, z: np.ndarray) -> np.ndarray:
        squares = np.square((z - self.means[:, None]) @ self._inverses).sum(axis=-1).T
        return self._constants - (self.freedom + z.shape[1]) / 2 * np.log1p(squares / self.freedom)

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """Return the log density of each row of ``z``, up to a constant."""
        return np.logaddexp.reduce(self._parts(z), axis=1)

    def log_density_at(self, z: np.ndarray) -> float:
        """Return the same for one vector, in a quarter of the time if there are no bumps."""
        if self.has_bumps:
            return float(self.log_density(z[None])[0])
        white = (z - self.means[0]).dot(self._inverses[0])
        square = float(white.dot(white))
        a, b = [c - power * math.log1p(square / nu) for c, power, nu in self._scalars]
        return max(a, b) + math.log1p(math.exp(-abs(a - b)))

    def lean(self, here: np.ndarray, drawn: np.ndarray, rho: float) -> tuple[np.ndarray, float]:
        """Turn a draw into a proposal that has the correlation ``rho`` with ``here``.

        Return it, and the log density of the draw that would lead back. The map from ``here``
        and the draw to the proposal and that other draw is a reflection, so it keeps volumes.
        """
        mean, rest = self.means[0], math.sqrt(1 - rho * rho)
        here, drawn = here - mean, drawn - mean
        back = self.log_density_at(mean + rest * here - rho * drawn)
        return mean + rho * here + rest * drawn, back

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw ``count`` rows."""
        which = rng.choice(len(self.weights), count, p=self.weights)
        noise = rng.standard_normal((count, self.means.shape[1], 1))
        stretch = np.sqrt(self.freedom[which] / rng.chisquare(self.freedom[which]))
        return self.means[which] + stretch[:, None] * (self.factors[which] @ noise)[..., 0]

    def refit(self, z: np.ndarray) -> None:
        """Move the mode toward a chain's draws.

        The first guess is often better than a few hundred draws can tell. So each estimate
        is shrunk toward it, by as much as noise alone would explain (James and Stein).
        """
        own = special.softmax(self._parts(z), axis=1)[:, :2].sum(axis=1)
        effective, size = own.sum() / _correlation_time(z), z.shape[1]
        if not effective > max(5, size / 2):
            return

        def shrunk(estimate: np.ndarray, noise: float) -> np.ndarray:
            return estimate * max(0, 1 - noise / effective / (np.square(estimate).sum() + 1e-300))

        mean = np.average(z, axis=0, weights=own)
        covariance = np.atleast_2d(np.cov(z.T, aweights=own, ddof=0))
        scale = np.trace(covariance) / size
        if not scale > 0:
            return
        shape = np.eye(size) + shrunk(covariance / scale - np.eye(size), 1.5 * size * (size + 1))
        scale = float(np.exp(shrunk(np.log([scale]), 2 / size))[0])
        self.means[:2] = shrunk(mean / np.sqrt(scale), size) * np.sqrt(scale)
        self.factors[:2] = np.linalg.cholesky(scale * shape)
        self._update()
