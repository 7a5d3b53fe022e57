"""The quasi-likelihood estimate of a mean with a link.

SciPy's optimisers would report success under perfect separation, or fail without a direction
that names its terms. So this is Fisher scoring by hand.
"""

import numpy as np

from pymc_rbetel.estimation.least_squares import least_squares
from pymc_rbetel.estimation.rows import Fit, Rows
from pymc_rbetel.families.base import Link

_MOST_STEPS = 200  # a finite estimate takes about ten
_CONVERGED = 1e-7  # a change in the linear predictor, far below any standard error
_LONGEST = 20.0  # a change in the linear predictor that cannot overflow the mean
_STILL = 1e-6  # of the largest change: rows that a direction moves only by rounding
_FLATTEST = 1e-200  # a slope, so that rows far out can be divided by it


class Separated(ValueError):
    """The fit improves without end along ``direction``."""

    def __init__(self, direction: np.ndarray) -> None:
        super().__init__("The coefficients have no finite estimate.")
        self.direction = direction


def fit_glm(rows: Rows, link: Link, start: np.ndarray | None = None) -> Fit:
    """Fit the rows that have weight, from a constant or from ``start``."""
    y, X, _, weights, offset = rows.where(rows.weights > 0)

    def parts(eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return link.errors(y, eta), np.maximum(link.slopes(eta), _FLATTEST)

    coef = start
    if coef is None:
        coef = least_squares(X, np.full(len(y), link.level(y, weights, offset)))
    with np.errstate(over="ignore"):
        for _ in range(_MOST_STEPS):
            errors, slopes = parts(eta := X @ coef + offset, y)
            root = np.sqrt(weights * slopes)
            step = least_squares(X * root[:, None], root * errors / slopes)
            change = X @ step
            if (size := np.abs(change).max()) < _CONVERGED:
                return Fit(coef + step, *parts(rows.X @ (coef + step) + rows.offset, rows.y))
            # A direction that only ever helps rows at a bound never ends.
            moving = np.abs(change) > _STILL * size
            if np.all((y == np.where(change > 0, link.highest, link.lowest))[moving]):
                raise Separated(step)
            length, before = min(1, _LONGEST / size), weights @ link.loss(y, eta)
            limit = before + 1e-12 * abs(before)
            while length > 1e-12 and not weights @ link.loss(y, eta + length * change) <= limit:
                length /= 2
            coef = coef + length * step
    raise Separated(step)
