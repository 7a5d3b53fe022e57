"""Why a screen doubts a row."""

from typing import NamedTuple

import numpy as np

RESIDUAL, CODE, REGRESSOR = range(3)
WORDS = (
    "a residual beyond the bulk",
    "a repeated value far from the rest of y",
    "a gross error in a regressor",
)


class Screened(NamedTuple):
    """Each row's log odds, and what speaks against it if they are low."""

    log_odds: np.ndarray
    reasons: np.ndarray


def of_rows(coded: np.ndarray | bool, misplaced: np.ndarray) -> np.ndarray:
    """Return each row's reason. A wrong regressor comes first, as it spoils the residual too."""
    return np.where(misplaced, REGRESSOR, np.where(coded, CODE, RESIDUAL)).astype(np.int8)
