"""How far each row is from what the other rows predict for it.

Each row is followed along one line in its own effects: that on which it pulls them. For a residual
times data this loses nothing, and gives the studentised residual of a mixed model.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation.conditions import whitener
from pymc_rbetel.estimation.levels.arrow import Arrow
from pymc_rbetel.estimation.levels.fit import LevelFit
from pymc_rbetel.estimation.levels.problem import Differences, Problem
from pymc_rbetel.estimation.levels.scores import precisions

# A curve's step is sought within so many nats of a line's, by so many halvings: to within 1%.
_NATS, _HALVINGS = 12.0, 11
_SHORT = 0.01  # sds: a step over which a curve is straight, and rounding still no matter
_PARALLEL = 1e-4  # a relative departure from a line that is only the rounding in such a step
_LEAST_LEFT = 1e-12  # of an effect's precision without one row; less is rounding
_UNDETERMINED = 1e-9  # a scaled eigenvalue of x's information that is only the differences' error
_MISSED = 1e-3  # of a combination of x: more outside the determined directions is no such error


class Line(NamedTuple):
    """For each row: where the others put its effects, and a step of one of their sds from there."""

    start: np.ndarray
    step: np.ndarray
    scores: np.ndarray  # which choose its direction


class Surprise(NamedTuple):
    """For each row, at the compromise between it and the others."""

    steps: np.ndarray  # along its `Line`
    misfit: np.ndarray  # its Pearson residual there
    plain: np.ndarray  # and the size that it would have if g were straight from the line's start

    @property
    def size(self) -> np.ndarray:
        """Both together, which is like a standard normal's size."""
        return np.hypot(self.steps, self.misfit)


class Shared(NamedTuple):
    """What the rows tell of x, once the effects have followed it."""

    rows: np.ndarray  # their slopes along the axes, whose squares are their leverages
    axes: np.ndarray  # of one standard error
    information: np.ndarray

    def determines(self, reading: np.ndarray) -> np.ndarray:
        """Tell which entries of ``reading @ x`` the rows determine."""
        units = np.sqrt(np.abs(np.diag(self.information)))
        units = np.where(units > 0, units, 1)
        left = reading - reading @ self.axes @ self.axes.T @ self.information
        missed, whole = (np.linalg.norm(x / units, axis=1) for x in (left, reading))
        return missed < _MISSED * whole


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("na,na->n", a, b)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nab,nb->na", matrices, vectors)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.where(top == 0, 0, top / bottom)


