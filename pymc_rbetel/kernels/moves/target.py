"""What a move on s is judged against: every factor that depends on s but its prior."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from pymc_rbetel.kernels.jit import kernel
from pymc_rbetel.kernels.solver import derivatives
from pymc_rbetel.kernels.solver.failure import report_failure
from pymc_rbetel.kernels.solver.newton import CONVERGED, FAILED, MAX_PASSES, solve
from pymc_rbetel.kernels.solver.workspace import TILT, Workspace, allocate, fill, flip_rows

_LOG_RATIO, _DUAL, _COUNT = range(3)


class SolverTarget(NamedTuple):
    """The fast path: one plain ETEL term, whose g (stored transposed) does not depend on s."""

    work: Workspace
    g_by_column: np.ndarray
    state: np.ndarray
    tilt: np.ndarray


class FunctionTarget:
    """The general path: any log density of s."""

    def __init__(self, log_density: Callable[[np.ndarray], float], s: np.ndarray) -> None:
        self.log_density = log_density
        self.current = log_density(s)


@kernel
def new_workspace(n: int, d: int) -> Workspace:
    """Reserve memory for a chain. Its tilt, the warm start, begins at 0."""
    return allocate(n, d)


@kernel
def _fill(target: SolverTarget, s: np.ndarray) -> None:
    target.state[_COUNT] = fill(target.work, target.g_by_column.T, s)


@kernel
def _try_solver(target: SolverTarget, s: np.ndarray, rows: np.ndarray, hurdle: float) -> bool:
    work, state, g = target.work, target.state, target.g_by_column.T
    if state[_LOG_RATIO] + hurdle > 1e-6:  # R is at most 1
        return False
    flip_rows(work, g, s, rows)
    count = int(state[_COUNT])
    for i in rows:
        count += 2 * s[i] - 1
    for j in range(target.tilt.size):
        target.tilt[j] = work.vectors[TILT, j]
    if rows.size:
        derivatives.predict_tilt(work, g, s, rows)
    status, log_ratio, total = solve(work, count, np.bool_(True), np.int64(MAX_PASSES))
    if status == CONVERGED and log_ratio - state[_LOG_RATIO] > hurdle:
        state[_LOG_RATIO], state[_DUAL], state[_COUNT] = log_ratio, total, count
        return True
    if status == FAILED:
        report_failure()
    flip_rows(work, g, s, rows)
    for j in range(target.tilt.size):
        work.vectors[TILT, j] = target.tilt[j]
    return False


def solver_target(work: Workspace, g_by_column: np.ndarray, s: np.ndarray) -> SolverTarget | None:
    """Solve at the current state. Return None if it is infeasible."""
    target = SolverTarget(work, g_by_column, np.zeros(3), np.empty(len(g_by_column)))
    _fill(target, s)
    return target if _try_solver(target, s, np.empty(0, np.int64), -np.inf) else None


@kernel
def current_effects(target: SolverTarget) -> np.ndarray:
    """Return each row's effect on log R. Call it before any flip has been tried."""
    g, state = target.g_by_column.T, target.state
    effects = np.empty(len(g))
    derivatives.write_effects(target.work, g, int(state[_COUNT]), state[_DUAL], effects)
    return effects


def try_flips(target: Any, s: np.ndarray, rows: np.ndarray, hurdle: float) -> bool:
    """Flip ``rows`` of ``s`` if that raises the target's log density by more than ``hurdle``."""
    if isinstance(target, SolverTarget):
        return _try_solver(target, s, rows, hurdle)
    s[rows] ^= 1
    proposed = target.log_density(s)
    if np.isfinite(proposed) and proposed - target.current > hurdle:
        target.current = proposed
        return True
    s[rows] ^= 1
    return False


@overload(try_flips, inline="always", strict=False)
def _try_flips_compiled(target: Any, s: Any, rows: Any, hurdle: Any) -> Any:
    if isinstance(target, types.BaseNamedTuple):
        return lambda target, s, rows, hurdle: _try_solver(target, s, rows, hurdle)
    return None
