"""The pilot for any conditions: a fit that resists gross errors, and each row's size at it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation import conditions as solving
from pymc_rbetel.estimation.conditions import Allowed, Conditions, Function, Root, whitener
from pymc_rbetel.estimation.scales import from_median
from pymc_rbetel.screening.pilots.cells import Cells, Using, fitting
from pymc_rbetel.screening.sizes import Kind, branch_kinds, kinds_of, standardised

_LARGEST = 1e100  # of an entry of g or a size, so that its square is finite
# In a normal's sds: where a row begins to lose weight, for its data and then for its conditions.
# The second is early, or a fifth of the rows could hold the fit half way toward them.
_DATA_REACH, _REACH = 2.5, 1.5
ROUNDS = 12  # of weighing and fitting; this is only a start, and need not converge
_SETTLED = 0.05  # a relative change in the weights that is not worth another round
_STEP = 0.01  # standard errors: wide enough for a rough special function, short for a curve
LEAST_VARIANCE = 0.1  # 1 − leverage; below it the row decides its own fit, and says nothing
_PARALLEL = 1e-6  # a relative departure from a line that is only rounding error


class Model(NamedTuple):
    """Conditions as functions of a vector, with the columns of data that they read."""

    g: Function
    residuals: Function | None  # a matrix, to be judged in place of g
    ways: Callable[[np.ndarray], list[np.ndarray]]  # that the rows take at each switch in g
    solve: Callable[[Conditions, np.ndarray], Root]  # from anywhere, given the rows' weights too
    allowed: Allowed
    numbers: np.ndarray
    labels: np.ndarray
    using: Using

    def weighted(self, weights: np.ndarray) -> Conditions:
        """Return the conditions with a weight on each row."""
        return solving.plain(lambda x: self.g(x) * weights[:, None], weights > 0)


class Sizes(NamedTuple):
    """How far each row is from meeting the conditions."""

    size: np.ndarray  # like a standard normal's, for an ordinary row
    leverage: np.ndarray
    informative: np.ndarray  # the rows that set the scale


def bounded(sizes: np.ndarray) -> np.ndarray:
    """Make sizes finite. One that is NaN becomes the largest."""
    return np.nan_to_num(np.minimum(sizes, _LARGEST), nan=_LARGEST)


def _lengths(g: np.ndarray, mix: np.ndarray) -> np.ndarray:
    white = g @ mix
    return bounded(np.sqrt(np.einsum("ij,ij->i", white, white)))


def weights_for(sizes: np.ndarray, reach: float = _REACH) -> np.ndarray:
    """Let a row's pull fall again beyond the reach."""
    return np.maximum(sizes / reach, 1) ** -2.0


def farthest(numbers: np.ndarray) -> np.ndarray:
    """Return how far each row's farthest entry is from the middle of its column."""
    far = np.zeros(len(numbers))
    for x in np.nan_to_num(numbers.T):
        if (off := (distances := from_median(x)) > 0).any():
            far = np.maximum(far, standardised(distances, off, ()))
    return far


def data_weights(numbers: np.ndarray) -> np.ndarray:
    """Return first weights from the data alone, since a fit can bend to meet the farthest."""
    return weights_for(farthest(numbers), _DATA_REACH)


class _Response(NamedTuple):
    """A column of data y, for which each row of g is y less a prediction, times a vector."""

    column: int
    low: float  # two typical values
    high: float
    binary: bool

    def ends(self, model: Model, x: np.ndarray) -> list[np.ndarray]:
        """Return g with each of the two values in every row."""
        found = []
        for value in (self.low, self.high):
            with model.using(self.column, value):
                found.append(model.g(x))
        return found