class Deletion:
    """A fit, seen from each row. The problem's weights need not be those that gave it."""

    def __init__(self, problem: Problem, fit: LevelFit) -> None:
        self.problem, self.fit = problem, fit
        layout, weights = problem.layout, problem.weights
        priors = [*map(np.linalg.inv, fit.spreads)]
        self._differences = differences = Differences(problem, fit.x)
        U = fit.effects[layout.places]
        self._size = differences.size(g := problem.rows(fit.x, U))
        differences.by_effects(fit.x, U, self._size)  # the rows that count choose the steps
        differences.problem = problem._replace(weights=np.ones(len(weights)))
        slopes = problem.split(differences.by_effects(fit.x, U, None))[1]
        differences.problem = problem
        self.precisions, signs = precisions(fit.mix, np.nan_to_num(slopes, posinf=0, neginf=0))
        # Where a loss bends both ways, a row's own bend passes through 0 and tells no variance.
        self._bounded = bool((signs[weights > 0] < 0).any())
        if self._bounded:
            self.precisions[:] = np.tensordot(weights / weights.sum(), self.precisions, 1)
        rows = self._weighted(self.precisions)
        self._arrow = Arrow(layout, rows, priors)
        self._covariances = self._arrow.covariances()
        score = layout.total(self._weighted(problem.split(g)[1] @ fit.mix.T))
        self._newton = self._arrow.solve(score - layout.times(priors, fit.effects))
        self._U, self._rest = U, self._newton[layout.places]

    def followed(self) -> LevelFit:
        """Return the fit with its effects moved toward the weights, as a start for another.

        A row that has just come back would otherwise add its whole effect to the dispersion.
        """
        fit, step = self.fit, self._newton
        if not fit.affine:  # a curve may overshoot by any amount
            parts = zip(self.problem.layout.factors, fit.spreads, strict=True)
            sds = np.concatenate([np.tile(np.sqrt(np.diag(x)), f.levels) for f, x in parts])
            step = np.clip(step, -sds, sds)
        return fit._replace(effects=fit.effects + step, covariances=self._covariances)

    def _weighted(self, rows: np.ndarray) -> np.ndarray:
        weights = self.problem.weights.reshape(-1, *[1] * (rows.ndim - 1))
        return np.where(weights > 0, rows * weights, 0)

    def scores(self, U: np.ndarray) -> np.ndarray:
        """Return every row's scores, whatever its weight."""
        return self.problem.split(self.problem.g(self.fit.x, U))[1] @ self.fit.mix.T

    def _along(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the step of one sd that some scores call for, and each row's leverage on it."""
        scores = _ratio(scores, np.abs(scores).max(axis=1, keepdims=True))  # squares may overflow
        step = _times(self._covariances, scores)
        step = _ratio(step, np.sqrt(_dot(step, scores))[:, None])
        return step, _dot(step, _times(self.precisions, step))

    def line(self) -> Line:
        """Take each row out, to first order."""
        scores = self.scores(self._U) - _times(self.precisions, self._rest)
        step, leverage = self._along(scores)
        step /= np.sqrt(np.maximum(1 - self._weighted(leverage), _LEAST_LEFT))[:, None]
        return Line(
            self._U + self._rest - self._weighted(step * _dot(step, scores)[:, None]), step, scores
        )

    def meet(self, line: Line) -> Surprise:
        """Let each row pull its effects along a line, against a standard normal prior.

        A curve is followed, or else a count would be as far off as its lognormal tail is long.
        """
        start, step, _ = line

        def pull(steps: np.ndarray) -> np.ndarray:
            return _dot(self.scores(start + steps[:, None] * step), step)

        first, bend = pull(np.zeros(len(step))), _dot(step, _times(self.precisions, step))
        steps, plain = first / (1 + bend), _ratio(np.abs(first), np.sqrt(bend * (1 + bend)))
        if not (self.fit.affine or self._bounded):
            near = _SHORT / np.sqrt(1 + bend)
            steep = (first - pull(near)) / near
            plain = np.where(steep > 0, np.abs(first) / np.sqrt(steep * (1 + steep)), plain)
            way, low, high = np.sign(first), *(np.abs(steps) * np.exp(x) for x in (-_NATS, _NATS))
            for _ in range(_HALVINGS):
                middle = np.sqrt(low) * np.sqrt(high)
                short = way * pull(way * middle) > middle
                low, high = np.where(short, middle, low), np.where(short, high, middle)
            ends = way * pull(way * low), way * pull(way * high)
            slope = (ends[0] - ends[1]) / (high - low)
            steps, bend = way * np.sqrt(low) * np.sqrt(high), np.where(slope > 0, slope, bend)
        return Surprise(steps, _ratio(steps, np.sqrt(bend)), plain)

    def aside(self, U: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return the length of each row's whitened g, across the way that a step moves it.

        That is 0 for one residual times data, unless the row's effects do not move it.
        """
        problem, x = self.problem, self.fit.x
        mix = whitener(self._weighted(g := problem.g(x, U)))
        g, way = g @ mix, (problem.g(x, U + _SHORT * step) - g) @ mix
        rest = np.linalg.norm(g - way * _ratio(_dot(way, g), _dot(way, way))[:, None], axis=1)
        return np.where(rest < _PARALLEL * np.linalg.norm(g, axis=1), 0, rest)

    def _own_steps(self) -> tuple[np.ndarray, np.ndarray]:
        """Return steps that move each row by one of its own sds, and its leverage on them."""
        step, leverage = self._along(self.scores(self._U))
        return np.nan_to_num(_ratio(step, np.sqrt(leverage)[:, None]), posinf=0, neginf=0), leverage

    def pulls(self) -> np.ndarray:
        """Return how much further x lies along the `shared` axes with each row than without it."""
        (step, leverage), rows = self._own_steps(), self.shared.rows
        leverage = (leverage + _dot(rows, rows)) * np.where(self.problem.weights > 0, -1, 1)
        misfit = _dot(self.scores(self._U), step) / np.maximum(1 + leverage, _LEAST_LEFT)
        return np.nan_to_num(-rows * misfit[:, None], posinf=0, neginf=0)

    @cached_property
    def shared(self) -> Shared:
        """Measure the rows' slopes in x, less what their effects follow."""
        problem, x, layout = self.problem, self.fit.x, self.problem.layout
        step = self._own_steps()[0]
        own, design = -_times(self.precisions, step), np.zeros((len(step), len(x)))
        for j, slope in enumerate(self._differences.by_x(x, self._U, self._size)):
            if not slope.any():
                continue
            move = np.eye(len(x))[j] * (length := self._differences.in_x[j])
            up, down = (problem.split(problem.g(x + t * move, self._U))[1] for t in (1, -1))
            design[:, j] = _dot((up - down) @ self.fit.mix.T, step) / (2 * length)
        design, left = np.nan_to_num(design, posinf=0, neginf=0), np.empty_like(design)
        for j, column in enumerate(design.T):
            follow = self._arrow.solve(layout.total(self._weighted(own * column[:, None])))
            left[:, j] = column - _dot(own, follow[layout.places])
        used = problem.weights > 0
        information = self._weighted(design)[used].T @ left[used]
        units = np.sqrt(np.abs(np.diag(information)))
        units = np.where(units > 0, units, 1)
        values, axes = np.linalg.eigh(information / units / units[:, None])
        axes = axes[:, values > _UNDETERMINED] / np.sqrt(values[values > _UNDETERMINED])
        return Shared(left @ (axes := axes / units[:, None]), axes, information)
