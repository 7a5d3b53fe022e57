"""Fit shared parameters, shrunken effects and their spread, by a normal approximation.

This is variational EM on the working likelihood. Each condition is averaged over the uncertainty
of its row's effects, which corrects for their leverage, and keeps small levels of counts or binary
outcomes from biasing the dispersion. For a linear model it gives about what REML does.
"""

from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation.levels.arrow import Arrow
from pymc_rbetel.estimation.levels.problem import CHANGE, Cloud, Differences, Problem, cloud
from pymc_rbetel.estimation.levels.scales import Scales, find_scales
from pymc_rbetel.estimation.levels.scores import gradient_mixes, matched_mix, precisions
from pymc_rbetel.estimation.levels.within import Within, are_plain, own_roots, whitening, within

_MOST_ROUNDS = 100
_SETTLED = 1e-2  # a step's χ² for each hundred effects, and a relative change in any variance
_STRAIGHT = 1e-9  # a relative bend in the conditions that is only rounding
_MOST_HALVINGS = 30
_UNDETERMINED = 1e-11  # a scaled eigenvalue of x's precision that is only the differences' error
# Of a level, with the noise of a typical one for its spread. It keeps a spread from 0, where EM
# would crawl, and a pilot has no need to go.
_PRIOR_LEVELS = 0.5
_MOST_GROWTH = 4.0  # of a spread in one round, as the cloud of a curve grows with it


class LevelFit(NamedTuple):
    """A fit. Its effects have a prior mean of 0, so x should hold their common part."""

    x: np.ndarray
    effects: np.ndarray
    spreads: list[np.ndarray]  # each factor's covariance matrix
    covariances: np.ndarray  # of each row's effects, given x
    mix: np.ndarray  # from conditions by level to scores, with the pooled dispersion
    precisions: np.ndarray  # that each row gives its effects, at its full weight
    affine: bool  # whether the conditions by level are linear in the effects
    settled: bool


def _power(matrix: np.ndarray, exponent: float, most: float = np.inf) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.clip(np.maximum(values, 1e-300) ** exponent, 1 / most, most) @ axes.T


def _next_spread(
    spread: np.ndarray, effects: np.ndarray, covariances: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, float]:
    """Take MacKay's step, which has EM's fixed point and is far faster. Return its size too."""
    root = np.linalg.cholesky(spread)
    white, unit = np.linalg.inv(root), np.eye(len(spread))
    seen = white @ (effects.T @ effects + _PRIOR_LEVELS * noise) @ white.T
    due = (len(effects) + _PRIOR_LEVELS) * unit - white @ covariances.sum(axis=0) @ white.T
    ratio = _power(_power(due, -0.5) @ seen @ _power(due, -0.5), 1, _MOST_GROWTH)
    return root @ ratio @ root.T, float(np.abs(ratio - unit).max())


def _is_affine(differences: Differences, x: np.ndarray, U: np.ndarray) -> bool:
    """Test it off centre, as a logit does not bend on average about 0."""
    problem, far = (
        differences.problem,
        differences.in_effects / CHANGE * 0.7 ** np.arange(U.shape[1]),
    )
    low, middle, high = (problem.split(problem.rows(x, U + t * far))[1] for t in (-0.4, 0.3, 1))
    bend, change = (np.linalg.norm(own, axis=0) for own in (low + high - 2 * middle, high - low))
    return bool((bend <= _STRAIGHT * (change + np.linalg.norm(middle, axis=0))).all())


