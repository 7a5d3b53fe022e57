"""Warn where a fitted quantile rests on a pile of equal responses."""

import numpy as np

from pymc_rbetel.exceptions import DataWarning, warn
from pymc_rbetel.inputs.ties import LARGE_JUMP, TIES_REMEDY
from pymc_rbetel.regression.design import Rows
from pymc_rbetel.screening.gaps import spread

_ON_THE_FIT = 1e-7  # of the response's spread: the linear program's own tolerance


def check(rows: Rows, coef: np.ndarray, q: float, response: str) -> None:
    """Measure how far the conditions jump as the fit crosses the rows that lie on it."""
    y = rows.y - rows.offset
    tied = np.abs(y - rows.X @ coef) <= _ON_THE_FIT * (spread(y) or np.ptp(y))
    if tied.sum() <= len(coef) + 1:  # any fit passes through a row for each coefficient
        return
    basis = np.linalg.qr(rows.X * rows.weights[:, None])[0][tied]
    jumps = basis @ basis.sum(axis=0) / (np.linalg.norm(basis, axis=1) + 1e-300)
    # A few rows of a rare category jump far too, and would without any ties.
    if np.count_nonzero(jumps > LARGE_JUMP * np.sqrt(q * (1 - q))) > len(coef) + 1:
        warn(
            f"The response {response!r} has ties: {tied.sum()} of {len(y)} rows lie exactly on the "
            f"{q:g} quantile. {TIES_REMEDY}",
            DataWarning,
        )
