"""The ordinary estimate from any smooth conditions, and the variance that it hides."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from pymc_rbetel.estimation import gmm
from pymc_rbetel.estimation.jackknife import FITTED_EXACTLY, beyond
from pymc_rbetel.kernels.solver.sums import Form

Conditions = Callable[[np.ndarray], np.ndarray]

_SHRINKAGE = (1, 0.1, 0.01, 0.001)  # of origins: a vague prior on a size centres far above it
_WIDEST = 1e6  # of a spread, in sizes of the parameter: it only bounds an undetermined direction
_FIRST_STEP = 0.01  # in sizes of the parameter; the differences then adapt it
_UNMET = 1e-6  # a p-value at which the conditions are far from met, and not merely rejected
_STEP = 0.05  # standard errors: wide enough for a rough special function, short for a curve
_MOST_ENTRIES = 20_000_000  # of the rows' Jacobians in memory at once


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


@np.errstate(all="ignore")
def find_root(g_at: Conditions, kept: np.ndarray, initial: np.ndarray) -> Root | None:
    """Solve the conditions on the ``kept`` rows by GMM. Return None if g is never finite."""
    rng, size, plain = np.random.default_rng(0), np.maximum(np.abs(initial), 1), [Form()]
    weights, found = [np.ones(np.count_nonzero(kept))], []

    def moments(x: np.ndarray) -> list[np.ndarray]:
        return [g_at(x)[kept]]

    def finite(x: np.ndarray) -> bool:
        return bool(np.isfinite(moments(x)[0]).all())

    problem = gmm.Problem(moments, lambda g: weights, _WIDEST * size, False, finite)
    origins = [initial * factor for factor in _SHRINKAGE if factor == 1 or initial.any()]
    # At the centre of a symmetric prior g may be flat, or undefined.
    origins += [(initial + size * rng.standard_normal(len(size))) * x for x in _SHRINKAGE]
    for x in origins:
        if not finite(x):
            continue
        rough = gmm.fit(problem, x, None, _FIRST_STEP * size)
        fit = gmm.refine(problem, gmm.fit(problem, rough.x, plain, _FIRST_STEP * size), plain)
        (g,) = moments(fit.x)
        statistic = float(np.square(g.sum(axis=0) @ whitener(g)).sum())
        spare = g.shape[1] - fit.rank
        met = statistic < (stats.chi2.isf(_UNMET, spare) if spare else 1)
        found.append((-fit.rank, statistic, Root(fit.x, fit.spread[:, : fit.rank], met)))
        if met and fit.rank == min(len(x), g.shape[1]):
            break
    return min(found, key=lambda each: each[:2])[2] if found else None


def hidden_variance(g_at: Conditions, kept: np.ndarray, root: Root, form: Form) -> np.ndarray:
    """Return τΣ: what leaving out each row, or group, adds to the variance of Σ gᵢ.

    Without set i the estimate moves by one step, δ = (I − J⁺Jᵢ)⁻¹ J⁺ gᵢ, and gᵢ becomes gᵢ + Jᵢ δ.
    """
    mix = whitener(g_at(root.x)[kept])

    def white(x: np.ndarray) -> np.ndarray:
        g = np.where(kept[:, None], g_at(x), 0) @ mix
        return form.sum(g) if len(form.codes) else g

    def slopes(reduce: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        steps = _STEP * root.axes.T
        changes = [reduce(white(root.x + h) - white(root.x - h)) for h in steps]
        return np.stack(changes, axis=-1) / (2 * _STEP)

    g, (_, rank) = white(root.x), root.axes.shape
    inverse, inflated = np.linalg.pinv(slopes(lambda x: x.sum(axis=0))), g.copy()
    for block in np.array_split(np.arange(len(g)), 1 + g.size * rank // _MOST_ENTRIES):
        own = slopes(operator.itemgetter(block))
        left, values, right = np.linalg.svd(np.eye(rank) - inverse @ own)
        along = np.einsum("mkj,mk->mj", left, g[block] @ inverse.T)
        along *= (values > FITTED_EXACTLY) / np.maximum(values, FITTED_EXACTLY)
        inflated[block] += np.einsum("mdk,mk->md", own, np.einsum("mjk,mj->mk", right, along))
    # One typical row's worth keeps the result definite.
    missing = beyond(inflated, g) + np.eye(g.shape[1]) / np.count_nonzero(kept)
    back = np.linalg.inv(mix)
    return (form.lags + 1) * back.T @ missing @ back
