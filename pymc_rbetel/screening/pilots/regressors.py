"""The pilot for logits, probits and quantiles, where only a regressor can be a gross error.

Such a model can flatten a slope until wild regressors look ordinary, so it is fitted without the
suspect rows. Their outcomes then tell whether y followed the suspect values, or looks as it would
with any other row's.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import special

from pymc_rbetel.estimation import demeaning
from pymc_rbetel.estimation.rows import Rows
from pymc_rbetel.estimation.scales import spread
from pymc_rbetel.inputs import rank
from pymc_rbetel.screening.pilots.linear import LARGEST, SPARE_ROWS
from pymc_rbetel.screening.pilots.outcomes import Outcomes
from pymc_rbetel.screening.pilots.remote import have_own_coefficient
from pymc_rbetel.screening.pilots.suspects import Suspects, find_suspects

_DECISIVE = 4.5  # a log likelihood ratio: that of three standard deviations
_DONORS = 25  # ordinary rows, whose values stand in for the suspect ones
# How far y goes from the edge of the ordinary values toward the suspect ones. It need not go all
# the way, as the slope is uncertain and the line may bend. The first is the edge itself.
_WAYS = np.r_[0, np.geomspace(0.5, 2, 15)]


def _design(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an intercept and the independent columns, as they are and in robust units."""
    raw = np.column_stack([np.ones(len(columns)), columns[:, np.ptp(columns, axis=0) > 0]])
    design = raw.copy()
    for x in design.T[1:]:
        x[:] = np.clip((x - np.median(x)) / spread(x), -LARGEST, LARGEST)
    spare = rank.dependent_columns(design)
    return np.delete(raw, spare, axis=1), np.delete(design, spare, axis=1)


def _suspects(
    raw: np.ndarray, design: np.ndarray, factors: Sequence[np.ndarray]
) -> Iterator[tuple[int, Suspects]]:
    """Yield each column's suspects, less those that an effect of their own accounts for."""
    for j in range(1, raw.shape[1]):
        for rows, gross in find_suspects(raw[:, j]):
            if factors:
                x = design[:, j]
                rows = rows & (np.abs(demeaning.median_sweep(x, factors)) > np.abs(x) / 2)
            if rows.any() and not have_own_coefficient(design, rows):
                yield j, Suspects(rows, gross)


def _spread_over(values: np.ndarray) -> np.ndarray:
    """Return a column of `_DONORS` evenly spaced quantiles."""
    return np.quantile(values, (np.arange(_DONORS) + 0.5) / _DONORS)[:, None]


def _likelihoods(rows: Rows, cells: np.ndarray, fit: Outcomes) -> tuple[np.ndarray, np.ndarray]:
    """Return the log likelihoods if y followed the ``cells``, and if it ignored them.

    Each has a column for every row. The first has a line for each of `_WAYS`. The second puts other
    rows' values in the cells, and then in the whole row, as a product of terms may hide an error.
    """
    suspect = cells.any(axis=1)
    X, others, offset = rows.X[suspect], rows.X[~suspect], rows.offset[suspect]
    clipped = np.clip(X, others.min(axis=0), others.max(axis=0))
    cells = cells[suspect] | (clipped != X)
    lent = np.tile(np.where(cells, 0, X) @ fit.coef, (_DONORS, 1))
    patterns, pattern_of = np.unique(cells, axis=0, return_inverse=True)
    for k, pattern in enumerate(patterns):
        lent[:, pattern_of.ravel() == k] += _spread_over(others @ (pattern * fit.coef))
    followed, ignored = np.zeros((len(_WAYS), len(suspect))), np.zeros((2, len(suspect)))
    ways = clipped @ fit.coef + np.outer(_WAYS, (X - clipped) @ fit.coef)
    followed[:, suspect] = fit.log_likelihood(suspect, ways + offset)
    for own, eta in zip(ignored, (lent, _spread_over(others @ fit.coef)), strict=True):
        each = fit.log_likelihood(suspect, eta + offset)
        own[suspect] = special.logsumexp(each, axis=0) - np.log(_DONORS)
    return followed, ignored


def _wrong(followed: np.ndarray, ignored: np.ndarray, gross: bool) -> np.ndarray:
    """Judge suspects together, as one outcome says little. A plain case is judged alone."""
    plain = _DECISIVE + np.log(followed.shape[1])
    alone = followed[1:].max(axis=0) - ignored.max(axis=0)
    together = followed.sum(axis=1) - ignored.sum(axis=1).max()
    if not gross:
        return (alone < plain) & (together.max() < -_DECISIVE)
    # A row that merely agrees with the slope goes too, as it walls off slopes of the other sign.
    return alone < (-plain if together[1:].max() > _DECISIVE else plain)


def misplaced(
    rows: Rows, factors: Sequence[np.ndarray], fit: Callable[[Rows, np.ndarray], Outcomes]
) -> np.ndarray:
    """Tell which rows have a gross error in X. ``fit`` takes the rows, and the ordinary ones."""
    raw, design = _design(rows.X)
    suspects, cells = list(_suspects(raw, design, factors)), np.zeros(design.shape, bool)
    for j, (own, _) in suspects:
        cells[own, j] = True
    ordinary, wrong = ~cells.any(axis=1), np.zeros(len(design), bool)
    if not suspects or ordinary.sum() < design.shape[1] + SPARE_ROWS:
        return wrong
    absent = rank.dependent_columns(design[ordinary])
    design, cells = np.delete(design, absent, axis=1), np.delete(cells, absent, axis=1)
    rows = rows._replace(X=design, Z=design)
    followed, ignored = _likelihoods(rows, cells, fit(rows, ordinary))
    for _, (own, gross) in sorted(suspects, key=lambda found: not found[1].gross):
        # A row with a gross error elsewhere says nothing about a long tail that it is also in.
        if (own := own if gross else own & ~wrong).any():
            wrong[own] |= _wrong(followed[:, own], ignored[:, own], gross)
    return wrong
