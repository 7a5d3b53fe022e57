"""What a move on s is judged against: every factor that depends on s but its prior."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_rbetel.kernels.compiling.jit import compiled_as
from pymc_rbetel.kernels.solver.failure import report
from pymc_rbetel.kernels.solver.solved import try_rows


class SolverTarget(NamedTuple):
    """The fast path: one solved term, whose g does not depend on s."""

    buffer: np.ndarray
    g_by_column: np.ndarray
    residuals: np.ndarray
    groups: np.ndarray  # the index
    codes: np.ndarray


class FunctionTarget:
    """The general path: any log density of s."""

    def __init__(self, log_density: Callable[[np.ndarray], float], s: np.ndarray) -> None:
        self.log_density = log_density
        self.current = log_density(s)


def _try_in_solver(target: SolverTarget, s: np.ndarray, rows: np.ndarray, hurdle: float) -> bool:
    return try_rows(
        target.buffer,
        target.g_by_column.T,
        target.residuals,
        s,
        target.groups,
        target.codes,
        rows,
        hurdle,
    )


@compiled_as(_try_in_solver)
def try_flips(target: Any, s: np.ndarray, rows: np.ndarray, hurdle: float) -> bool:
    """Flip ``rows`` of ``s`` if that raises the target's log density by more than ``hurdle``."""
    if isinstance(target, SolverTarget):
        flipped = _try_in_solver(target, s, rows, hurdle)
        if not flipped:
            report(target.buffer)
        return flipped
    s[rows] ^= 1
    proposed = target.log_density(s)
    if np.isfinite(proposed) and proposed - target.current > hurdle:
        target.current = proposed
        return True
    s[rows] ^= 1
    return False
