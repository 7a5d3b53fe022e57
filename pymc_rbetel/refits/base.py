"""What the line and the table need of a model."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

UNCONVERGED = "it does not converge"
NOT_FINITE = "g is not finite there"


class NoEstimate(ValueError):
    """Some rows have no ordinary estimate. The message is a clause that can follow "as"."""


class Solution(NamedTuple):
    """The ordinary estimate on some rows.

    ``pulls(j)`` has, for each row, about how much higher entry j is with it than without it.
    """

    values: np.ndarray  # NaN where these rows do not determine an entry
    slack: np.ndarray  # how far each may lie from the exact solution
    pulls: Callable[[int], np.ndarray]
    state: Any = None  # from which its estimator can begin another fit


class Estimator(Protocol):
    """A way to fit any subset of the rows, with no prior."""

    def __call__(self, kept: np.ndarray, near: Solution | None = None) -> Solution:
        """Fit the ``kept`` rows, or raise `NoEstimate`."""


class Subject(NamedTuple):
    """A fitted model, as far as refits go."""

    estimator: Estimator
    variables: list[str]  # whose entries, one after another, the estimator gives
    kept: np.ndarray  # by the posterior
    every: np.ndarray  # the rows that could be
    labels: Callable[[np.ndarray], Sequence[Any]]  # of some rows
    signed: np.ndarray | bool = True  # whether each entry can have either sign


class Posterior(NamedTuple):
    """The entries' names, means and sds."""

    names: list[str]
    mean: np.ndarray
    sd: np.ndarray

    @classmethod
    def of(cls, names: Sequence[str], draws: np.ndarray) -> "Posterior":
        """Summarise draws whose last axis holds the entries."""
        draws = draws.reshape(-1, len(names))
        sd = draws.std(axis=0, ddof=1, dtype=float) if len(draws) > 1 else np.nan * draws[0]
        return cls(list(names), draws.mean(axis=0, dtype=float), sd)

    def distances(self, values: np.ndarray) -> np.ndarray:
        """Return how many sds some values lie from the means. Chains at rest give NaN."""
        return np.abs(values - self.mean) / np.where(self.sd > 0, self.sd, np.nan)
