"""Find the scales and shapes among the shared parameters, which are orthogonal to the effects.

The derivative of a variance's score by a mean has mean 0, but in a small level it follows that
level's own error. Taken for a relation, it adds an error of the same sign in every level.
"""

from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation.levels.problem import CHANGE, Differences

_REACH = 0.25  # sds of one row, each way: a fifth of the residuals change sign, and few bends do


class Scales(NamedTuple):
    """Which of the shared conditions belong to such parameters, and which entries of x they are."""

    conditions: np.ndarray
    parameters: np.ndarray


def find_scales(
    differences: Differences, x: np.ndarray, U: np.ndarray, size: np.ndarray
) -> Scales | None:
    """Know them by a derivative that changes its sign wherever a row's own condition does."""
    problem = differences.problem
    differences.by_effects(x, U, size)  # which fits its steps to the rows' spread
    ends = [U + t * differences.in_effects / CHANGE for t in (-_REACH, _REACH)]
    crossing = np.prod([problem.split(problem.rows(x, V))[1] for V in ends], axis=0) < 0

    def follows(low: np.ndarray, high: np.ndarray) -> bool:
        signs = np.sign(low) * np.sign(high) * crossing
        return bool(signs.any() and (signs.sum(axis=0) <= 0).all())

    low, high = (problem.split(differences.by_effects(x, V, None))[0] for V in ends)
    conditions = [follows(low[:, j], high[:, j]) for j in range(low.shape[1])]
    pairs = zip(*(differences.by_x(x, V, size) for V in ends), strict=True)
    parameters = [follows(*(problem.split(slope)[1] for slope in pair)) for pair in pairs]
    if not (any(conditions) and any(parameters)):  # one without the other is no likelihood's
        return None
    return Scales(np.array(conditions, bool), np.array(parameters, bool))
