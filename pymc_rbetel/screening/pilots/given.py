"""Residuals from predictions that were made elsewhere."""

import numpy as np

from pymc_rbetel.screening.gaps import beyond_gap
from pymc_rbetel.screening.pilots.base import Pilot

_IGNORED = 10  # times nearer the centre than its prediction: a slip of one digit does that


def wrap(y: np.ndarray, fitted: np.ndarray, usable: np.ndarray) -> Pilot:
    """Wrap the predictions. A remote one that y ignores shows a wrong regressor."""
    exact, centre = y == fitted, np.median(fitted)
    misplaced = beyond_gap(fitted) & (_IGNORED * np.abs(y - centre) < np.abs(fitted - centre))
    return Pilot(fitted, np.ones(len(y)), usable & ~exact & ~misplaced, exact, misplaced, 1)
