"""Test each term's coefficients together, by the posterior's mass beyond the contour through 0."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from pymc_rbetel import names
from pymc_rbetel.exceptions import SamplingWarning, warn
from pymc_rbetel.inputs import arrays
from pymc_rbetel.regression.fitted import Fitted

_STRETCHES = 10  # of the draws. Each is measured by the ellipsoid of the others
# Of held-out squared distances over their df. The statistic's Monte Carlo error is then half of
# its own sd under a true 0.
_MOST_INFLATION = 1.25


class Test(NamedTuple):
    """``beyond`` counts the draws outside the contour. ``inflation`` is 1 for endless chains."""

    statistic: float
    beyond: float
    inflation: float


def _alone(draws: np.ndarray) -> Test:
    """Take the equal-tailed intervals as contours, so that a skewed test agrees with `summary`."""
    tail = min(np.sum(draws <= 0), np.sum(draws >= 0))
    return Test(draws.mean() ** 2 / draws.var(ddof=1), 2.0 * tail, 1.0)


def _together(draws: np.ndarray) -> Test:
    """Take ellipsoids as contours.

    An ellipsoid hugs the draws that it was fitted to, and so would make 0 look far out. A draw
    that was held out is measured just as 0 is.
    """
    (count, df), mean = draws.shape, draws.mean(axis=0)
    # Orthonormal columns, as the coefficients of raw powers are nearly collinear.
    white, root = np.linalg.qr(draws - mean)
    origin = linalg.solve_triangular(root, -mean, trans="T")
    beyond, of_origin, of_draws = 0, 0.0, 0.0
    for held in np.array_split(white, _STRETCHES):
        rest = count - len(held)
        centre = -held.sum(axis=0) / rest
        factor = np.linalg.cholesky((np.eye(df) - held.T @ held) / rest - np.outer(centre, centre))
        apart = linalg.solve_triangular(factor, (np.vstack([origin, held]) - centre).T, lower=True)
        squares = (apart**2).sum(axis=0)
        beyond += np.sum(squares[1:] >= squares[0])
        of_origin, of_draws = of_origin + squares[0] * len(held), of_draws + squares[1:].sum()
    return Test(df * of_origin / of_draws, beyond, of_draws / (count * df))


def joint_test(draws: np.ndarray) -> Test:
    """Test some columns of draws, whose rows are in the order of the chains."""
    count, df = draws.shape
    unknown = Test(np.nan, np.nan, np.inf)
    if count < 2 * max(df, _STRETCHES) or not np.ptp(draws, axis=0).all():
        return unknown
    try:
        return _alone(draws[:, 0]) if df == 1 else _together(draws)
    except np.linalg.LinAlgError:  # a chain that seldom moved
        return unknown


def anova(fitted: Fitted) -> pd.DataFrame:
    """Return the table of `Regression.anova`."""
    design = fitted.design
    draws, columns = fitted.draws.reshape(-1, len(design.terms)), design.coding.fitted.columns
    labels, rows, noisy = [], [], []
    for term, own in design.coding.by_term.items():
        places = columns.get_indexer(own)
        label = "Intercept" if term == "1" else ":".join(map(design.syntax.label, term.factors))
        plain = len(own) == 1 and "[" not in own[0]  # then it has the name that `summary` gives
        labels.append(design.terms[places[0]] if plain else label)
        test = joint_test(draws[:, places])
        # Counting 0 itself among the draws keeps the p-value above 0.
        rows.append((len(own), test.statistic, np.minimum((test.beyond + 1) / (len(draws) + 1), 1)))
        noisy += labels[-1:] * bool(test.inflation > _MOST_INFLATION)
    if noisy:
        warn(
            f"There are too few draws to test the {arrays.listing(noisy, 'term')} well: the "
            "statistic is noisy and the test weak, or both are NaN. Fit again with at least ten "
            "effective draws for each degree of freedom.",
            SamplingWarning,
        )
    index = pd.Index(labels, name=names.TERM)
    return pd.DataFrame(rows, index, ["df", "statistic", "p_value"])
