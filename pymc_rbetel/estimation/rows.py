"""The numbers that an estimate takes, and those that it gives.

How rows are summed by groups or windows is a `Form`, as the solver has it.
"""

from typing import NamedTuple

import numpy as np

from pymc_rbetel.kernels.solver.sums import Form, count_index, group_index
from pymc_rbetel.kernels.solver.workspace import NO_GROUPS


class Rows(NamedTuple):
    """The numbers of a model. Without instruments Z is X."""

    y: np.ndarray
    X: np.ndarray
    Z: np.ndarray
    weights: np.ndarray
    offset: np.ndarray

    def where(self, chosen: np.ndarray) -> "Rows":
        """Return some of the rows."""
        return Rows(*(part[chosen] for part in self))


class Fit(NamedTuple):
    """An estimate. The conditions are ``errors`` times the weights times Z."""

    coef: np.ndarray
    errors: np.ndarray
    slopes: np.ndarray  # how fast each error falls as its linear predictor rises


def counted(counts: np.ndarray) -> Form:
    """Return the form for rows that total ``counts`` trials, or the plain one if that is empty."""
    return Form(count_index(counts)) if len(counts) else Form()


def summed_by(codes: np.ndarray | None, lags: int, counts: np.ndarray | None = None) -> Form:
    """Return the form for groups that are numbered from 0, for windows, for counts or for none."""
    if counts is not None:
        return counted(counts)
    return Form(NO_GROUPS if codes is None else group_index(codes), np.array([float(lags)]))
