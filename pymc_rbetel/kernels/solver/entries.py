"""Whole solves on a moment matrix, for callers in Python and in other compiled code."""

from typing import Any

import numpy as np
from numba import types

from pymc_rbetel.kernels.compiling.jit import (
    ANY_MASK,
    ANY_MATRIX,
    ANY_VECTOR,
    INDEX,
    VECTOR,
    linked,
)
from pymc_rbetel.kernels.solver import derivatives
from pymc_rbetel.kernels.solver.failure import report, warn_failure
from pymc_rbetel.kernels.solver.loading import ALL_ROWS, NO_RESIDUALS, load
from pymc_rbetel.kernels.solver.newton import COLD, CONVERGED, FAILED, MAX_PASSES, THOROUGH, solve
from pymc_rbetel.kernels.solver.passes import weigh_chunk
from pymc_rbetel.kernels.solver.solved import solve_into
from pymc_rbetel.kernels.solver.workspace import (
    LOG_RATIO,
    NO_GROUPS,
    PLAIN,
    allocate,
    view,
)

WEIGHTS, GRADIENT = range(2)
_NOTHING = np.empty(0)
LENGTH_MISMATCH = (
    "g and s, or g and groups, differ in length. Give them one entry for each row of g; after "
    "pm.set_data, update the coords, log_odds and groups too."
)


@linked(
    types.Tuple([types.int64, types.float64]),
    *(ANY_MATRIX, ANY_MASK, INDEX, ANY_VECTOR, types.int64, VECTOR, VECTOR, types.int64),
    needs=[allocate, load, solve, weigh_chunk],
)
def solve_matrix(
    g: np.ndarray,
    s: np.ndarray,
    index: np.ndarray,
    settings: np.ndarray,
    wanted: int,
    tilt: np.ndarray,
    out: np.ndarray,
    max_passes: int,
) -> tuple[int, float]:
    """Return the status and log R. Fill ``tilt``, and ``out`` with what is ``wanted``."""
    buffer = allocate(g.shape[0], g.shape[1], index, settings)
    load(buffer, g, settings[:0], s, index)
    work = view(buffer)
    status = solve(work, THOROUGH if wanted == GRADIENT else COLD, max_passes)
    if status != CONVERGED:
        for k in range(out.size):
            out[k] = 0.0
    elif wanted == WEIGHTS:
        derivatives.write_weights(work, index, out)
    else:
        derivatives.write_gradient(work, s, index, out)
    derivatives.write_tilt(work, index, len(g), tilt)
    return status, buffer[LOG_RATIO]  # this last use keeps the buffer alive until here


def require_fit(masked: bool, g: Any, s: Any = (), index: Any = (), settings: Any = (0,)) -> None:
    """Refuse inputs that would make the solver read beyond an array. Numba compiles this too."""
    n, d = g.shape
    by_level = len(index) > 0 and index[0] < 0
    if len(s) != (n if masked else 0) or len(index) not in (
        0,
        4 * n + 5 if by_level else 2 * n + 2,
    ):
        raise ValueError(LENGTH_MISMATCH)
    own = levels = 0
    if by_level:
        own, levels = -index[0], index[2 * n + 1]
    if own > d or (by_level and len(settings) > 0 and settings[0] != 0):
        raise ValueError("Conditions by level need their own columns in g, and take no lags.")
    d -= own
    if len(settings) not in (1, 3 + d + d * d + levels * own * (1 + d + own)):
        raise ValueError("The regulariser has the wrong size. Give it a row for each condition.")


def conform(g: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert by value, as a caller that trusts its inputs may pass any type or layout."""
    if s.dtype != np.int8:
        s = np.where((s == 0) | (s == 1), s, 2).astype(np.int8)
    return g if g.dtype == np.float64 and g.flags.aligned else g.astype(np.float64), s


def value(
    g: np.ndarray,
    s: np.ndarray = ALL_ROWS,
    index: np.ndarray = NO_GROUPS,
    settings: np.ndarray = PLAIN,
) -> float:
    """Return log R."""
    buffer = allocate(*g.shape, index, settings)
    g, s = conform(g, s)
    log_ratio = solve_into(buffer, buffer, g, NO_RESIDUALS, s, index, COLD)
    if log_ratio == -np.inf:
        report(buffer)
    return log_ratio


def value_and_gradient(
    g: np.ndarray,
    s: np.ndarray = ALL_ROWS,
    index: np.ndarray = NO_GROUPS,
    settings: np.ndarray = PLAIN,
) -> tuple[np.ndarray, np.ndarray]:
    """Return log R and its gradient in g, which is 0 where log R is -inf."""
    gradient = np.empty(g.size)
    status, log_ratio = solve_matrix(
        *conform(g, s), index, settings, GRADIENT, _NOTHING, gradient, MAX_PASSES
    )
    if status == FAILED:
        warn_failure()
    return np.asarray(log_ratio), gradient.reshape(g.shape[::-1]).T