def _responses(model: Model, x: np.ndarray, rows: np.ndarray) -> list[_Response]:
    """Find them by trial, so that it does not matter how g is written. A weight is none."""
    mix = whitener(g := model.g(x)[rows])
    found, g = [], g @ mix
    for j, y in enumerate(model.numbers[rows].T):
        if len(levels := np.unique(y)) < 2:
            continue
        low, high = levels[(len(levels) - 1) // 4], levels[3 * len(levels) // 4]
        response = _Response(j, low, high, len(levels) == 2)
        start, end = (own[rows] @ mix for own in response.ends(model, x))
        slope = (end - start) / (high - low)
        size = np.linalg.norm(slope, axis=1, keepdims=True)
        unit = slope / np.where(size > 0, size, 1)
        bend = np.linalg.norm(start + slope * (y - low)[:, None] - g)
        aside = np.linalg.norm(g - unit * (unit * g).sum(axis=1, keepdims=True))
        at_zero = np.linalg.norm(start - slope * low)
        if bend + aside < _PARALLEL * np.linalg.norm(end - start) < at_zero:
            found.append(response)
    return found


class Fit:
    """The conditions at a root of their weighted sum, with the scales that its rows set."""

    def __init__(self, pilot: "Pilot", root: Root, weights: np.ndarray) -> None:
        self.pilot, self.root, self.weights = pilot, root, weights
        conditions = pilot.model.weighted(weights)
        self.mix = conditions.mix(root.x)
        jacobian = solving.jacobian(conditions, root, _STEP)
        self._by_axis = np.linalg.pinv(self.mix.T @ np.nan_to_num(jacobian)) @ self.mix.T
        if pilot.responses:
            start, end = pilot.responses[0].ends(pilot.model, root.x)
            self._by_response = _lengths(end - start, self.mix)

    @property
    def failed(self) -> bool:
        """Whether the conditions are not met, although the parameters are as many."""
        return not self.root.met and self.root.axes.shape[1] == len(self.mix)

    def residuals(self) -> np.ndarray | None:
        """Return those of the model, if it has any."""
        at = self.pilot.model.residuals
        return None if at is None else at(self.root.x)

    def around(self, distance: float) -> Iterator[np.ndarray]:
        """Yield g at the estimate, and then so many standard errors from it."""
        x, axes = self.root.x, self.root.axes.T
        return map(self.pilot.model.g, [x, *(x + distance * axes), *(x - distance * axes)])

    def sizes(self) -> Sizes:
        """Measure each row, with the data as they are now."""
        pilot, model, x = self.pilot, self.pilot.model, self.root.x
        length, leverage = _lengths(model.g(x), self.mix), np.zeros(len(self.weights))
        for k, inverse in enumerate(self._by_axis):
            leverage += solving.change(model.g, self.root, k, _STEP) @ inverse
        leverage = np.nan_to_num(np.abs(leverage), posinf=0)
        variance = np.maximum(1 - leverage * self.weights, LEAST_VARIANCE)
        rows = pilot.ordinary & (variance > LEAST_VARIANCE)
        rows, kinds = rows if rows.any() else pilot.ordinary, pilot.kinds(x)

        def scaled(size: np.ndarray) -> np.ndarray:
            return standardised(bounded(size / np.sqrt(variance)), rows, kinds)

        if model.residuals is not None:
            residuals = model.residuals(x)
            apart = np.abs(residuals - np.nanmedian(residuals[rows], axis=0))
            size = np.max([*map(scaled, apart.T)], axis=0)
        else:
            least = len(self._by_axis) / np.count_nonzero(self.weights)
            size = scaled(length / np.sqrt(np.maximum(leverage, least)))
            if pilot.responses:
                # A large error inflates its own leverage in a curve's scores, and the plain
                # residual overrates the wide end of a count's fan. Half way between serves both.
                plain = scaled(np.where(self._by_response > 0, length / self._by_response, 0))
                size = np.where(pilot.ordinary, np.sqrt(size * plain), size)
            else:  # g may hold a square, whose root has the shorter tail
                size = np.minimum(size, scaled(np.sqrt(length)))
        # A length that was cut short must not be divided by a leverage that was not.
        return Sizes(np.where(length < _LARGEST, size, _LARGEST), leverage, rows)


class Pilot:
    """A first fit without the rows that have remote ``cells``, and refits on fewer rows.

    Only the ``usable`` rows have a finite g.
    """

    def __init__(self, model: Model, cells: np.ndarray, usable: np.ndarray) -> None:
        self.model, rows = model, usable & ~cells.any(axis=1)
        self._first_weights = weights = rows * data_weights(model.numbers)
        self._start = root = model.solve(model.weighted(weights), weights)
        self._cells = Cells(model.numbers, cells, model.using, lambda: model.g(root.x))
        self.ordinary = usable & ~self._cells.marked.any(axis=1)
        self.responses = found = _responses(model, root.x, rows)
        self.binary = bool(found) and all(y.binary for y in found)
        self._kinds = kinds_of(model.numbers, model.labels, [y.column for y in found])

    def kinds(self, x: np.ndarray) -> list[Kind]:
        """Return the kinds of rows at a point."""
        return self._kinds + branch_kinds(self.model.ways(x))

    def first(self) -> Fit:
        """Weigh the long rows down, and fit again, until that settles.

        A binary response is spared: its surprises are all that keeps it from separation.
        """
        model, root, weights = self.model, self._start, self._first_weights
        for _ in range(0 if self.binary else ROUNDS):
            lengths = _lengths(model.g(root.x), model.weighted(weights).mix(root.x))
            sizes, before = standardised(lengths, self.ordinary, self.kinds(root.x)), weights
            weights = self.ordinary * weights_for(sizes)
            root = solving.follow(model.weighted(weights), root, model.allowed)
            if np.all(np.abs(weights - before) <= _SETTLED * np.maximum(before, _SETTLED)):
                break
        return Fit(self, root, weights)

    def refit(self, last: Fit, kept: np.ndarray) -> Fit:
        """Fit the ordinary rows among the ``kept``, each with its full weight."""
        model, weights = self.model, 1.0 * (kept & self.ordinary)
        root = solving.follow(conditions := model.weighted(weights), last.root, model.allowed)
        if not root.met and (fresh := model.solve(conditions, weights)).met:
            root = fresh
        return Fit(self, solving.polished(conditions, root, model.allowed), weights)

    def borne_out(self, fit: Fit, sizes: Sizes) -> np.ndarray:
        """Tell which rows with remote cells fit, and would not with a typical value in any."""
        fits = fitting(sizes.size, sizes.leverage) & (not self.binary)
        return self._cells.needed(fits, sizes.size, lambda: fit.sizes().size)
