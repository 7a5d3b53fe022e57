"""Ask whether rows that lie far from a line are ordinary once y is logged.

The adaptive screen does not know where 0 is, so among few rows it cannot tell the long tail of an
amount from errors. An amount's own 0 can.
"""

import numpy as np
from scipy import special

from pymc_rbetel.estimation.least_squares import least_squares

_ZERO = 0.5  # of the least positive value: it is added to a column that has zeros
_FOR_A_LOG = 2.0  # nats by which a regressor's log must fit better than the regressor
_CHANCE = 0.1  # that any of n normal residuals lies further out than an ordinary row may
_FOR_A_SIZE = 1.5  # nats that errors pay for a size of their own, as if it were one of four or five
_ROUNDS = 10  # of taking rows back; two or three nearly always do
_MOST_ROWS = 5000  # among more the mixture learns a long tail itself, and the fits here are slow
_TINY = 1e-300


def _logged(x: np.ndarray) -> np.ndarray:
    return np.log(x if x.min() > 0 else x + _ZERO * x[x > 0].min())


def _residuals(y: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return every row's residual from least squares on some ``rows``."""
    values = np.column_stack([y, columns])
    values -= values[rows].mean(axis=0)
    return values[:, 0] - values[:, 1:] @ least_squares(values[rows, 1:], values[rows, 0])


def _normal(residuals: np.ndarray) -> float:
    """Return a normal's log likelihood at its best scale, without the constant."""
    return -len(residuals) / 2 * (np.log(np.mean(residuals**2) + _TINY) + 1)


def _lognormal(z: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> float:
    """Return the same for some ``rows`` of y, whose logs are ``z``."""
    return _normal(_residuals(z, columns, rows)[rows]) - z[rows].sum()


def _as_errors(residuals: np.ndarray, doubted: np.ndarray) -> float:
    """Return the same for errors that are scattered or in a cluster, and for their places."""
    far, count, share = residuals[doubted], doubted.sum(), doubted.mean()
    sd = max(far.std(), residuals[~doubted].std(), _TINY)
    for_its_centre = np.log1p(np.abs(far).mean() * np.sqrt(count) / sd)
    cluster = -count * (np.log(sd) + (far.std() / sd) ** 2 / 2) - for_its_centre
    places = count * np.log(share) + (len(doubted) - count) * np.log1p(-share)
    return float(max(_normal(far), cluster) + places - _FOR_A_SIZE)


def _with_logs(z: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Log each regressor that then fits ``z`` better in some ``rows``."""
    best = _lognormal(z, columns, rows)
    for j, x in enumerate(columns.T):
        if x.min() >= 0 and np.any((x > x.min()) & (x < x.max())):
            other = columns.copy()
            other[:, j] = _logged(x)
            if (merit := _lognormal(z, other, rows)) > best + _FOR_A_LOG:
                columns, best = other, merit
    return columns


def _within_reach(z: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Tell which rows a normal fit to some ``rows`` of ``z`` could have given."""
    residuals, spare = _residuals(z, columns, rows), max(rows.sum() - columns.shape[1], 1)
    scale = np.sqrt(residuals[rows] @ residuals[rows] / spare)
    return np.abs(residuals) < -special.stdtrit(spare, _CHANCE / len(z)) * scale


def ordinary_in_logs(y: np.ndarray, columns: np.ndarray, doubted: np.ndarray) -> np.ndarray:
    """Tell which rows a lognormal y explains.

    None do, unless it fits the ``doubted`` ones among them better than errors would, beside a
    normal or a lognormal bulk.
    """
    none = np.zeros(len(doubted), bool)
    if len(y) > _MOST_ROWS or y.min() < 0 or not y.any() or doubted.all() or not doubted.any():
        return none
    z, rows = _logged(y), ~doubted
    logs = _with_logs(z, columns, ~none)
    for _ in range(_ROUNDS):  # a trimmed tail makes the scale too small, so it grows back
        if not ((ordinary := _within_reach(z, logs, rows)) & ~rows).any():
            break
        rows = rows | ordinary
    if not (rows & doubted).any():
        return none
    raw = _residuals(y, columns, ~doubted)
    bulk = max(_normal(raw[~doubted]), _lognormal(z, logs, ~doubted))
    return ordinary & (_lognormal(z, logs, rows) > bulk + _as_errors(raw[rows], doubted[rows]))
