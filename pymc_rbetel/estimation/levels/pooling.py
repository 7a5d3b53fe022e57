"""Share each condition between its own empirical likelihood and the pooled working likelihood.

A few rows cannot show the shape of their law, and over many levels the error adds up: on counts
and binary outcomes the levels' sd comes out half as large again. So a condition's own likelihood
gets a share that grows with its rows, which pseudo-rows set, and the working one gets the rest.
"""

from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation.conditions import Conditions, Root
from pymc_rbetel.estimation.hidden import hidden_variance
from pymc_rbetel.estimation.levels.arrow import Arrow, typical
from pymc_rbetel.estimation.levels.counts import Counts, find_counts
from pymc_rbetel.estimation.levels.dispersion import dispersion
from pymc_rbetel.estimation.levels.fit import LevelFit
from pymc_rbetel.estimation.levels.layout import Layout, is_within
from pymc_rbetel.estimation.levels.problem import CHANGE, Cloud, Differences, Problem, cloud
from pymc_rbetel.estimation.levels.product import PARALLEL, Product, as_product, finite
from pymc_rbetel.estimation.levels.scales import find_scales
from pymc_rbetel.estimation.levels.within import (
    SPANNED,
    Within,
    are_plain,
    own_roots,
    whitening,
    within,
)
from pymc_rbetel.estimation.rows import counted

# The own share is a half where the rows tell their variance within a quarter: 45 normal rows for
# each condition, or 15 rare events.
_DOUBT = 15.0
# A curved level's variance follows its effect, as fixed pseudo-rows cannot. With the doubt
# above, twelve binary rows in a level put 4% on the levels' sd.
_DOUBT_IF_CURVED = 75.0
# Crossed factors have only the working likelihood, and lose as much of it as the first one owns.
_MOST_IF_CROSSED = 0.02
_LEAST_SHARE = 1e-3  # it keeps the pseudo-rows finite
_TRACE = 0.1  # of a typical row: the pseudo-variance in directions where a level has no data
_SHIFTED = 0.05  # of a parameter's effect on g: what its shift of the effects may fail to mimic


class Pooling(NamedTuple):
    """All the numbers that the likelihood needs."""

    parts: Within
    white: np.ndarray  # makes the shared conditions of `Within.rest`
    product: Product | None
    counts: Counts | None
    weights: np.ndarray  # of each row in the working likelihood
    scores: np.ndarray  # of each row at the fit
    slopes: np.ndarray  # their derivatives by its effects
    drift: np.ndarray  # what each row's shared conditions need, to undo the levels' tilts
    centre: np.ndarray  # the shared conditions' working likelihood is −½ |centre + slope Δx|²
    slope: np.ndarray
    tau: float
    shared_variance: np.ndarray  # τΣ
    level_variances: np.ndarray
    freedom: float  # of the pooled dispersion
    blind: bool  # as in `Hidden`
    entangled: list[int]  # the entries of x that act on the effects, and not by a shift


def _spanned_by_first(layout: Layout, fit: LevelFit) -> bool:
    (codes, k), *others = layout.factors
    if not all(is_within(codes, other.codes) for other in others):
        return False
    total = fit.precisions.sum(axis=0)
    left = total[k:, k:] - total[k:, :k] @ np.linalg.solve(total[:k, :k], total[:k, k:])
    return bool((np.diag(left) <= SPANNED * np.diag(total)[k:]).all())


def _entangled(
    differences: Differences, fit: LevelFit, points: Cloud, parts: Within, free: np.ndarray
) -> list[int]:
    """Test the parameters that the shared conditions do not see. A shift must undo them."""
    problem, layout, found = differences.problem, differences.problem.layout, []
    U = fit.effects[layout.places] + points.offsets[1]
    here = problem.split(problem.rows(fit.x, U))[1]
    rounding = PARALLEL * np.linalg.norm(here @ fit.mix.T, axis=0).min()

    def change(x: np.ndarray, V: np.ndarray) -> np.ndarray:
        totals = layout.total((problem.split(problem.rows(x, V))[1] - here) @ fit.mix.T)
        return np.concatenate([np.linalg.norm(own, axis=0) for own in layout.by_factor(totals)])

    for j in np.flatnonzero(free).tolist():
        step = np.zeros(len(fit.x))
        step[j] = _SHIFTED**0.5 * differences.in_x[j] / CHANGE
        undone = change(fit.x + step, U - (parts.shift @ step)[layout.places])
        if (undone > _SHIFTED * change(fit.x + step, U) + rounding).any():
            found.append(j)
    return found


