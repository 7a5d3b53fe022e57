"""Bring the conditions near 0 by Gauss-Newton, from anywhere. NumPy only.

log R is -inf over most of a wide prior and shows no way in, but the generalised method
of moments always has a direction. Derivatives are finite differences over steps of about
one standard error, so they suit any units and even conditions with jumps.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation import lines
from pymc_rbetel.kernels.solver.sums import Form

Matrices = list[np.ndarray]
Residual = Callable[[np.ndarray], np.ndarray]

FIRST_STEP = 100  # first differences span the prior's scale over this; `find_length` adapts them
# What a difference may change the sums by, in standard errors. A short step sees less of a curve,
# and a wide band seldom needs a second try. With jumps, a step must cross many to see their trend.
_SMOOTH, _STEPPED = lines.Band(0.02, 1.0), lines.Band(0.8, 2.5)
# The same along the estimate's own axes, where the spread should describe the posterior's bulk.
_SMOOTH_AXES, _STEPPED_AXES = lines.Band(0.2, 1.0), lines.Band(1.2, 3.0)
_SMOOTH_AXIS_STEP, _STEPPED_AXIS_STEP = 0.5, 2.0  # near the middles of those bands

_MOST_ROUGH_STEPS = 100  # from anywhere: far off, a step covers only a share of the way to a root
_MOST_EFFICIENT_STEPS = 12  # from near the estimate, where reweighting could cycle for ever
_MOST_REFINEMENTS = 30  # bounds the time on a ridge that keeps bending
_LEAST_GAIN = 0.01  # in χ²: a step of a tenth of a standard error
_LEAST_RELATIVE_GAIN = 1e-4  # of χ², for conditions that cannot be met
_STALLED = 0.9  # the share of χ² left by a step that got nowhere
_ONE_SIDED = 0.9  # |Σ g| / Σ |g| when 95% of a condition's size has one sign
_ROUND = 3  # the ratio of the longest to the shortest axis, below which no ridge is left

_RANK_TOLERANCE = 1e-9  # well above the rounding of differences, which are all about 1 in size
_LEAST_EIGENVALUE = 1e-12  # of a correlation matrix; a redundant condition leaves only rounding
_LEAST_INFORMATION = 1e-12  # keeps a spread finite


class Fit(NamedTuple):
    """An estimate, and a square root of its approximate covariance."""

    x: np.ndarray
    spread: np.ndarray
    rank: int  # how many directions the conditions determine

    def place(self, z: np.ndarray) -> np.ndarray:
        """Return the point ``z`` standard errors from the estimate."""
        return self.x + self.spread @ z


class Problem(NamedTuple):
    """Conditions to meet, as functions of a vector."""

    moments: Callable[[np.ndarray], Matrices]
    weigh: Callable[[Matrices], Matrices]  # gives each row of the moments its weight
    prior_scale: np.ndarray  # bounds the spread
    jumps: bool
    allowed: Callable[[np.ndarray], bool] = lambda x: True


class _Move(NamedTuple):
    x: np.ndarray
    improving: bool  # whether it is worth going on


def _weighted_sum(g: np.ndarray, w: np.ndarray) -> np.ndarray:
    total = w @ g
    return total if np.isfinite(total).all() else w[w > 0] @ g[w > 0]


def standardiser(
    moments: Matrices, weights: Matrices, forms: Sequence[Form] | None
) -> Callable[..., np.ndarray]:
    """Return the map from moments to their standardised weighted sums, at a fixed scale."""
    whiteners = []
    for k, (g, w) in enumerate(zip(moments, weights, strict=True)):
        weighted = np.where(w[:, None] > 0, g, 0) * w[:, None]
        weighted = weighted if forms is None else forms[k].scatter(weighted)
        peak = np.abs(weighted).max(axis=0, initial=0)
        weighted /= np.where(peak > 0, peak, 1)
        norms = np.where(peak > 0, np.linalg.norm(weighted, axis=0), np.inf)
        whitener = np.diag(1 / (norms * np.where(peak > 0, peak, 1)))
        if forms is not None:
            weighted /= norms
            values, vectors = np.linalg.eigh(weighted.T @ weighted)
            whitener = (vectors / np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))).T @ whitener
        whiteners.append(whitener)

    def statistic(moments: Matrices) -> np.ndarray:
        parts = zip(moments, weights, whiteners, strict=True)
        return np.concatenate([whitener @ _weighted_sum(g, w) for g, w, whitener in parts])

    return statistic


def _jacobian(
    residual: Residual, x: np.ndarray, lengths: np.ndarray, band: lines.Band
) -> np.ndarray:
    """Return the change in ``residual`` per step of ``lengths``, which it adapts in place.

    It is finite: a column along which no step is finite is 0.
    """
    columns = []
    for j, axis in enumerate(np.eye(len(x))):
        tried: dict[float, np.ndarray] = {}

        def change(length: float, axis: np.ndarray = axis, tried: dict = tried) -> float:
            tried[length] = (residual(x + length * axis) - residual(x - length * axis)) / 2
            return float(np.linalg.norm(tried[length]))

        if length := lines.find_length(change, lengths[j], band):
            lengths[j] = length
        columns.append(tried[length] if length else np.zeros_like(residual(x)))
    return np.column_stack(columns)


def differences(residual: Residual, x: np.ndarray, lengths: np.ndarray, jumps: bool) -> np.ndarray:
    """Return `_jacobian` along the coordinates, over steps that are long enough for ``jumps``."""
    return _jacobian(residual, x, lengths, _STEPPED if jumps else _SMOOTH)


def spread_of(jacobian: np.ndarray, axes: np.ndarray, prior_scale: np.ndarray) -> np.ndarray:
    """Return a square root of the covariance, from the changes along ``axes`` and the prior."""
    information = np.vstack([jacobian, axes / prior_scale[:, None]])
    _, values, vectors = np.linalg.svd(information, full_matrices=False)
    return axes @ vectors.T / np.maximum(values, _LEAST_INFORMATION)


def _one_sided(moments: Matrices, weights: Matrices) -> bool:
    """Tell whether some condition still has nearly all its weight on one side of 0."""
    parts = ((g[w > 0], w[w > 0]) for g, w in zip(moments, weights, strict=True))
    return any(np.any(np.abs(w @ g) > _ONE_SIDED * (w @ np.abs(g))) for g, w in parts)


def _advance(
    residual: Residual,
    allowed: Callable[[np.ndarray], bool],
    x: np.ndarray,
    step: np.ndarray,
    axes: Sequence[np.ndarray] = (),
) -> _Move:
    """Move along ``step``.

    Steps stall on a plateau, such as a scale parameter near 0 or a quantile beyond the
    data. Then look for a change of sign along each of ``axes``.
    """

    def cost(x: np.ndarray) -> float:
        value = np.square(residual(x)).sum()
        return value if np.isfinite(value) and allowed(x) else np.inf

    before = cost(x)
    descent = lines.descend(cost, x, step, before)
    best, reached = x + descent.length * step, descent.cost
    for axis in axes if reached > _STALLED * before else ():
        moved = x + axis * lines.crossing(residual, x, axis)
        if (value := cost(moved)) < reached:
            best, reached = moved, value
    return _Move(best, before - reached > _LEAST_GAIN + _LEAST_RELATIVE_GAIN * reached)


def fit(
    problem: Problem, x: np.ndarray, forms: Sequence[Form] | None, lengths: np.ndarray | None = None
) -> Fit:
    """Minimise the standardised sums of the weighted rows, over the allowed points.

    Far from a solution the columns are nearly collinear, so each is only scaled. With
    ``forms`` they are decorrelated too, as their terms would. The prior does not pull, since
    a vague one would outweigh conditions that are far from met; it only bounds the spread.
    """
    if not len(x):
        return Fit(x, np.empty((0, 0)), 0)
    lengths = problem.prior_scale / FIRST_STEP if lengths is None else lengths.copy()
    efficient = forms is not None
    for _ in range(_MOST_EFFICIENT_STEPS if efficient else _MOST_ROUGH_STEPS):
        moments = problem.moments(x)
        weights = problem.weigh(moments)
        statistic = standardiser(moments, weights, forms)

        def residual(x: np.ndarray, statistic: Callable[..., np.ndarray] = statistic) -> np.ndarray:
            return statistic(problem.moments(x))

        jacobian = differences(residual, x, lengths, problem.jumps)
        step = -np.linalg.lstsq(jacobian, statistic(moments), rcond=_RANK_TOLERANCE)[0] * lengths
        stranded = not efficient and _one_sided(moments, weights)
        axes = [*np.diag(lengths), *-np.diag(lengths)] if stranded else []
        move = _advance(residual, problem.allowed, x, step, axes)
        x = move.x
        if not move.improving:
            break
    rank = int(np.linalg.matrix_rank(jacobian, rtol=_RANK_TOLERANCE))
    return Fit(x, spread_of(jacobian, np.diag(lengths), problem.prior_scale), rank)


def refine(problem: Problem, first: Fit, forms: Sequence[Form]) -> Fit:
    """Go on with differences along the estimate's own axes, for conditions that are not linear.

    Correlated parameters leave the posterior a long, thin ridge. Differences along each
    parameter only cross it, and their errors from curves or jumps then swamp its direction.
    """
    if not 1 < len(first.x) == first.rank:
        return first
    band = _STEPPED_AXES if problem.jumps else _SMOOTH_AXES
    length = _STEPPED_AXIS_STEP if problem.jumps else _SMOOTH_AXIS_STEP
    found, origin = first, np.zeros(len(first.x))
    weights = problem.weigh(problem.moments(first.x))
    for _ in range(_MOST_REFINEMENTS):
        statistic = standardiser(problem.moments(found.x), weights, forms)

        def residual(z: np.ndarray, at: Fit = found, statistic: Callable = statistic) -> np.ndarray:
            return statistic(problem.moments(at.place(z)))

        def allowed(z: np.ndarray, at: Fit = found) -> bool:
            return problem.allowed(at.place(z))

        lengths = np.full(len(origin), length)
        jacobian = _jacobian(residual, origin, lengths, band)
        step = -np.linalg.lstsq(jacobian, residual(origin), rcond=_RANK_TOLERANCE)[0] * lengths
        move = _advance(residual, allowed, origin, step)
        spread = spread_of(jacobian, found.spread * lengths, problem.prior_scale)
        found = Fit(found.place(move.x), spread, first.rank)
        values = np.linalg.svd(jacobian / lengths, compute_uv=False)
        travelling = move.improving and np.linalg.norm(move.x) > 1
        if values[0] < _ROUND * values[-1] and not travelling:
            break
    return found
