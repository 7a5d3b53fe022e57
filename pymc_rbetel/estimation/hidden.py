"""The variance of Σ gᵢ that a fit hides, for any smooth conditions.

A *set* is what the likelihood takes for one observation: a row, a trial, a group or a window.
"""

from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation.conditions import Conditions, Root
from pymc_rbetel.estimation.jackknife import FITTED_EXACTLY, beyond
from pymc_rbetel.estimation.rows import summed_by
from pymc_rbetel.kernels.solver.sums import Form

_STEP = 0.05  # standard errors: wide enough for a rough special function, short for a curve
_POLISHES = 3  # Newton steps, after which a condition that can be met in every set is
_SLIGHT = 0.1  # a leverage up to which one number stands for a set's matrix, within 1%
_LARGE_SHARE = 2  # times the average; a handful of groups seldom has one, and is wide enough
_SILENT = 1e-12  # of a typical variance: what rounding leaves of a condition that every set meets


class Hidden(NamedTuple):
    """The missing variance, and what was found on the way."""

    variance: np.ndarray  # τΣ, in the units of the sets' sums
    mix: np.ndarray  # whitens the rows of g
    jacobian: np.ndarray  # of the whitened Σ gᵢ, along the root's axes
    blind: bool  # whether one set alone decides a parameter, and nothing tells its variance


class _Sets:
    """The whitened sets near a root. With counts each is one trial, which occurs many times."""

    def __init__(self, conditions: Conditions, root: Root, form: Form) -> None:
        self.conditions, self.root, self.form = conditions, root, form
        self.mix = conditions.mix(root.x)
        self.copies = form.counts[:, None] if len(form.counts) else 1.0

    def of(self, rows: np.ndarray) -> np.ndarray:
        return self.form.sum(rows @ self.mix) / self.copies

    def change(self, k: int) -> np.ndarray:
        """Return the rows' derivatives along one axis."""
        x, step, rows = self.root.x, _STEP * self.root.axes[:, k], self.conditions.rows
        return (rows(x + step) - rows(x - step)) / (2 * _STEP)


def _left_out(sets: _Sets, g: np.ndarray, inverse: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return each set's g at the estimate without it, and whether any is fitted exactly.

    Without set i the estimate moves by one step, δ = (I − J⁺Jᵢ)⁻¹ J⁺ gᵢ, and gᵢ becomes gᵢ + Jᵢ δ.
    """
    steps, rank = g @ inverse.T, len(inverse)
    change, leverage, size = np.zeros_like(g), np.zeros(len(g)), np.zeros(len(g))
    for k in range(rank):
        own = sets.of(sets.change(k))
        change += own * steps[:, k, None]
        leverage += own @ inverse[k]
        size += np.einsum("ij,ij->i", own, own)
    large = np.sqrt(size) * np.linalg.norm(inverse, 2) > _SLIGHT
    change /= 1 - np.where(large, 0, leverage)[:, None]
    if not large.any():
        return g + change, False
    own = np.stack([sets.of(sets.change(k))[large] for k in range(rank)], axis=-1)
    left, values, right = np.linalg.svd(np.eye(rank) - inverse @ own)
    along = np.einsum("mkj,mk->mj", left, steps[large])
    along *= (values > FITTED_EXACTLY) / np.maximum(values, FITTED_EXACTLY)
    change[large] = np.einsum("mdk,mk->md", own, np.einsum("mjk,mj->mk", right, along))
    return g + change, bool(values.min() <= FITTED_EXACTLY)


def _unsure(unit: np.ndarray, copies: np.ndarray | float, count: int) -> np.ndarray:
    """Allow for the error of the variance itself, as Student's t does. ``unit`` is whitened.

    That takes one more set, drawn in proportion to its share of the variance. Large shares speak of
    a long tail, whose largest values the sample has yet to meet, so their excess counts twice.
    """
    share = np.einsum("ij,ij->i", unit, unit)[:, None] / max(unit.shape[1], 1)
    return (unit * copies * (share + np.maximum(share - _LARGE_SHARE / count, 0))).T @ unit


def _cut_off(rows: np.ndarray, windows: np.ndarray, lags: int) -> np.ndarray:
    """Return the variance that windows miss at their ends.

    That share falls as one over their length, so windows of half the length reveal it. This is
    the lugsail estimate of Vats and Flegal (2022).
    """
    ratio = (lags + 1) / (half := (lags + 1) // 2)
    shorter = summed_by(None, half - 1).sum(rows)
    return beyond(windows, shorter * np.sqrt(ratio)) / (ratio - 1)


def hidden_variance(conditions: Conditions, root: Root, form: Form) -> Hidden:
    """Return the variance to add to the sets' own, for honest intervals."""
    sets, x = _Sets(conditions, root, form), root.x
    mix, overlap, weight = sets.mix, form.lags + 1, np.sqrt(sets.copies)
    jacobian = mix.T @ np.transpose([sets.change(k).sum(axis=0) for k in range(root.axes.shape[1])])
    inverse = np.linalg.pinv(jacobian)
    for _ in range(_POLISHES * root.met):
        x = x - root.axes @ (inverse @ (conditions.rows(x).sum(axis=0) @ mix))
    g = sets.of(rows := conditions.rows(x))
    inflated, exact = _left_out(sets, g, inverse)

    # In units of the sets' own spread, so that the positive parts do not depend on g's columns.
    values, axes = np.linalg.eigh((g * weight).T @ (g * weight))
    heard = values > _SILENT
    root_of_variance = axes[:, heard] * np.sqrt(values[heard])
    white = axes[:, heard] / np.sqrt(values[heard])
    unit = g @ white
    missing = beyond(inflated @ white * weight, unit * weight)
    missing += overlap * _unsure(unit, sets.copies, form.sets(int(conditions.kept.sum())))
    if form.lags:
        missing += _cut_off(rows @ mix @ white, unit, form.lags)
    missing = root_of_variance @ missing @ root_of_variance.T

    # Where every set meets a condition, as when groups are too few, only pooling gives a variance.
    pooled = np.empty(0) if conditions.pooled is None else conditions.pooled(x) @ mix
    silent = axes[:, ~heard]
    stand_in = pooled.T @ pooled if len(pooled) else np.eye(len(mix))
    reach = stand_in @ silent
    missing += overlap * reach @ np.linalg.pinv(silent.T @ reach) @ reach.T
    back = np.linalg.inv(mix)
    return Hidden(back.T @ missing @ back, mix, jacobian, exact and not len(pooled))
