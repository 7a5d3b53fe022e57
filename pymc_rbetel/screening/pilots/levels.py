"""The pilot for conditions by level: each row is measured by what the other rows predict."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from pymc_rbetel.estimation.levels.deletion import Deletion
from pymc_rbetel.estimation.levels.fit import LevelFit, fit_levels
from pymc_rbetel.estimation.levels.problem import Problem
from pymc_rbetel.screening.pilots import apart
from pymc_rbetel.screening.pilots.cells import OFF_LINE, Cells, Using, fitting, remote_cells
from pymc_rbetel.screening.pilots.conditions import (
    LEAST_VARIANCE,
    ROUNDS,
    Sizes,
    bounded,
    data_weights,
    weights_for,
)
from pymc_rbetel.screening.sizes import Kind, kinds_of, level_kinds, standardised

_FIT_ROUNDS = 4  # of a fit from new weights; in as many a spread can grow 256 times
_TRIMS = 3  # fits to the rows that lie on the line, unless one settles sooner
_NO_WEIGHT = 1e-12  # below it a row is left out, so that its size cannot swamp any rounding
_SETTLED = 0.02  # the mean change in the weights that is not worth another round
_GROSS = 10.0  # a size that no tail of sound rows is likely to reach
_RESPONSE = 0.2  # a column's rank correlation with the signs of a condition; a regressor has none

Rows = Callable[[np.ndarray, np.ndarray], np.ndarray]
Labels = Callable[[np.ndarray], list[np.ndarray]]


class LevelModel(NamedTuple):
    """Conditions by level, with the data that they read. `screen_levels` explains each part."""

    problem: Problem
    numbers: np.ndarray
    using: Using | None
    residuals: Rows | None
    labels: Labels


class Fit:
    """A fit with some weights, in which the levels that lie apart have ``shifts`` of their own."""

    failed = False  # the effects can meet the conditions, and the term's own pilot tests the rest

    def __init__(
        self, pilot: "LevelPilot", levels: LevelFit, weights: np.ndarray, shifts: np.ndarray
    ) -> None:
        self.pilot, self.levels, self.weights, self.shifts = pilot, levels, weights, shifts
        self.deletion = Deletion(pilot.problem(weights, shifts), levels)

    def _signed(self, halfway: bool) -> list[np.ndarray]:
        """Studentise the model's residuals, or else the scores and what they leave of g."""
        pilot, line = self.pilot, self.deletion.line()
        found = self.deletion.meet(line)
        size, U = found.size, line.start + found.steps[:, None] * line.step
        if halfway:  # a count's size grows like its logarithm, and the plain one has a long tail
            size = np.fmax(size, np.sqrt(size * found.plain))
        if (at := pilot.model.residuals) is not None:
            columns = at(self.levels.x, U + self.shifts)
            columns = columns - np.nanmedian(columns[pilot.ordinary], axis=0)
            return list(columns.T * np.where(found.misfit == 0, 1, size / np.abs(found.misfit)))
        signed = np.copysign(size, line.scores[:, pilot.plainest])
        if not pilot.has_more:
            return [signed]
        # The root has the shorter tail, and g may hold squares.
        return [signed, np.sqrt(self.deletion.aside(U, line.step))]

    def _scaled(self, signed: list[np.ndarray]) -> np.ndarray:
        """Standardise each column. A row that has no part in one does not set its scale."""
        rows, kinds = self.pilot.ordinary, self.pilot.kinds
        return np.transpose(
            [
                np.copysign(standardised(bounded(np.abs(x)), rows & (x != 0), kinds), x)
                for x in signed
                if x[rows].any()
            ]
            or signed
        )

    def rough_sizes(self) -> np.ndarray:
        """Measure each row as if the shared parameters were known."""
        return np.abs(self._scaled(self._signed(False))).max(axis=1)

    def _measured(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the signed sizes, and each row's leverage on the shared parameters."""
        leverage = bounded(np.square(self.deletion.shared.rows).sum(axis=1))
        left = np.sqrt(np.maximum(1 - leverage * self.weights, LEAST_VARIANCE))
        return self._scaled([x / left for x in self._signed(True)]), leverage

    def sizes(self) -> Sizes:
        """Measure each row, with the data as they are now."""
        signed, leverage = self._measured()
        size = np.abs(signed).max(axis=1)
        return Sizes(size, leverage, self.pilot.ordinary & (size > 0))

    def residuals(self) -> np.ndarray:
        """Return the sizes with their signs, or the model's own residuals on that scale."""
        return self._measured()[0][:, : None if self.pilot.model.residuals else 1]

    def around(self, distance: float) -> Iterator[np.ndarray]:
        """Yield g at the estimate, and then so many standard errors from it."""
        problem, x = self.deletion.problem, self.levels.x
        yield problem.g(x, U := self.levels.effects[problem.layout.places])
        sds = np.sqrt(np.einsum("naa->na", self.levels.covariances))
        for far in (distance, -distance):
            yield from (problem.g(x + far * axis, U) for axis in self.deletion.shared.axes.T)
            yield from (problem.g(x, U + far * sds * unit) for unit in np.eye(U.shape[1]))


def _responses(g: np.ndarray, numbers: np.ndarray) -> tuple[list[int], bool]:
    """Find the columns that the signs of some fitted condition follow. A binary one gives them."""
    signs, ranks = (x - x.mean(axis=0) for x in (1.0 * (g > 0), stats.rankdata(numbers, axis=0)))
    agreement = (ranks / np.linalg.norm(ranks, axis=0)).T @ signs / np.linalg.norm(signs, axis=0)
    agreement = np.nan_to_num(np.abs(agreement)).max(axis=1)
    return np.flatnonzero(agreement > _RESPONSE).tolist(), bool(np.isclose(agreement, 1).any())


class LevelPilot:
    """A first fit without the rows that have remote cells, and refits on fewer rows.

    ``start`` gives shared parameters for some weights. Only the ``usable`` rows have a finite g.
    """

    def __init__(
        self, model: LevelModel, start: Callable[[np.ndarray], np.ndarray], usable: np.ndarray
    ) -> None:
        self.model, layout, numbers = model, model.problem.layout, model.numbers
        self._remote = apart.Remote(layout)
        cells = remote_cells(numbers, self._remote)
        rows, zeros = usable & ~cells.any(axis=1), np.zeros(layout.places.shape)
        weights = rows * data_weights(numbers)
        weights *= weights > _NO_WEIGHT
        fit = fit_levels(self.problem(weights, zeros), start(weights), None, _FIT_ROUNDS)

        def g() -> np.ndarray:
            return model.problem.g(fit.x, fit.effects[layout.places])

        self._cells = model.using and Cells(numbers, cells, model.using, g)
        self._marked = (self._cells.marked if self._cells else cells).any(axis=1)
        self.ordinary = usable & ~self._marked
        responses, binary = _responses(g()[weights > 0], numbers[weights > 0])
        self.binary = binary or bool((model.problem.counts != 1).any())
        # The score whose precision is most even, as an intercept's is, has the residual's sign.
        even = np.einsum("naa->na", fit.precisions[weights > 0])
        self.plainest = int(np.argmax(even.mean(axis=0) / np.linalg.norm(even, axis=0)))
        self._fit, self.affine = Fit(self, fit, weights, zeros), fit.affine
        self.has_more = bool(self._fit.deletion.aside(*self._fit.deletion.line()[:2])[rows].any())
        self.kinds = self._kinds(responses)

    def _kinds(self, responses: list[int]) -> list[Kind]:
        """Add the levels, and bands of the rows' precisions, which follow the fan of counts."""
        problem, columns = self.model.problem, self.model.numbers
        if not self.affine:
            columns = np.column_stack([columns, self._fit.deletion.precisions[:, 0, 0]])
        found = kinds_of(columns, columns[:, :0], responses)
        labels = [
            *(x.codes for x in problem.layout.factors),
            *self.model.labels(self._fit.levels.x),
        ]
        distinct = {(codes := pd.factorize(x)[0]).tobytes(): codes for x in labels}.values()
        return found + [kind for codes in distinct if codes.any() for kind in level_kinds(codes)]

    def problem(self, weights: np.ndarray, shifts: np.ndarray) -> Problem:
        """Return the conditions with a weight on each row, and a shift in its effects."""
        problem = self.model.problem
        g = (lambda x, U: problem.g(x, U + shifts)) if shifts.any() else problem.g
        return problem._replace(g=g, weights=weights)

    def _follow(self, last: Fit, weights: np.ndarray, rounds: int) -> Fit:
        problem = self.problem(weights := weights * (weights > _NO_WEIGHT), last.shifts)
        start = Deletion(problem, last.levels).followed()
        return Fit(self, fit_levels(problem, start.x, start, rounds), weights, last.shifts)

    def _weigh_down(self, fit: Fit) -> tuple[Fit, np.ndarray]:
        """Weigh the far rows down, and fit again, until that settles. Return the sizes too."""
        for _ in range(ROUNDS):
            weights = self.ordinary * weights_for(sizes := fit.rough_sizes())
            change = np.abs(weights - fit.weights) / np.maximum(weights, fit.weights)
            if np.nanmean(change) < _SETTLED:
                return fit, sizes
            fit = self._follow(fit, weights, 1)
        return fit, fit.rough_sizes()

    def _with_shifts(self, fit: Fit, sizes: np.ndarray, f: int) -> Fit | None:
        """Shift the levels of one factor whose rows are far from the prior, and near each other."""
        codes = self.model.problem.layout.factors[f].codes
        if not (
            rows := self.ordinary & apart.most_of(codes, self.ordinary & (sizes > OFF_LINE))
        ).any():
            return None
        shifts = apart.median_shifts(fit.deletion, f, rows)
        trial = Fit(self, fit.levels, fit.weights * ~rows, fit.shifts + shifts).rough_sizes()
        real = apart.beyond_chance(
            codes, rows & (trial < OFF_LINE), sizes * (rows | (sizes > _GROSS))
        )
        if not real.any():
            return None
        weights = np.where(real, self.ordinary * weights_for(trial), fit.weights)
        return Fit(self, fit.levels, weights, fit.shifts + shifts * real[:, None])

    def first(self) -> Fit:
        """Return a fit that resists gross errors.

        A binary response is spared: its surprises are all that keeps it from separation.
        """
        layout, fit = self.model.problem.layout, self._fit
        if self.binary:
            return fit
        fit, sizes = self._weigh_down(fit)
        for f in reversed(range(len(layout.factors))):
            if (shifted := self._with_shifts(fit, sizes, f)) is not None:
                fit, sizes = self._weigh_down(shifted)
        # A lone count that has lost some weight is fitted worse, and inflates the dispersion.
        for _ in range(_TRIMS):
            sizes = (fit := self.refit(fit, sizes < OFF_LINE)).rough_sizes()
            if fit.levels.settled:
                break
        return fit

    def _admitted(self, last: Fit, kept: np.ndarray) -> np.ndarray:
        """Take back the best row of each level that only other doubted rows spoke against.

        Two rows that disagree would otherwise leave together, and come back together.
        """
        layout, kept = self.model.problem.layout, kept.copy()
        for _ in range(layout.width + 1 if (self.ordinary & ~kept).any() else 0):
            sizes = Fit(self, last.levels, 1.0 * kept, last.shifts).rough_sizes()
            if not len(rows := np.flatnonzero(self.ordinary & ~kept & (sizes < OFF_LINE))):
                break
            rows = rows[np.argsort(sizes[rows])]
            kept[rows[np.unique(layout.factors[0].codes[rows], return_index=True)[1]]] = True
        return kept

    def refit(self, last: Fit, kept: np.ndarray) -> Fit:
        """Fit the ordinary rows among the ``kept``, each with its full weight."""
        if self.binary:
            return last
        return self._follow(last, 1.0 * self._admitted(last, kept & self.ordinary), _FIT_ROUNDS)

    def borne_out(self, fit: Fit, sizes: Sizes) -> np.ndarray:
        """Tell which rows with remote cells fit, and would not with a typical value in any.

        A level's own covariate needs only to fit.
        """
        fits = self._marked & fitting(sizes.size, sizes.leverage)
        found = fits & (not self.binary)
        if self._cells is not None:
            found = self._cells.needed(found, sizes.size, lambda: fit.sizes().size)
        else:  # then a row must weigh no more than the others do together
            found &= sizes.leverage < 1
        for codes, rows in self._remote.covariates:
            found |= rows & (apart.most_of(codes, fits) | self.binary)
        return found
