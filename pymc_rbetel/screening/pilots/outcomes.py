"""How well a linear predictor explains an outcome that is never an error itself."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_rbetel.estimation.glm import Separated, fit_glm
from pymc_rbetel.estimation.quantile import fit_quantile
from pymc_rbetel.estimation.rows import Rows
from pymc_rbetel.estimation.scales import MAD_TO_SD, spread
from pymc_rbetel.families import LINKS

_DEGREES = 2  # of a Student's t: tails so heavy that a far y alone is weak evidence
_LEAST_DISPERSION = 1e-12  # keeps shares that are fitted exactly from being divided by 0


class Outcomes(NamedTuple):
    """A fit to the rows with ordinary regressors."""

    coef: np.ndarray
    # Of some rows' outcomes, up to a constant each. The predictors have a column for each row.
    log_likelihood: Callable[[np.ndarray, np.ndarray], np.ndarray]


def _heavy_tailed(squares: np.ndarray) -> np.ndarray:
    return -(_DEGREES + 1) / 2 * np.log1p(squares / _DEGREES)


def around_median(rows: Rows, ordinary: np.ndarray) -> Outcomes:
    """Fit the median, which shows where y lies better than an outer quantile does."""
    coef = fit_quantile(rows.where(ordinary), 0.5).coef
    scale = MAD_TO_SD * spread((rows.y - rows.offset - rows.X @ coef)[ordinary]) or 1.0
    return Outcomes(coef, lambda k, eta: _heavy_tailed(np.square((rows.y[k] - eta) / scale)))


def as_shares(rows: Rows, ordinary: np.ndarray) -> Outcomes:
    """Fit 0 and 1, or shares, by a logit. The weights are the rows' trials.

    It serves for any link: a probit's thin tails would let one surprising outcome decide.
    """
    link, y, trials, own = LINKS["logit"], rows.y, rows.weights, rows.where(ordinary)
    # One more trial for each coefficient, spread over all rows, rules out perfect separation.
    total, count = own.weights.sum(), own.X.shape[1]
    share = (own.weights @ own.y + 0.5) / (total + 1)
    try:
        coef = fit_glm(own._replace(y=(total * own.y + count * share) / (total + count)), link).coef
    except Separated:  # no convergence, as under a wild offset; with no slope y follows nothing
        coef = np.zeros(count)
    if np.all((y % 1 == 0) & (trials == 1)):
        return Outcomes(coef, lambda k, eta: -link.loss(y[k], eta))

    def deviance(k: np.ndarray, eta: np.ndarray) -> np.ndarray:
        least = special.entr(y[k]) + special.entr(1 - y[k])
        return 2 * trials[k] * np.maximum(link.loss(y[k], eta) - least, 0)

    typical = MAD_TO_SD**2 * np.median(deviance(ordinary, own.X @ coef + own.offset))
    dispersion = max(typical, 1.0 if trials.max() > 1 else _LEAST_DISPERSION)
    return Outcomes(coef, lambda k, eta: _heavy_tailed(deviance(k, eta) / dispersion))
