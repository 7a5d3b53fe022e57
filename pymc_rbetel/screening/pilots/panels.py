"""The pilot for a linear model with fixed effects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation import demeaning
from pymc_rbetel.estimation.least_squares import least_squares
from pymc_rbetel.estimation.scales import spread
from pymc_rbetel.inputs import rank
from pymc_rbetel.screening.pilots import linear
from pymc_rbetel.screening.pilots.base import Passes, Predictions, Problem

# A regressor that seldom changes within groups has remote changes that are no errors. So a change
# must also exceed this many spreads of the whole column, which a dummy's never does.
_LARGE_CHANGE = 4
_GROSS = 10  # spreads, or about 7 normal sds; the mixture judges lesser residuals afterwards
# The leverage of a row in a pair is 1/2. Summed over factors it is overstated, and may pass 1.
_MOST_LEVERAGE = 0.6


class _Suspects(NamedTuple):
    gross: np.ndarray  # the rows with a gross residual
    misplaced: np.ndarray  # the rows with a gross error in a regressor


def _by_medians(y: np.ndarray, columns: np.ndarray, factors: Sequence[np.ndarray]) -> _Suspects:
    """Sweep the effects out by medians, since a mean spreads an error over its group."""
    swept = demeaning.median_sweep(np.column_stack([y, columns]), factors)
    widths = np.array([spread(x) for x in swept.T[1:]])
    design = np.column_stack([np.ones(len(swept)), swept[:, 1:] / np.where(widths > 0, widths, 1)])
    useful = np.setdiff1d(np.arange(design.shape[1]), rank.dependent_columns(design))
    large = np.abs(swept[:, 1:]) > [_LARGE_CHANGE * spread(x) for x in columns.T]
    suspects = np.column_stack([np.zeros(len(swept), bool), large])[:, useful]
    usable = swept.any(axis=1)  # a group that never changes says nothing
    if usable.sum() <= len(useful) + linear.SPARE_ROWS:
        return _Suspects(*np.zeros((2, len(y)), bool))
    line = linear.regress(swept[:, 0], swept[:, 0], design[:, useful], usable, suspects)
    coef = np.zeros(design.shape[1])
    coef[useful] = least_squares(design[:, useful], line.fitted)
    left = demeaning.median_sweep(
        y - columns @ (coef[1:] / np.where(widths > 0, widths, 1)), factors
    )
    return _Suspects(gross=np.abs(left) > _GROSS * spread(left), misplaced=line.misplaced)


def passes(problem: Problem) -> Passes:
    """Fit by least squares: first without what a sweep by medians suspects, then the kept rows."""
    y, columns, factors = problem.rows.y - problem.rows.offset, problem.columns, problem.factors
    suspects = _by_medians(y, columns, factors)

    def refit(kept: np.ndarray) -> Predictions:
        effects = demeaning.Effects(np.column_stack([y, columns]), factors, 1.0 * kept)
        within, design = effects.residuals[:, 0], effects.residuals[:, 1:]
        errors = within - design @ least_squares(design[kept], within[kept])
        # Each row is judged by what the others predict. One that they cannot predict is harmless.
        judged = ~suspects.misplaced & ((errors != 0) | ~kept)
        errors /= 1 - np.minimum(effects.leverage, _MOST_LEVERAGE)
        return Predictions(y, y - errors, judged, suspects.misplaced)

    return Passes(refit(~suspects.gross & ~suspects.misplaced), refit)
