"""Remove fixed effects by demeaning, in time and memory proportional to the rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import cg

_ROUNDING = 1e-9  # relative to a column's spread
_RECOVERED = 1e-6  # of an effect of size 1: far above the solver's error, and far below chance
_PROBES = 50  # columns of noise; they give a weakly linked prediction's sd to within a tenth


def _medians(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return, for each row, the medians of its group."""
    return pd.DataFrame(values).groupby(codes).transform("median").to_numpy().reshape(values.shape)


def median_sweep(values: np.ndarray, factors: Sequence[np.ndarray]) -> np.ndarray:
    """Remove the effects by median polish, which leaves a gross error in its own row."""
    for codes in list(factors) * (1 if len(factors) == 1 else 4):
        values = values - _medians(values, codes)
    return values


class Effects:
    """The effects of some factors on each column of ``values``, by weighted least squares.

    Rows without weight are demeaned like the others, but have no say. ``residuals`` holds the
    result.
    """

    def __init__(
        self, values: np.ndarray, factors: Sequence[np.ndarray], weights: np.ndarray
    ) -> None:
        self._factors, self._weights = factors, weights
        self._starts = np.cumsum([0, *(codes.max() + 1 for codes in factors)])
        dummies = self._dummies(factors)
        self._centre = np.median(values[weights > 0], axis=0)
        values = values - self._centre
        totals = dummies.T @ weights
        divisors = np.where(totals > 0, totals, 1.0)
        # The factors' own means precondition the normal equations, and solve them for one.
        scaled = dummies @ sparse.diags_array((totals > 0) / np.sqrt(divisors))
        weighted = (sparse.diags_array(weights) @ scaled).T.tocsr()
        normal = weighted @ scaled
        self._effects = np.empty((len(totals), values.shape[1]))
        for j, column in enumerate(values.T):
            floor = 1e-13 * np.sqrt(weights @ column**2)
            solution, failed = cg(
                normal, weighted @ column, rtol=0, atol=floor + 1e-300, maxiter=10_000
            )
            if failed:
                raise RuntimeError(
                    "The absorbed effects did not converge, as few rows connect their levels. "
                    "Absorb fewer factors, or coarser ones."
                )
            self._effects[:, j] = solution / np.sqrt(divisors)
        for start, codes in zip(self._starts, factors, strict=False):
            if (idle := totals[start + codes] == 0).any():
                left = values[idle] - dummies[idle] @ self._effects
                self._effects[start + codes[idle]] = _medians(left, codes[idle])
        self.residuals = values - dummies @ self._effects
        spread = np.sqrt(weights @ values**2 / weights.sum())
        self.residuals[np.abs(self.residuals) <= _ROUNDING * spread] = 0
        self._inverse_sizes = (dummies.T @ weights**2 + (totals == 0)) / divisors**2
        self.leverage = weights * (dummies @ (1 / divisors))

    def _dummies(self, factors: Sequence[np.ndarray]) -> sparse.csr_array:
        places = np.column_stack(factors) + self._starts[:-1]
        rows = np.arange(0, places.size + 1, len(factors))
        shape = len(places), self._starts[-1]
        return sparse.csr_array((np.ones(places.size), places.ravel(), rows), shape=shape)

    def at(self, factors: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the effects for rows of these levels, and about their variance over an error's."""
        dummies = self._dummies(factors)
        return self._centre + dummies @ self._effects, dummies @ self._inverse_sizes

    def _refit(self, column: np.ndarray, factors: Sequence[np.ndarray]) -> np.ndarray:
        return Effects(column, self._factors, self._weights).at(factors)[0]

    def undetermined(self, factors: Sequence[np.ndarray]) -> np.ndarray:
        """Tell which combinations of levels no chain of rows links.

        Made-up effects without any noise are recovered for all the others.
        """
        made_up = np.random.default_rng(0).standard_normal((self._starts[-1], 1))
        found = self._refit(self._dummies(self._factors) @ made_up, factors)
        return np.abs(found - self._dummies(factors) @ made_up)[:, 0] > _RECOVERED

    def linking_noise(self, factors: Sequence[np.ndarray]) -> np.ndarray:
        """Return the variance that `at` misses where few rows link the levels.

        It is what the effects of pure noise have beyond the sum of the levels' own means.
        """
        rng, weights = np.random.default_rng(0), self._weights
        own, wanted = self._dummies(self._factors), self._dummies(factors)
        totals = np.maximum(own.T @ weights, 1e-300)[:, None]
        excess = np.zeros(wanted.shape[0])
        for _ in range(_PROBES // 10):
            noise = rng.standard_normal((len(weights), 10))
            means = wanted @ (own.T @ (weights[:, None] * noise) / totals)
            excess += (self._refit(noise, factors) ** 2 - means**2).sum(axis=1) / _PROBES
        return np.maximum(excess, 0)
