"""Bring the conditions near 0 by Gauss-Newton, from anywhere. NumPy only.

log R is -inf over most of a wide prior and shows no way in, but the generalised method
of moments always has a direction. Derivatives are finite differences over steps of about
one standard error, so they suit any units and even conditions with jumps.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_rbetel.kernels.solver.sums import Form

Matrices = list[np.ndarray]


class Fit(NamedTuple):
    """An estimate, and a square root of its approximate covariance."""

    x: np.ndarray
    spread: np.ndarray
    rank: int  # how many directions the conditions determine


def find_length(change: Callable[[float], float], length: float, low: float, high: float) -> float:
    """Find a length whose ``change`` lies in [low, high]. Return 0 if nothing changes."""
    short, long = 0.0, np.inf
    for _ in range(40):
        value = change(length)
        if low <= value <= high:
            return length
        if value < low:
            short = length
        else:
            long = length
        if long < 1.01 * short:
            return long if np.isfinite(change(long)) else short
        if short and long < np.inf:
            length = float(np.sqrt(short * long))
        elif 0 < value < np.inf:
            length *= float(np.clip((np.sqrt(low * high) / value) ** 0.75, 1e-3, 1e3))
        else:
            length *= 30.0 if value < low else 1 / 30
        if length > 1e20:
            break
    return 0.0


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
            whitener = (vectors / np.sqrt(np.maximum(values, 1e-12))).T @ whitener
        whiteners.append(whitener)

    def statistic(moments: Matrices) -> np.ndarray:
        parts = zip(moments, weights, whiteners, strict=True)
        return np.concatenate([whitener @ _weighted_sum(g, w) for g, w, whitener in parts])

    return statistic


def _jacobian(
    residual: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    lengths: np.ndarray,
    aim: tuple[float, float],
) -> np.ndarray:
    """Return the change in ``residual`` per step of ``lengths``, which it adapts in place."""
    columns = []
    for j, axis in enumerate(np.eye(len(x))):
        tried: dict[float, np.ndarray] = {}

        def change(length: float, axis: np.ndarray = axis, tried: dict = tried) -> float:
            tried[length] = (residual(x + length * axis) - residual(x - length * axis)) / 2
            return float(np.linalg.norm(tried[length]))

        if length := find_length(change, lengths[j], *aim):
            lengths[j] = length
        columns.append(tried[length] if length else np.zeros_like(residual(x)))
    return np.column_stack(columns)


def differences(
    residual: Callable[[np.ndarray], np.ndarray], x: np.ndarray, lengths: np.ndarray, jumps: bool
) -> np.ndarray:
    """Return `_jacobian` along the coordinates, over steps that are long enough for ``jumps``."""
    return _jacobian(residual, x, lengths, (0.8, 2.5) if jumps else (0.02, 1.0))


def line_search(cost: Callable[[float], float], current: float) -> tuple[float, float]:
    """Return a length whose cost is below ``current``, or else 0, and that cost."""
    length, reached = 1.0, cost(1.0)
    if reached < current:
        while length < 16 and (further := cost(2 * length)) < reached:
            length, reached = 2 * length, further
        return length, reached
    for _ in range(20):
        length /= 3
        if (reached := cost(length)) < current:
            return length, reached
    return 0.0, current


def _crossing(residual: Callable[[float], np.ndarray]) -> float:
    """Return the length at which ``residual`` turns against its value at 0, or else 0."""
    here, short = residual(0.0), 0.0
    for long in 4.0 ** np.arange(-3, 22):
        if not residual(long) @ here > 0:
            break
        short = long
    else:
        return 0.0
    for _ in range(45):
        middle = (short + long) / 2
        short, long = (middle, long) if residual(middle) @ here > 0 else (short, middle)
    return short


def _one_sided(moments: Matrices, weights: Matrices) -> bool:
    """Tell whether some condition still has nearly all its weight on one side of 0."""
    parts = ((g[w > 0], w[w > 0]) for g, w in zip(moments, weights, strict=True))
    return any(np.any(np.abs(w @ g) > 0.9 * (w @ np.abs(g))) for g, w in parts)


def _advance(
    residual: Callable[[np.ndarray], np.ndarray],
    allowed: Callable[[np.ndarray], bool],
    x: np.ndarray,
    step: np.ndarray,
    axes: np.ndarray,
) -> tuple[np.ndarray, bool]:
    """Move along ``step``. Return the new point, and whether it is worth going on.

    Steps stall on a plateau, such as a scale parameter near 0 or a quantile beyond the
    data. Then look for a change of sign along each of ``axes``.
    """

    def cost(x: np.ndarray) -> float:
        value = np.square(residual(x)).sum()
        return value if np.isfinite(value) and allowed(x) else np.inf

    before = cost(x)
    length, reached = line_search(lambda length: cost(x + length * step), before)
    best = x + length * step
    for axis in (*axes, *-axes) if reached > 0.9 * before else ():
        moved = x + axis * _crossing(lambda length, axis=axis: residual(x + length * axis))  # type: ignore[misc]
        if (value := cost(moved)) < reached:
            best, reached = moved, value
    return best, before - reached > 0.01 + 1e-4 * reached


def fit(
    moments_at: Callable[[np.ndarray], Matrices],
    allowed: Callable[[np.ndarray], bool],
    weigh: Callable[[Matrices], Matrices],
    x: np.ndarray,
    prior_scale: np.ndarray,
    forms: Sequence[Form] | None,
    jumps: bool = False,
    lengths: np.ndarray | None = None,
) -> Fit:
    """Minimise the standardised sums of the weighted rows, over the ``allowed`` points.

    Far from a solution the columns are nearly collinear, so each is only scaled. With
    ``forms`` they are decorrelated too, as their terms would. The prior does not pull, since
    a vague one would outweigh conditions that are far from met; it only bounds the spread.
    """
    lengths, efficient = prior_scale / 100 if lengths is None else lengths.copy(), forms is not None
    if not len(x):
        return Fit(x, np.empty((0, 0)), 0)
    for _ in range(12 if efficient else 100):
        moments = moments_at(x)
        weights = weigh(moments)
        statistic = standardiser(moments, weights, forms)

        def residual(x: np.ndarray, statistic: Callable[..., np.ndarray] = statistic) -> np.ndarray:
            return statistic(moments_at(x))

        jacobian = differences(residual, x, lengths, jumps)
        step = -np.linalg.lstsq(jacobian, statistic(moments), rcond=1e-9)[0] * lengths
        stranded = not efficient and _one_sided(moments, weights)
        axes = np.diag(lengths)[: len(x) if stranded else 0]
        x, improving = _advance(residual, allowed, x, step, axes)
        if not improving:
            break
    rank = int(np.linalg.matrix_rank(jacobian, rtol=1e-9))
    return Fit(x, spread_of(jacobian, np.diag(lengths), prior_scale), rank)


def spread_of(jacobian: np.ndarray, axes: np.ndarray, prior_scale: np.ndarray) -> np.ndarray:
    """Return a square root of the covariance, from the changes along ``axes`` and the prior."""
    information = np.vstack([jacobian, axes / prior_scale[:, None]])
    _, values, vectors = np.linalg.svd(information, full_matrices=False)
    return axes @ vectors.T / np.maximum(values, 1e-12)


def refine(
    first: Fit,
    moments_at: Callable[[np.ndarray], Matrices],
    allowed: Callable[[np.ndarray], bool],
    weights: Matrices,
    prior_scale: np.ndarray,
    forms: Sequence[Form],
    jumps: bool,
) -> Fit:
    """Go on with differences along the estimate's own axes, for conditions that are not linear.

    Correlated parameters leave the posterior a long, thin ridge. Differences along each
    parameter only cross it, and their errors from curves or jumps then swamp its direction.
    """
    x, axes, rank = first
    for _ in range(30 if 1 < len(x) == rank else 0):
        statistic = standardiser(moments_at(x), weights, forms)

        def residual(z: np.ndarray, at: tuple = (x, axes, statistic)) -> np.ndarray:
            return at[2](moments_at(at[0] + at[1] @ z))

        origin, lengths = np.zeros(len(x)), np.full(len(x), 2.0 if jumps else 0.5)
        jacobian = _jacobian(residual, origin, lengths, (1.2, 3.0) if jumps else (0.2, 1.0))
        if not np.isfinite(jacobian).all():
            break
        step = -np.linalg.lstsq(jacobian, residual(origin), rcond=1e-9)[0] * lengths
        inside = lambda z, x=x, axes=axes: allowed(x + axes @ z)  # noqa: E731
        z, improving = _advance(residual, inside, origin, step, np.empty((0, len(x))))
        x, axes = x + axes @ z, spread_of(jacobian, axes * lengths, prior_scale)
        values = np.linalg.svd(jacobian / lengths, compute_uv=False)
        if values[0] < 3 * values[-1] and not (improving and np.linalg.norm(z) > 1):
            break
    return Fit(x, axes, rank)