class _Shared(NamedTuple):
    white: np.ndarray  # to conditions whose sums have a variance of 1
    own: np.ndarray  # the part of that variance which the rows show
    shares: np.ndarray
    blind: bool
    free: np.ndarray  # the entries of x that they do not see


def _shared(
    problem: Problem, fit: LevelFit, points: Cloud, values: list[np.ndarray], parts: Within
) -> _Shared:
    """Give the shared conditions the jackknife's variance, and sort them by their rows' number."""
    places, weights = problem.layout.places, problem.weights
    rests = [parts.rest(problem, g) for g in values]
    whole = points.mean(problem.gram(problem.split(g)[0]) for g in values)
    white = whitening(points.mean(map(problem.gram, rests)), whole)
    slope, rank = white.T @ parts.jacobian, white.shape[1]
    units = np.linalg.norm(slope, axis=0)
    by_levels = np.linalg.norm(
        parts.shift[places]
        * np.sqrt(np.einsum("naa->na", fit.precisions) * weights[:, None])[:, :, None],
        axis=(0, 1),
    )
    free = units <= SPANNED * by_levels
    variance, blind = np.eye(rank), False
    if rank and not free.all():
        units = np.where(free, np.inf, units)
        _, sizes, axes = np.linalg.svd(slope / units, full_matrices=False)
        axes = axes[sizes > SPANNED].T / sizes[sizes > SPANNED] / units[:, None]

        def at(x: np.ndarray) -> np.ndarray:
            effects = fit.effects - parts.shift @ (x - fit.x)
            return parts.rest(problem, problem.rows(x, effects[places])) @ white

        counts = problem.counts if (problem.counts != 1).any() else np.empty(0)
        conditions = Conditions(at, weights > 0, None, counts)
        missing, _, _, blind = hidden_variance(
            conditions, Root(fit.x, axes, False), counted(counts)
        )
        variance += missing
    back = np.linalg.inv(np.linalg.cholesky(variance)).T
    white = white @ back

    def fourth(rest: np.ndarray) -> np.ndarray:
        unit = rest @ white / problem.counts[:, None]
        return (unit.T * (weights * problem.counts * np.square(unit).sum(axis=1))) @ unit

    # The factor gives a normal's conditions the same noise, however many they are.
    noise, axes = np.linalg.eigh(points.mean(map(fourth, rests)) * 3 / (rank + 2))
    back = back @ axes
    return _Shared(white @ axes, back.T @ back, 1 / (1 + _DOUBT * noise), blind, free)


def _drift(
    problem: Problem,
    fit: LevelFit,
    points: Cloud,
    values: list[np.ndarray],
    parts: Within,
    variances: np.ndarray,
) -> np.ndarray:
    """Return what the tilts that meet the levels' conditions take from the shared ones' sums.

    A level's tilt turns from its large errors. So it takes about two rows' worth of a variance,
    times its own share, and over many levels that is more than a standard error.
    """
    layout, own = problem.layout, problem.layout.columns[0]
    adder = Layout(layout.factors[:1])

    def taken(g: np.ndarray) -> np.ndarray:
        scores = problem.split(g)[1] @ fit.mix[own].T
        (squares,) = adder.blocks(scores[:, :, None] * scores[:, None])
        tilts = np.linalg.solve(
            squares + variances, adder.by_factor(adder.total(scores))[0][..., None]
        )
        return (tilts[layout.factors[0].codes, :, 0] * scores).sum(axis=1) @ parts.rest(problem, g)

    return points.mean(map(taken, values))


