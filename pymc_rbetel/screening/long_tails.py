"""Warn when rows that are doubted for a regressor may only lie in its long tail."""

import numpy as np

from pymc_rbetel.exceptions import ScreenWarning, warn
from pymc_rbetel.inputs import vocabulary
from pymc_rbetel.screening.gaps import beyond_gap

_REACH = 5.0  # times the largest value that is kept; a slip of units or digits goes further
_SKEW = 1.5  # the upper tail's length over the lower one's; a lognormal with σ = 0.25 has this
_TAIL = 0.05  # the share beyond each tail's end: far enough out to show skew, yet no single row


def in_long_tail(x: np.ndarray, doubted: np.ndarray) -> int:
    """Count the ``doubted`` rows that are remote in ``x``, if most are ordinary in logs."""
    if x.min() < 0:
        return 0
    apart = beyond_gap(x)
    if not (remote := doubted & apart & (x > np.median(x))).any():
        return 0
    low, middle, high = np.quantile(x[~apart], [_TAIL, 0.5, 1 - _TAIL])
    if high - middle < _SKEW * (middle - low):
        return 0
    ordinary = x < _REACH * x[~doubted].max(initial=0)
    ordinary[x > 0] &= ~beyond_gap(np.log(x[x > 0]))
    return int(remote.sum()) if ordinary[remote].mean() > 0.5 else 0


def warn_of_long_tails(columns: np.ndarray, doubted: np.ndarray) -> None:
    """Look at each regressor, given the rows that are ``doubted`` for a remote one."""
    for x in columns.T if doubted.any() else ():
        if count := in_long_tail(x, doubted):
            words = vocabulary.current()
            warn(
                f"The screen doubts {count} row(s) for a remote regressor, "
                f"{words.regressor(x.max())}. It has a long tail, so these values may be real, and "
                "the fit without them can differ by many standard errors. If so, take its "
                f"logarithm, or to keep all rows {words.keep_all}.",
                ScreenWarning,
            )
            return
