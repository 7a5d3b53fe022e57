"""A proposal for θ that ignores the current point: a mixture of multivariate t's. NumPy only."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from pymc_rbetel.start.tails import Bump

_MOST_BUMPS = 100
_HEAVY = 0.12  # the share of the part with heavy tails
# Where the posterior looks normal, the mode gets so many times its degrees of freedom, and the
# heavy part so many times less weight. That part then widens, to leave its far tails as they were.
_LIGHTER, _RARER = 4, 3
_SURPRISE = 0.01  # the chance that normal draws reach further than `looks_normal` allows


def _correlation_time(z: np.ndarray) -> float:
    """Return how many draws are worth an independent one, for their means and their variances."""
    centred, times = z - z.mean(axis=0), [1.0]
    for series in (centred, centred**2 - centred.var(axis=0)):
        if not (power := np.square(series).sum()) > 0:
            return np.inf
        lagged = (np.vdot(series[k:], series[:-k]) / power for k in range(1, len(z) // 2))
        times.append(1 + 2 * sum(itertools.takewhile(lambda rho: rho > 0.02, lagged)))
    return max(times)


@functools.cache
def _reflection(rho: float) -> np.ndarray:
    rest = math.sqrt(1 - rho * rho)
    return np.array([[rho, rest], [rest, -rho]])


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
        self.weights = np.r_[(1 - far) * np.array([1 - _HEAVY, _HEAVY]), shares]
        self.freedom = np.r_[10 + 4 * size, 4, np.full(len(bumps), 4 + size)].astype(float)
        self.means = np.array([np.zeros(size)] * 2 + [bump.mean for bump in bumps])
        self.factors = np.array([np.eye(size)] * 2 + [bump.factor for bump in bumps])
        self.has_bumps, self.tight = bool(bumps), False
        self._update()

    def _update(self) -> None:
        size, nu = self.means.shape[1], self.freedom
        wider = math.sqrt(_RARER) if self.tight else 1.0  # t₄'s tails go as its variance squared
        self.factors[1] = math.sqrt(wider) * self.factors[0]
        self._inverses = np.linalg.inv(self.factors).transpose(0, 2, 1)
        self._constants = np.log(self.weights) - np.linalg.slogdet(self.factors)[1]
        self._constants += (
            special.gammaln((nu + size) / 2) - special.gammaln(nu / 2) - size / 2 * np.log(nu)
        )
        self._scalars = np.column_stack([self._constants, (nu + size) / 2, nu]).tolist()
        self._scalars[1][2] *= wider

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
        return self._at_offset(z - self.means[0])

    def _at_offset(self, offset: np.ndarray) -> float:
        white = offset.dot(self._inverses[0])
        square = float(white.dot(white))
        a, b = [c - power * math.log1p(square / nu) for c, power, nu in self._scalars]
        return max(a, b) + math.log1p(math.exp(-abs(a - b)))

    def lean(self, here: np.ndarray, drawn: np.ndarray, rho: float) -> tuple[np.ndarray, float]:
        """Turn a draw into a proposal that has the correlation ``rho`` with ``here``.

        Return it, and the log density of the draw that would lead back. The map from ``here``
        and the draw to the proposal and that other draw is a reflection, so it keeps volumes.
        It needs a mixture without bumps.
        """
        mean = self.means[0]
        pair = _reflection(rho).dot(np.array((here, drawn)) - mean)
        return mean + pair[0], self._at_offset(pair[1])

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw ``count`` rows."""
        which = rng.choice(len(self.weights), count, p=self.weights)
        noise = rng.standard_normal((count, self.means.shape[1], 1))
        stretch = np.sqrt(self.freedom[which] / rng.chisquare(self.freedom[which]))
        return self.means[which] + stretch[:, None] * (self.factors[which] @ noise)[..., 0]

    def looks_normal(self, z: np.ndarray) -> bool:
        """Tell whether a chain's draws reach no further from the mode than normal ones would."""
        squares = np.square((z - self.means[0]) @ self._inverses[0]).sum(axis=1)
        furthest = special.chdtri(z.shape[1], _SURPRISE / len(z))
        return not self.has_bumps and bool(squares.max() < furthest * squares.mean() / z.shape[1])

    def tighten(self, tight: bool) -> None:
        """Spend fewer proposals on moderate tails, or again as many as at first."""
        if tight != self.tight:
            heavy = _HEAVY / _RARER if tight else _HEAVY
            self.weights[:2], self.tight = (1 - heavy, heavy), tight
            self.freedom[0] *= _LIGHTER if tight else 1 / _LIGHTER
            self._update()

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