@np.errstate(all="ignore")
def pool(problem: Problem, fit: LevelFit) -> Pooling:
    """Work out the likelihood's numbers from a fit. The rows' weights must be 0 or 1."""
    layout, weights, x = problem.layout, problem.weights, fit.x
    (codes, k), U, used = layout.factors[0], fit.effects[layout.places], problem.weights > 0
    points = cloud(problem, x, U, fit.covariances, fit.precisions, fit.affine)
    differences = Differences(problem, x)
    every = [problem.g(x, U + offset) for offset in points.offsets]
    values = [np.where(used[:, None], g, 0) for g in every]
    size = differences.size(np.sqrt(points.mean(g**2 for g in values)))
    aside = x + _SHIFTED * differences.in_x / CHANGE * np.cos(np.arange(len(x)))
    product = as_product([*every, problem.g(aside, U)], used, layout.width)
    scales = None if product else find_scales(differences, x, U, size)
    plain = are_plain(problem, values, scales)
    at = U if plain else own_roots(problem, x, U, fit.mix, fit.precisions, fit.affine)
    parts = within(differences, x, at, fit.mix, size, scales)
    shared = _shared(problem, fit, points, values, parts)

    ratio, noise = dispersion(problem, fit, points, values)
    by_row = np.ones(len(U))
    slopes = Differences(problem._replace(weights=by_row), x)  # of the doubted rows too
    slopes.in_effects = differences.in_effects
    if (counts := find_counts(problem, slopes, fit)) is not None:
        ratio, by_row = np.ones(len(ratio)), counts.dispersions
        weighted = Differences(problem._replace(weights=weights / by_row), x)
        shift = within(weighted, x, at, fit.mix, size * (weights / by_row).mean(), scales).shift
        parts = parts._replace(shift=shift)
    most = 1 if _spanned_by_first(layout, fit) else _MOST_IF_CROSSED
    doubt = _DOUBT if fit.affine else _DOUBT_IF_CURVED
    shares = np.clip(1 / (1 + doubt * noise), _LEAST_SHARE, most)
    rows = fit.precisions * weights[:, None, None]
    count, tau = weights @ problem.counts, 2.0 * (len(shared.own) + k * len(shares))
    # Many pseudo-rows sharpen the likelihood, as they count once in it, and τ times in its dual.
    sharp = 2 - (count + 1) / (count + tau)
    variances = layout.blocks(rows * by_row[:, None, None])[0]
    variances *= (ratio * (sharp / shares - 1))[:, None, None]
    variances += _TRACE * typical(layout, rows)[0] * len(rows) / count

    rest = points.mean(weights @ parts.rest(problem, g) for g in values) @ shared.white
    working, moving = np.sqrt(1 - shared.shares), ~shared.free
    fitted = np.einsum("nab,nba->", rows, Arrow(layout, rows).covariances())
    return Pooling(
        parts,
        shared.white,
        product,
        counts,
        weights * ((1 - shares) / ratio)[codes],
        finite(problem.split(every[0])[1] @ fit.mix.T),
        finite(fit.mix @ problem.split(slopes.by_effects(x, U, None))[1]),
        _drift(problem, fit, points, values, parts, variances) @ shared.white / weights.sum(),
        working * rest,
        working[:, None] * (shared.white.T @ parts.jacobian) * moving,
        tau,
        np.diag(sharp / shared.shares) - shared.own,
        variances,
        count - fitted - np.linalg.matrix_rank(shared.white.T @ parts.jacobian * moving)
        if shared.white.size
        else count - fitted,
        shared.blind,
        _entangled(differences, fit, points, parts, shared.free),
    )


def scale_free(problem: Problem, fit: LevelFit, pooling: Pooling) -> tuple[float, float]:
    """Return a and b such that b log(1 − Q / a) has the pooled variance integrated out.

    Q is the working log likelihood of linear conditions, less its value at the fit.
    """
    layout, weights = problem.layout, pooling.weights
    rows = fit.precisions * weights[:, None, None]
    score = layout.total(pooling.scores * weights[:, None])
    misfit = float(score @ Arrow(layout, rows).solve(score))
    expected = misfit + float(np.einsum("nab,nba->", rows, fit.covariances))
    return (pooling.freedom + misfit) / 2, -(pooling.freedom + expected) / 2
