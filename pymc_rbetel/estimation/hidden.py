"""The variance of Σ gᵢ that a fit hides, for any smooth conditions.

A *set* is what the likelihood takes for one observation: a row, a trial, a group or a window.
"""

from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation.conditions import Conditions, Root
from pymc_rbetel.estimation.influence import Influence
from pymc_rbetel.estimation.jackknife import beyond
from pymc_rbetel.estimation.rows import summed_by
from pymc_rbetel.kernels.solver.sums import Form

_POLISHES = 3  # Newton steps, after which a condition that can be met in every set is
_LARGE_SHARE = 2  # times the average; a handful of groups seldom has one, and is wide enough
_SILENT = 1e-12  # of a typical variance: what rounding leaves of a condition that every set meets


class Hidden(NamedTuple):
    """The missing variance, and what was found on the way."""

    variance: np.ndarray  # τΣ, in the units of the sets' sums
    mix: np.ndarray  # whitens the rows of g
    jacobian: np.ndarray  # of the whitened Σ gᵢ, along the root's axes
    blind: bool  # whether one set alone decides a parameter, and nothing tells its variance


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
    x, mix, overlap = root.x, conditions.mix(root.x), form.lags + 1
    copies = form.counts[:, None] if len(form.counts) else 1.0
    influence = Influence(lambda x: [conditions.rows(x)], x, root.axes, [mix])
    weight, (inverse,) = np.sqrt(copies), influence.inverses
    for _ in range(_POLISHES * root.met):
        x = x - root.axes @ (inverse @ (conditions.rows(x).sum(axis=0) @ mix))
    g = influence.sets(0, rows := conditions.rows(x), form)
    _, inflated, _, exact = influence.left_out(0, g, form)

    # In units of the sets' own spread, so that the positive parts do not depend on g's columns.
    values, axes = np.linalg.eigh((g * weight).T @ (g * weight))
    heard = values > _SILENT
    root_of_variance = axes[:, heard] * np.sqrt(values[heard])
    white = axes[:, heard] / np.sqrt(values[heard])
    unit = g @ white
    missing = beyond(inflated @ white * weight, unit * weight)
    missing += overlap * _unsure(unit, copies, form.sets(int(conditions.kept.sum())))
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
    return Hidden(back.T @ missing @ back, mix, influence.jacobian, exact and not len(pooled))