class _Newton:
    """The equations for x and the effects, with the weights and the derivatives of one round.

    If x may hold a scale, the levels' scores keep the ``held`` one, for which their mix is made.
    """

    def __init__(
        self,
        problem: Problem,
        arrow: Arrow,
        points: Cloud,
        parts: Within,
        white: np.ndarray,
        held: np.ndarray | None,
    ) -> None:
        self.problem, self.arrow, self.points = problem, arrow, points
        self.parts, self.white, self.held = parts, white, held
        self.slope = white.T @ parts.jacobian
        self.pull = problem.layout.times(arrow.priors, parts.shift)
        self.follow = arrow.solve(self.pull)
        precision = self.slope.T @ self.slope + self.pull.T @ (parts.shift - self.follow)
        units = np.sqrt(np.abs(np.diag(precision)))
        units = np.where(units > 0, units, 1)
        scaled = precision / units / units[:, None]
        self.inverse = (
            np.linalg.pinv(scaled, _UNDETERMINED, hermitian=True) / units / units[:, None]
        )

    def _mean(self, x: np.ndarray, effects: np.ndarray) -> np.ndarray:
        problem, U = self.problem, effects[self.problem.layout.places]
        g = self.points.mean(problem.rows(x, U + offset) for offset in self.points.offsets)
        return g * problem.weights[:, None]

    def step(self, x: np.ndarray, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the steps in both, and their χ²."""
        problem, layout = self.problem, self.problem.layout
        g = same = self._mean(x, effects)
        if self.held is not None and x is not self.held:
            same = self._mean(self.held, effects + self.parts.shift @ (x - self.held))
        score = layout.total(problem.split(same)[1] @ self.parts.mix.T)
        score -= layout.times(self.arrow.priors, effects)
        own = self.arrow.solve(score)
        rest = self.parts.rest(problem, g).sum(axis=0) @ self.white
        pull = self.pull.T @ (effects + own) - self.slope.T @ rest
        step = self.inverse @ pull
        return step, own + (self.follow - self.parts.shift) @ step, score @ own + pull @ step


class _Rounds:
    """The state of a fit."""

    def __init__(self, problem: Problem, x: np.ndarray, start: LevelFit | None) -> None:
        self.problem, self.layout, self.x = problem, problem.layout, x
        self.effects = np.zeros(self.layout.size) if start is None else start.effects
        self.differences, U = Differences(problem, x), self.effects[self.layout.places]
        self.size = self.differences.size(g := problem.rows(x, U))
        slopes = problem.split(self.differences.by_effects(x, U, self.size))[1]
        self.affine = _is_affine(self.differences, x, U)
        self.scales: Scales | None = None
        self.mixes = gradient_mixes(self.layout, slopes)
        self._calibrate(problem.gram(problem.split(g)[1]), slopes)
        self.spreads = self._noises() if start is None else start.spreads

    def _calibrate(self, variance: np.ndarray, slopes: np.ndarray) -> None:
        problem = self.problem
        slope = np.tensordot(problem.weights, slopes, 1)
        self.mix = matched_mix(self.layout, self.mixes, variance, slope, problem.exact)
        self.rows = precisions(self.mix, slopes)[0]

    def _noises(self) -> list[np.ndarray]:
        """Return the covariance of a typical level's own estimate, for each factor."""
        total = np.tensordot(self.problem.weights, self.rows, 1)
        parts = zip(self.layout.factors, self.layout.columns, strict=True)
        return [factor.levels * np.linalg.inv(total[own, own]) for factor, own in parts]

    def arrow(self) -> Arrow:
        """Return the effects' precision, given x."""
        rows = self.rows * self.problem.weights[:, None, None]
        return Arrow(self.layout, rows, [*map(np.linalg.inv, self.spreads)])

    def _equations(self, covariances: np.ndarray) -> _Newton:
        """Measure the dispersion and the derivatives where the fit now stands."""
        problem, x, U = self.problem, self.x, self.effects[self.layout.places]
        points = cloud(problem, x, U, covariances, self.rows, self.affine)
        values = [problem.rows(x, U + offset) for offset in points.offsets]
        variance, own = points.mean(map(problem.gram, values)), slice(-self.layout.width, None)
        self.size = points.mean(map(self.differences.size, values))
        self.size = np.where(self.size > 0, self.size, np.inf)
        slopes = self.differences.by_effects(x, U, self.size)
        if not self.affine:
            others = (self.differences.by_effects(x, U + u, None) for u in points.offsets[1:])
            slopes = points.mean([slopes, *others])
        # The shared parameters are fitted too, and hide as much variance as they are many.
        count = problem.weights @ problem.counts
        self._calibrate(variance[own, own] * count / max(count - len(x), count / 2), slopes[:, own])
        if not (plain := are_plain(problem, values, self.scales)):
            self.scales = find_scales(self.differences, x, U, self.size)
            plain = are_plain(problem, values, self.scales)
        at = U if plain else own_roots(problem, x, U, self.mix, self.rows, self.affine)
        parts = within(self.differences, x, at, self.mix, self.size, self.scales)
        rest = points.mean(problem.gram(parts.rest(problem, g)) for g in values)
        white = whitening(rest, variance[: own.start, : own.start])
        return _Newton(
            problem,
            self.arrow(),
            points,
            parts,
            white,
            None if plain and self.scales is None else x,
        )

    def _move(self, equations: _Newton) -> float:
        """Step as far as shortens the next step, which is Deuflhard's test. Return the χ²."""
        in_x, in_effects, distance = equations.step(self.x, self.effects)
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            x, effects = self.x + length * in_x, self.effects + length * in_effects
            if self.problem.allowed(x) and equations.step(x, effects)[2] <= distance:
                self.x, self.effects = x, effects
                break
        return distance

    def advance(self, covariances: np.ndarray, learn_spreads: bool) -> tuple[np.ndarray, bool]:
        """Do one round. Return the rows' new covariances, and whether all has settled."""
        before, equations = self.rows.sum(axis=0), self._equations(covariances)
        changes = [np.abs(np.diag(self.rows.sum(axis=0)) / np.diag(before) - 1).max()]
        changes.append(self._move(equations) / (1 + self.layout.size / 100))
        covariances, layout = equations.arrow.covariances(), self.layout
        parts = zip(layout.by_factor(self.effects), layout.columns, self._noises(), strict=True)
        for f, (effects, own, noise) in enumerate(parts) if learn_spreads else ():
            a_row = np.empty(len(effects), int)
            a_row[layout.factors[f].codes] = np.arange(len(covariances))
            uncertain = covariances[a_row][:, own, own]
            self.spreads[f], change = _next_spread(self.spreads[f], effects, uncertain, noise)
            changes.append(change)
        return self.arrow().covariances(), max(changes) < _SETTLED


@np.errstate(all="ignore")
def fit_levels(
    problem: Problem,
    x: np.ndarray,
    start: LevelFit | None = None,
    rounds: int = _MOST_ROUNDS,
    learn_spreads: bool = True,
) -> LevelFit:
    """Fit from a shared ``x`` that suits all rows together, or from the ``start`` that gave it.

    Without ``learn_spreads`` they stay as ``start`` has them.

    Raises
    ------
    NoScores
        If the conditions by level are no gradient in the effects.
    """
    state = _Rounds(problem, x, start)
    state.spreads, settled = list(state.spreads), False
    covariances = state.arrow().covariances() if start is None else start.covariances
    for _ in range(rounds):
        covariances, settled = state.advance(covariances, learn_spreads)
        if settled:
            break
    found = state.x, state.effects, state.spreads, covariances, state.mix, state.rows
    return LevelFit(*found, state.affine, settled)
