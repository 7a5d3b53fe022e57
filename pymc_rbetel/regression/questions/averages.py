"""The fitted value, or its slope, averaged over rows in each draw.

Every row in every draw would cost too much. So the average is expanded to first order around the
posterior's mean, over all rows, and a sample of rows adds the rest. That is exact for a linear
mean, and whenever the sample is all of the rows.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pymc_rbetel.inputs import rank
from pymc_rbetel.regression.fitted import Fitted
from pymc_rbetel.regression.levels import stored

# Draws times sampled rows: in one average, which bounds the memory, and in one variable's.
_CELLS, _ALL_CELLS = 8_000_000, 80_000_000
_FEWEST_ROWS = 32  # they are spread evenly over the predictor, which leaves an error of order 1/32
_STEP = 1e-4  # in a link's predictor, whose scale is 1


class Predictor:
    """The linear predictor as a sparse ``matrix`` times ``theta``, which has a column for a draw.

    ``theta`` holds the coefficients, each level's effects, and a 1 for the offset.
    """

    def __init__(self, fitted: Fitted, offset: np.ndarray) -> None:
        design, p = fitted.design, len(fitted.design.terms)
        self.family, blocks = design.options.family, [fitted.draws.reshape(-1, p).T]
        count, starts = blocks[0].shape[1], list(range(p + 1))
        self._codes: dict[int, np.ndarray] = {}
        self._shared: list[int] = []  # the columns of bars that the regressors span
        for place, own in enumerate(design.groupings):
            blocks += [stored.effect_draws(fitted.idata, place, own).values.reshape(count, -1).T]
            for column in own.Z.T:
                if rank.collinear_columns(np.column_stack([design.by_label.X, column])):
                    self._shared.append(len(starts) - 1)
                self._codes[len(starts) - 1] = own.codes
                starts.append(starts[-1] + own.size)
        self._starts = np.array(starts)
        self.theta = np.ones((starts[-1] + 1, count))
        np.concatenate(blocks, out=self.theta[:-1])
        self.centre = self.theta.mean(axis=1)
        others = np.column_stack([*(own.Z for own in design.groupings), offset])
        beyond = self.spread(np.arange(p, len(starts)), others, np.arange(len(offset)))
        self.matrix = sparse.hstack([sparse.csr_array(design.by_label.X), beyond[:, p:]], "csr")

    def spread(self, places: np.ndarray, values: np.ndarray, rows: np.ndarray) -> sparse.csr_array:
        """Return the matrix of some columns, where those of bars go by the levels of ``rows``."""
        indices = np.tile(self._starts[places], (len(rows), 1))
        for k in np.flatnonzero(np.isin(places, list(self._codes))):
            indices[:, k] += self._codes[places[k]][rows]
        parts = values.ravel(), indices.ravel(), len(places) * np.arange(len(rows) + 1)
        return sparse.csr_array(parts, (len(rows), len(self.theta)))

    def without(self, places: np.ndarray, rows: np.ndarray) -> sparse.csr_array:
        """Return some rows of the matrix, with 0 in some columns."""
        stays = ~np.isin(np.arange(len(self._starts)), places)
        mask = np.repeat(stays, np.diff(self._starts, append=len(self.theta)))
        return self.matrix[rows] @ sparse.diags_array(mask.astype(float))

    def drifts(self, places: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield which ``places`` hold effects around a coefficient, and how their mean varies."""
        for k in np.flatnonzero(np.isin(places, self._shared)):
            mean = self.theta[self._starts[places[k]] : self._starts[places[k] + 1]].mean(axis=0)
            yield int(k), mean - mean.mean()

    def derivative(self, eta: np.ndarray, order: int) -> np.ndarray:
        """Return the mean at ``eta``, or its derivative of some order."""
        if not order:
            return self.family.mean(eta)
        if self.family.in_units_of_y:
            return np.full_like(eta, order == 1)
        above, below = (self.derivative(eta + x, order - 1) for x in (_STEP, -_STEP))
        return (above - below) / (2 * _STEP)


class Average:
    """Averages over ``rows``, with new values in the columns at ``places``.

    ``count`` says how many averages will be asked for, which share the time.
    """

    def __init__(
        self,
        predictor: Predictor,
        rows: np.ndarray,
        weights: np.ndarray,
        places: np.ndarray,
        count: int = 1,
    ) -> None:
        self._predictor, self._rows, self._weights = predictor, rows, weights / weights.sum()
        self._rest = predictor.without(places, rows)
        self._eta = self._rest @ predictor.centre
        cells = min(_CELLS, _ALL_CELLS // count)
        self._sample, self._share = self._sampled(cells // predictor.theta.shape[1])
        self._sampled_eta = self._rest[self._sample] @ predictor.theta
        self._unsampled = self._weights.copy()  # what the expansion accounts for
        self._unsampled[self._sample] -= self._share

    def _sampled(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return rows at even steps of the predictor, more where it matters, and their weights."""
        predictor, weights, size = self._predictor, self._weights, max(size, _FEWEST_ROWS)
        if predictor.family.in_units_of_y:
            return np.zeros(0, int), np.zeros(0)
        if len(weights) <= size:
            return np.arange(len(weights)), weights
        slope = predictor.derivative(predictor.matrix[self._rows] @ predictor.centre, 1)
        chance, order = weights * (slope + weights @ slope), np.argsort(self._eta)
        steps = (np.arange(size) + 0.5) * (step := chance.sum() / size)
        drawn = order[np.searchsorted(np.cumsum(chance[order]), steps)]
        sample, times = np.unique(drawn, return_counts=True)
        return sample, times * step * weights[sample] / chance[sample]

    def _expanded(self, value: float, gradient: np.ndarray) -> np.ndarray:
        theta, centre = self._predictor.theta, self._predictor.centre
        return value - gradient @ centre + (sparse.csr_array(gradient[None]) @ theta)[0]

    def value(self, places: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the draws of the average fitted value."""
        predictor, mean = self._predictor, self._predictor.derivative
        new = predictor.spread(places, values, self._rows)
        eta = self._eta + new @ predictor.centre
        pull = self._unsampled * mean(eta, 1)
        found = self._expanded(self._unsampled @ mean(eta, 0), pull @ self._rest + pull @ new)
        return found + self._share @ mean(
            self._sampled_eta + new[self._sample] @ predictor.theta, 0
        )

    def slope(self, places: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return the draws of its average derivative, given those of some columns."""
        predictor, mean = self._predictor, self._predictor.derivative
        change = predictor.spread(places, slopes, self._rows)
        rise, pull = change @ predictor.centre, self._unsampled * mean(self._eta, 1)
        gradient = (self._unsampled * mean(self._eta, 2) * rise) @ self._rest + pull @ change
        each = mean(self._sampled_eta, 1) * (change[self._sample] @ predictor.theta)
        return self._expanded(pull @ rise, gradient) + self._share @ each

    def to_population(self, places: np.ndarray, values: np.ndarray, slopes: bool) -> np.ndarray:
        """Return what gives random slopes in these columns the uncertainty of their population.

        The fitted levels' own mean slope is known far better than the coefficient, because the
        mean of their effects moves against it from draw to draw. This takes that motion out.
        """
        predictor, eta = self._predictor, self._eta
        found = np.zeros(predictor.theta.shape[1])
        if drifts := list(predictor.drifts(places)):
            if not slopes:
                eta = eta + predictor.spread(places, values, self._rows) @ predictor.centre
            pull = self._weights * predictor.derivative(eta, 1)
            found -= sum(pull @ values[:, k] * drift for k, drift in drifts)
        return found
