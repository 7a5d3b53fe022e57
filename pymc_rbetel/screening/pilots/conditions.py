"""The pilot for any conditions: a fit that resists gross errors, and each row's size at it."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation import conditions as solving
from pymc_rbetel.estimation.conditions import Conditions, Function, Root, whitener
from pymc_rbetel.screening import sizes
from pymc_rbetel.screening.gaps import beyond_gap
from pymc_rbetel.screening.piles import find_piles

_LARGEST = 1e100  # of an entry of g or a size, so that its square is finite
_ORDINARY = 0.6  # the least share of rows without a remote entry: a clear majority
_REACH = 2.5  # standardised lengths, beyond which a row loses weight
_ROUNDS = 12  # of weighing and fitting; this is only a start, and need not converge
_SETTLED = 0.05  # a change in the weights that is not worth another round
_STEP = 0.01  # standard errors: wide enough for a rough special function, short for a curve
_LEAST_VARIANCE = 0.1  # 1 − leverage; below it the row decides its own fit, and says nothing
_PARALLEL = 1e-6  # a relative departure from a line that is only rounding error
_OFF_LINE, _BETTER = 3.0, 2.0  # a size that is no longer ordinary, and a ratio that is no chance


class Model(NamedTuple):
    """Conditions as functions of a vector, with the columns of data that they read."""

    g: Function
    residuals: Function | None  # a matrix, to be judged in place of g
    solve: Callable[[np.ndarray], Root]  # from anywhere, on the rows that it is told to keep
    allowed: Callable[[np.ndarray], bool]
    numbers: np.ndarray
    labels: np.ndarray
    using: Callable[[int, np.ndarray | float], AbstractContextManager]  # as in `Columns`


class Sizes(NamedTuple):
    """How far each row is from meeting the conditions."""

    size: np.ndarray  # like a standard normal's, for an ordinary row
    length: np.ndarray  # of the whitened row
    leverage: np.ndarray


def remote_cells(numbers: np.ndarray) -> np.ndarray:
    """Mark the entries beyond a gap, and those that repeat a value far from the others."""
    cells = ~np.isfinite(numbers)
    for x, own in zip(numbers.T, cells.T, strict=True):
        if len(finite := x[~own]):
            own[~own] = beyond_gap(finite) | find_piles(finite).coded
    return cells & (cells.any(axis=1).mean() < 1 - _ORDINARY)


def _lengths(g: np.ndarray, mix: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(np.clip(g, -_LARGEST, _LARGEST) @ mix, axis=1)
    return np.nan_to_num(np.minimum(lengths, _LARGEST), nan=_LARGEST)


def _weighted(model: Model, weights: np.ndarray) -> Conditions:
    def at(x: np.ndarray) -> np.ndarray:
        return model.g(x) * weights[:, None]

    return solving.plain(model.g if weights.dtype == bool else at, weights > 0)


def response(model: Model, x: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
    """Return the column of data y, if each row of g is y less a prediction, times a vector."""
    g = model.g(x)[rows]
    mix = whitener(g)
    found, g = None, g @ mix
    for j, y in enumerate(model.numbers[rows].T):
        if len(levels := np.unique(y)) < 2:
            continue
        ends = []
        for value in (low := levels[(len(levels) - 1) // 4], high := levels[3 * len(levels) // 4]):
            with model.using(j, value):
                ends.append(model.g(x)[rows] @ mix)
        slope = ends[1] - ends[0]
        size = np.linalg.norm(slope, axis=1, keepdims=True)
        unit = slope / np.where(size > 0, size, 1)
        bend = ends[0] + slope * ((y - low) / (high - low))[:, None] - g
        aside = g - unit * (unit * g).sum(axis=1, keepdims=True)
        if np.linalg.norm(bend) + np.linalg.norm(aside) < _PARALLEL * np.linalg.norm(slope):
            found = y
            if len(levels) > 2:
                break
    return found


class Fit:
    """The conditions at a root of their weighted sum, with the scales that its rows set."""

    def __init__(self, pilot: "Pilot", root: Root, weights: np.ndarray) -> None:
        self.pilot, self.root, self.weights = pilot, root, weights
        conditions = _weighted(pilot.model, weights)
        self.mix = conditions.mix(root.x)
        sums = [solving.change(conditions.rows, root, k, _STEP).sum(axis=0) for k in self.axes]
        self.inverse = np.linalg.pinv(self.mix.T @ np.transpose(sums))

    @property
    def axes(self) -> range:
        """The directions that the conditions determine."""
        return range(self.root.axes.shape[1])

    def sizes(self) -> Sizes:
        """Measure each row with the present data."""
        pilot, model, x = self.pilot, self.pilot.model, self.root.x
        length, leverage = _lengths(model.g(x), self.mix), np.zeros(len(self.weights))
        for k in self.axes:
            leverage += solving.change(model.g, self.root, k, _STEP) @ (self.mix @ self.inverse[k])
        leverage = np.nan_to_num(np.abs(leverage), posinf=0)
        shrunk = np.sqrt(np.maximum(1 - leverage * self.weights, _LEAST_VARIANCE))
        rows = pilot.ordinary & (leverage * self.weights < 1 - _LEAST_VARIANCE)
        rows = rows if rows.any() else pilot.ordinary

        def standardised(size: np.ndarray) -> np.ndarray:
            size = np.nan_to_num(np.minimum(size / shrunk, _LARGEST), nan=_LARGEST)
            return sizes.standardised(size, rows, pilot.kinds)

        if model.residuals is not None:
            residuals = model.residuals(x)
            apart = np.abs(residuals - np.nanmedian(residuals[rows], axis=0))
            size = np.max([standardised(own) for own in apart.T], axis=0)
            return Sizes(np.where(length < _LARGEST, size, _LARGEST), length, leverage)
        least = len(self.axes) / np.count_nonzero(self.weights)
        size = standardised(length / np.sqrt(np.maximum(leverage, least)))
        if not pilot.linear:
            size = np.minimum(size, standardised(np.sqrt(length)))
        return Sizes(size, length, leverage)


class Pilot:
    """A first fit without the rows whose data are remote, and refits on fewer rows."""

    def __init__(self, model: Model, cells: np.ndarray, usable: np.ndarray) -> None:
        self.model, self.ordinary = model, usable & ~cells.any(axis=1)
        self.kinds = sizes.kinds_of(model.numbers, model.labels)
        self.start = root = model.solve(self.ordinary)
        self.cells = cells = self._felt(cells, root.x)
        y = response(model, root.x, self.ordinary)
        self.ordinary = usable & ~cells.any(axis=1)
        self.linear = y is not None
        self.binary = y is not None and len(np.unique(y)) == 2

    def _moved(self, cells: np.ndarray, j: int) -> AbstractContextManager:
        """Put a typical value in the remote cells of one column."""
        x = self.model.numbers[:, j]
        typical = np.quantile(x[~cells[:, j]], 0.5, method="lower")
        return self.model.using(j, np.where(cells[:, j], typical, x))

    def _felt(self, cells: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Pass over the cells that g ignores, such as a missing outcome that it multiplies by 0."""
        felt, g = cells.copy(), self.model.g(x)
        for j in np.flatnonzero(cells.any(axis=0)):
            with self._moved(cells, j):
                felt[:, j] &= (self.model.g(x) != g).any(axis=1)
        return felt

    def first(self) -> Fit:
        """Weigh the long rows down, and fit again, until that settles."""
        root, weights = self.start, 1.0 * self.ordinary
        for _ in range(0 if self.binary else _ROUNDS):
            lengths = _lengths(self.model.g(root.x), _weighted(self.model, weights).mix(root.x))
            excess = sizes.standardised(lengths, self.ordinary, self.kinds) / _REACH
            weights, before = self.ordinary / np.maximum(excess, 1) ** POWER, weights
            root = solving.follow(_weighted(self.model, weights), root, self.model.allowed)
            if np.all(np.abs(weights - before) <= _SETTLED * np.maximum(before, _SETTLED)):
                break
        return Fit(self, root, weights)

    def refit(self, last: Fit, kept: np.ndarray) -> Fit:
        """Fit the ordinary rows among the ``kept``, each with its full weight."""
        conditions = _weighted(self.model, rows := kept & self.ordinary)
        root = solving.follow(conditions, last.root, self.model.allowed)
        if not root.met and (fresh := self.model.solve(rows)).met:
            root = fresh
        return Fit(self, solving.polished(conditions, root, self.model.allowed), 1.0 * rows)

    def followed(self, fit: Fit, size: np.ndarray) -> np.ndarray:
        """Tell which rows bear their remote entries out: with typical ones they would fit worse."""
        found = self.cells.any(axis=1) & (not self.binary)
        for j in np.flatnonzero(self.cells.any(axis=0)) if found.any() else ():
            with self._moved(self.cells, j):
                worse = fit.sizes().size > np.maximum(_OFF_LINE, _BETTER * size)
            found &= worse | ~self.cells[:, j]
        return found


POWER = 1
