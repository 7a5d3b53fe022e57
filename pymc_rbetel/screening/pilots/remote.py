"""Find remote regressors, and tell the wrong ones from the sound."""

import numpy as np

from pymc_rbetel.inputs import rank
from pymc_rbetel.screening.gaps import beyond_gap

_OFF_LINE = 3  # standard deviations of a prediction's error: the usual bound for a normal one
_BETTER = 2  # times nearer the line than if the remote entries were ordinary: y followed them
# Rows that neither follow nor leave the line are kept while they do little. Lower limits lose sound
# leverage points, and higher ones let a slip flatten a small slope.
_LARGEST_SHIFT = 2.5  # of the coefficients, in standard errors
_LARGEST_GAIN = 12.0  # the factor by which a standard error may shrink, at a shift up to 1


def have_own_coefficient(design: np.ndarray, rows: np.ndarray) -> bool:
    """Tell whether some coefficient is determined by ``rows`` alone."""
    return bool(rank.dependent_columns(design[~rows]))


def remote_cells(design: np.ndarray) -> np.ndarray:
    """Mark the entries beyond a gap, unless their rows have a coefficient of their own."""
    cells = np.column_stack([beyond_gap(x) for x in design.T])
    for j in np.flatnonzero(cells.any(axis=0)):
        if have_own_coefficient(design, cells[:, j]):
            cells[:, j] = False
    return cells


def misplaced_rows(on_line: np.ndarray, moved: np.ndarray, levers: np.ndarray) -> np.ndarray:
    """Tell which rows with remote regressors have wrong ones.

    ``on_line`` are their residuals from the other rows' fit, ``moved`` those with the remote
    entries at the median, both in scales. ``levers`` are their regressors, whitened so that
    the coefficients have standard errors of 1.
    """
    follows = np.abs(moved) > np.maximum(_OFF_LINE, _BETTER * np.abs(on_line))
    wrong = ~follows & (np.abs(on_line) > _OFF_LINE * np.hypot(1, np.linalg.norm(levers, axis=1)))
    # Where y did not follow x because the slope is small, ask what keeping the rows would do.
    if (unclear := ~follows & ~wrong).any():
        left, gains, _ = np.linalg.svd(levers[unclear], full_matrices=False)
        shift = np.abs(gains / (1 + gains**2) * (on_line[unclear] @ left)).max()
        wrong[unclear] = shift > _LARGEST_SHIFT or max(shift, 1) * gains[0] > _LARGEST_GAIN
    return wrong
