"""The ordinary estimate from any smooth conditions."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from pymc_rbetel.estimation import gmm
from pymc_rbetel.estimation.jackknife import FITTED_EXACTLY
from pymc_rbetel.estimation.rows import counted
from pymc_rbetel.kernels.solver.sums import Form

Function = Callable[[np.ndarray], np.ndarray]
Allowed = Callable[[np.ndarray], bool]

_SHRINKAGE = (1, 0.1, 0.01, 0.001)  # of origins: a vague prior on a size centres far above it
_SCATTERED, _VAGUE = 8, 100  # further origins, and their reach where a prior centres on 0
_WIDEST = 1e6  # of a spread, in sizes of the parameter: it only bounds an undetermined direction
_FIRST_STEP = 0.01  # in sizes of the parameter; the differences then adapt it
_UNMET = 1e-6  # a p-value at which the conditions are far from met, and not merely rejected
_FINE = 0.01  # standard errors: a step over which a curve is straight, and rounding still no matter
_MOST_POLISHES, _POLISHED = 20, 1e-12  # steps, and the χ² of one that leaves only rounding


class Conditions(NamedTuple):
    """g as a function of a vector, and the rows to fit.

    ``pooled`` gives a matrix whose Gram matrix is the variance of Σ gᵢ if all residuals were alike
    and independent. It is None with counts, or if g is not known to be a residual times data.
    """

    at: Function
    kept: np.ndarray
    pooled: Function | None
    counts: np.ndarray  # as in `Form`

    @property
    def form(self) -> Form:
        """How to take the variance of `floored`, as if its rows were independent."""
        return counted(self.counts)

    def rows(self, x: np.ndarray) -> np.ndarray:
        """Return g, with 0 in the rows that are not kept."""
        return self.at(x) if self.kept.all() else np.where(self.kept[:, None], self.at(x), 0)

    def floored(self, x: np.ndarray) -> np.ndarray:
        """Return `rows`, and more that sum to 0 and leave no condition without variance."""
        if self.pooled is None:
            return self.rows(x)
        floor = self.pooled(x) / np.sqrt(2 * len(self.kept))
        return np.vstack([self.rows(x), floor, -floor])

    def samples(self, root: "Root", initial: np.ndarray) -> Iterator[np.ndarray]:
        """Yield g at a root, and then at the origins of its search."""
        return map(self.at, itertools.chain([root.x], origins(initial)))

    def mix(self, x: np.ndarray) -> np.ndarray:
        """Return the matrix that whitens the rows."""
        return whitener(self.form.scatter(self.floored(x)))


class Root(NamedTuple):
    """An estimate, the axes that the conditions determine, and whether they hold there."""

    x: np.ndarray
    axes: np.ndarray
    met: bool


def whitener(g: np.ndarray) -> np.ndarray:
    """Return W such that ``g @ W`` has orthonormal columns, where it has any variance."""
    units = np.linalg.norm(g, axis=0)
    units = np.where(units > 0, units, 1)
    _, values, axes = np.linalg.svd(np.linalg.qr(g / units, mode="r"))
    values = np.pad(values, (0, len(axes) - len(values)))
    return axes.T / np.maximum(values, FITTED_EXACTLY) / units[:, None]


def plain(at: Function, kept: np.ndarray) -> Conditions:
    """Return conditions of which nothing more is known."""
    return Conditions(at, kept, None, np.empty(0))


def change(function: Function, root: Root, k: int, length: float) -> np.ndarray:
    """Return the derivatives along one axis of a root, from steps of so many standard errors."""
    step = length * root.axes[:, k]
    return (function(root.x + step) - function(root.x - step)) / (2 * length)


def jacobian(conditions: Conditions, root: Root, length: float) -> np.ndarray:
    """Return the `change` in Σ gᵢ, with a column for each axis."""

    def total(x: np.ndarray) -> np.ndarray:
        return conditions.rows(x).sum(axis=0)

    return np.transpose([change(total, root, k, length) for k in range(root.axes.shape[1])])


def _problem(conditions: Conditions, size: np.ndarray, allowed: Allowed) -> gmm.Problem:
    return gmm.Problem(
        lambda x: [conditions.floored(x)],
        lambda g: [np.ones(len(g[0]))],
        _WIDEST * size,
        False,
        allowed,
    )


def _statistic(conditions: Conditions, x: np.ndarray) -> float:
    return float(np.square(conditions.rows(x).sum(axis=0) @ conditions.mix(x)).sum())


def _settle(conditions: Conditions, problem: gmm.Problem, x: np.ndarray, step: np.ndarray) -> Root:
    fit = gmm.fit(problem, x, [conditions.form], step)
    fit = gmm.refine(problem, fit, [conditions.form])
    spare = conditions.at(fit.x).shape[1] - fit.rank
    statistic = _statistic(conditions, fit.x)
    met = statistic < (stats.chi2.isf(_UNMET, spare) if spare else 1)
    return Root(fit.x, fit.spread[:, : fit.rank], bool(met))


def origins(initial: np.ndarray) -> Iterator[np.ndarray]:
    """Yield points to begin from, when nothing is known but the priors' centre."""
    rng, size = np.random.default_rng(0), np.maximum(np.abs(initial), 1)
    yield from (initial * factor for factor in _SHRINKAGE if factor == 1 or initial.any())
    # At the centre of a symmetric prior g may be flat, or undefined.
    yield from ((initial + size * rng.standard_normal(len(size))) * x for x in _SHRINKAGE)
    for _ in range(_SCATTERED):  # the parameters' sizes need not be alike
        sizes = 10 ** rng.uniform(np.log10(min(_SHRINKAGE)), 0, len(size))
        yield np.where(initial, initial, _VAGUE * rng.standard_normal(len(size))) * sizes


