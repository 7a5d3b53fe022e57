"""Residuals from a linear fit that neither wild responses nor wild regressors can move."""

import numpy as np

from pymc_rbetel.estimation import bisquare, mm
from pymc_rbetel.estimation.scales import spread
from pymc_rbetel.inputs import rank
from pymc_rbetel.screening.gaps import beyond_gap
from pymc_rbetel.screening.pilots.base import Pilot
from pymc_rbetel.screening.pilots.remote import misplaced_rows, remote_cells

LARGEST = 1e60  # in robust units; values are cut to this, so that their powers stay finite
SPARE_ROWS = 5  # beyond the coefficients: the fewest that leave a robust fit some choice
_ORDINARY = 0.6  # the least share of rows without a remote entry: a clear majority
# A residual's variance over an error's is 1 − leverage. Below the first, the row all but decides
# its own fit. Below the second, its residual says nothing, and scaling it up would magnify noise.
_SELF_FITTED, _LEAST_VARIANCE = 0.2, 0.1
_LEAST_WEIGHT = 1e-12  # keeps the leverages defined where a category has no weight

# A dummy has two values, and a contrast three. Its first rows tell, and sort quickly.
_LEVELS, _FIRST_ROWS = 3, 2000
_GROUP_ROWS = 5  # the fewest that show a spread
_SPREAD_ERROR = 1.17  # √n times the standard error of the log of a normal sample's MAD
# A category is wider if its spread exceeds the others' by this many standard errors, and by a
# ratio that matters. A lower bar would let a few errors in a small category excuse themselves.
_WIDER_ERRORS, _WIDER = 2.5, 1.3


def constant(usable: np.ndarray) -> Pilot:
    """Predict one value for every row."""
    none = np.zeros(len(usable), bool)
    return Pilot(np.zeros(len(usable)), np.ones(len(usable)), usable, none, none, 1)


def standardise(columns: np.ndarray) -> np.ndarray:
    """Return an intercept, and the independent columns in robust units about their medians."""
    centred = [
        np.clip((x - np.median(x)) / width, -LARGEST, LARGEST)
        for x in columns.T
        if (width := spread(x))
    ]
    design = np.column_stack([np.ones(len(columns)), *centred])
    return np.delete(design, rank.dependent_columns(design), axis=1)


def _group_stretch(residuals: np.ndarray, design: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Widen the errors of each category whose spread is clearly larger than the others'."""
    stretch = np.ones(len(design))
    dummies = [x != 0 for x in design.T[1:] if len(np.unique(x[:_FIRST_ROWS])) <= _LEVELS]
    groups = [group for dummy in dummies for group in (dummy, ~dummy)]
    for group in sorted(groups, key=np.count_nonzero, reverse=True):
        inside, outside = (
            residuals[side] / stretch[side] for side in (rows & group, rows & ~group)
        )
        if min(len(inside), len(outside)) < _GROUP_ROWS:
            continue
        wide, narrow = spread(inside), spread(outside)
        error = _SPREAD_ERROR * np.sqrt(1 / len(inside) + 1 / len(outside))
        if narrow and wide > narrow * max(np.exp(_WIDER_ERRORS * error), _WIDER):
            stretch[group] *= wide / narrow
    return stretch / np.median(stretch[rows])


def regress(
    y: np.ndarray,
    untied: np.ndarray,
    design: np.ndarray,
    usable: np.ndarray,
    suspects: np.ndarray | bool = True,
) -> Pilot:
    """Fit the ``untied`` response by MM, on the usable rows with ordinary regressors.

    Only the entries of ``design`` that are ``suspects`` can count as remote.
    """
    cells = remote_cells(design) & suspects
    remote = cells.any(axis=1)
    needed = max(_ORDINARY * usable.sum(), design.shape[1] + SPARE_ROWS)
    if np.count_nonzero(usable & ~remote) < needed:
        remote[:] = False
    rows = usable & ~remote
    if not rows.all():
        absent = rank.dependent_columns(design[rows])
        design, cells = np.delete(design, absent, axis=1), np.delete(cells, absent, axis=1)
    fit = mm.fit_checked(untied[rows], design[rows], None)
    fitted = design @ fit.coef
    scale = fit.scale or spread(fit.residuals) or 1.0

    # A row pulls the fit toward itself by its weight, and one without weight is predicted.
    width = bisquare.M_TUNING * scale
    weights = rows * np.square(1 - np.square(np.minimum(np.abs(y - fitted), width) / width))
    triangle = np.linalg.qr(design[rows] * np.sqrt(weights[rows, None] + _LEAST_WEIGHT), mode="r")
    levers = np.clip(design @ np.linalg.inv(triangle), -1e100, 1e100)
    variance = 1 + np.square(levers).sum(axis=1) * (1 - 2 * weights)
    # In a category of two the fit may follow either row. Let it not be one with a remote y.
    others = rows.copy()
    for row in np.flatnonzero(rows & (variance < _SELF_FITTED) & beyond_gap(y)):
        others[row] = False
        others[row] = bool(rank.dependent_columns(design[others | ~rows]))
    if design.shape[1] + SPARE_ROWS <= others.sum() < rows.sum():
        return regress(y, untied, design, usable & (others | remote), suspects is True or cells)
    stretch = np.sqrt(np.maximum(variance, _LEAST_VARIANCE))
    informative, exact = rows & (variance > _LEAST_VARIANCE), np.zeros(len(y), bool)
    exact[rows] = fit.residuals == 0
    informative &= ~exact
    if informative.any():
        stretch *= _group_stretch((untied - fitted) / stretch, design, informative)

    misplaced = np.zeros(len(y), bool)
    if remote.any():
        on_line = (y - fitted)[remote] / scale
        moved = (y[remote] - np.where(cells[remote], 0, design[remote]) @ fit.coef) / scale
        misplaced[remote] = misplaced_rows(on_line, moved, levers[remote])
    return Pilot(fitted, stretch, informative, exact, misplaced, design.shape[1])