@np.errstate(all="ignore")
def ever_finite(at: Function, initial: np.ndarray, allowed: Allowed) -> np.ndarray:
    """Tell which rows are finite at some origin. The others hold a value that g cannot take."""
    found = np.isfinite(at(initial)).all(axis=1)
    for x in filter(allowed, origins(initial)):
        if found.all():
            break
        found |= np.isfinite(at(x)).all(axis=1)
    return found


@np.errstate(all="ignore")
def find_root(
    conditions: Conditions, initial: np.ndarray, allowed: Allowed, leads: Sequence[np.ndarray] = ()
) -> Root | None:
    """Solve the conditions by GMM, among the ``allowed`` points. Return None if there is none.

    The ``leads`` are tried first, and then origins around the ``initial`` point.
    """
    size, found = np.maximum(np.abs(initial), 1), []
    problem = _problem(conditions, size, allowed)
    for x in itertools.chain(leads, origins(initial)):
        if not (allowed(x) and np.isfinite(g := conditions.rows(x)).all()):
            continue
        steps = _FIRST_STEP * np.where(x, np.abs(x), size)  # so that no scale changes its sign
        root = _settle(conditions, problem, gmm.fit(problem, x, None, steps).x, steps)
        found.append((-root.axes.shape[1], _statistic(conditions, root.x), root))
        if root.met and root.axes.shape[1] == min(len(x), g.shape[1]):
            break
    return min(found, key=lambda each: each[:2])[2] if found else None


@np.errstate(all="ignore")
def follow(conditions: Conditions, root: Root, allowed: Allowed) -> Root:
    """Solve conditions that differ little from those that gave ``root``."""
    if not np.isfinite(conditions.rows(root.x)).all():
        return root._replace(met=False)
    size, errors = np.maximum(np.abs(root.x), 1), np.linalg.norm(root.axes, axis=1)
    steps = np.where(errors > 0, errors, size) * _FIRST_STEP
    found = _settle(conditions, _problem(conditions, size, allowed), root.x, steps)
    return found if found.axes.size else root._replace(met=False)


@np.errstate(all="ignore")
def polished(conditions: Conditions, root: Root, allowed: Allowed) -> Root:
    """Go on from a tenth of an error to next to none, so that the path leaves no trace."""
    for _ in range(_MOST_POLISHES):
        mix, slopes = conditions.mix(root.x), jacobian(conditions, root, _FINE)
        if not np.isfinite(slopes).all():
            break
        step = np.linalg.lstsq(mix.T @ slopes, conditions.rows(root.x).sum(axis=0) @ mix)[0]
        x = root.x - root.axes @ step
        if not (step @ step < 1 and allowed(x) and np.isfinite(conditions.rows(x)).all()):
            break
        root = root._replace(x=x)
        if step @ step < _POLISHED:
            break
    return root
