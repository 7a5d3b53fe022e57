"""One term, solved at a chain's current point, which the moves on s and on θ share."""

import numpy as np

from pymc_rbetel.kernels.moves.target import SolverTarget
from pymc_rbetel.kernels.solver import solved
from pymc_rbetel.kernels.solver.entries import conform, require_fit, value_and_gradient
from pymc_rbetel.kernels.solver.failure import report
from pymc_rbetel.kernels.solver.loading import NO_RESIDUALS
from pymc_rbetel.kernels.solver.newton import COLD, REUSE
from pymc_rbetel.kernels.solver.solved import ceiling
from pymc_rbetel.kernels.solver.sums import Form
from pymc_rbetel.kernels.solver.workspace import LOG_RATIO, allocate

_RENEWALS = 64  # states between two new Hessians, which makes their cost slight


class Site:
    """Two buffers: one holds the current state, and the other a proposal for g.

    With ``steady_rank``, g is known not to lose rank as θ moves, and solves may reuse a Hessian.
    """

    def __init__(self, shape: tuple[int, ...], form: Form, steady_rank: bool = False) -> None:
        self.form, self.shape, (n, d) = form, shape, shape
        self._proposed = self._current = np.empty((0, d)), NO_RESIDUALS
        require_fit(False, np.broadcast_to(0.0, shape), (), form.index, form.settings)
        self.ceiling = ceiling(form.tau)
        self._accepted, self._renewal = (
            0,
            2,
        )  # a count of states, and the one to renew the factor at
        self._start = REUSE if steady_rank else COLD
        self._buffers = [allocate(n, d, form.index, form.settings) for _ in range(2)]

    @property
    def log_ratio(self) -> float:
        """The current log R."""
        return self._buffers[0][LOG_RATIO]

    def propose(
        self,
        g: np.ndarray,
        s: np.ndarray,
        same_rows: bool = True,
        residuals: np.ndarray = NO_RESIDUALS,
    ) -> float:
        """Return log R for another g. ``same_rows`` tells that s is the current one.

        Any ``residuals`` multiply the rows of ``g``, which spares the caller their product.
        """
        if g.shape != self.shape or not {len(s), len(residuals)} <= {0, len(g)}:
            raise ValueError("g and s differ in length, or g changed its shape during a fit.")
        if len(residuals) and (self.form.summed or self.form.width):
            with np.errstate(all="ignore"):
                g, residuals = g * residuals[:, None], NO_RESIDUALS
        g, s = conform(g, s)
        self._proposed = g, residuals
        current, spare = self._buffers
        start = self._start if same_rows else COLD
        if start == REUSE and self._accepted == self._renewal:
            start = solved.RENEW
        log_ratio = solved.solve_into(spare, current, g, residuals, s, self.form.index, start)
        if log_ratio == -np.inf:
            report(spare)
        return log_ratio

    def accept(self) -> None:
        """Make the last proposal the current state."""
        if self._accepted == self._renewal:
            self._renewal += 1 + min(self._accepted // 2, _RENEWALS)
        self._accepted += 1
        self._buffers.reverse()
        self._current = self._proposed

    def target(self) -> SolverTarget:
        """Return the current state, for the moves on s to change."""
        g, residuals = self._current
        if not (g.flags.f_contiguous and g.flags.writeable):
            self._current = (g := np.array(g, order="F")), residuals
        return SolverTarget(self._buffers[0], g.T, residuals, self.form.index, self.form.codes)

    def effects(self, s: np.ndarray) -> np.ndarray:
        """Guess the change in log R from keeping each row, within ±12."""
        if self.form.summed:
            return _effects_in_sums(self._current[0], s, self.form)
        effects, counts = np.empty(len(s)), self.form.counts
        solved.write_effects(self._buffers[0], *self._current, self.form.index, effects)
        return np.clip(counts * effects, -12, 12) if len(counts) else effects


def _effects_in_sums(g: np.ndarray, s: np.ndarray, form: Form) -> np.ndarray:
    """Take gᵢ times the gradient at its sums, and the second-order cost of a far row."""
    kept = np.where(s[:, None], g, 0)
    settings = np.r_[0, form.settings[1:]]
    with np.errstate(all="ignore"):
        gradient = value_and_gradient(form.sum(kept), settings=settings)[1]
        scatter = form.scatter(kept)
        units = np.abs(scatter).max(axis=0) + 1e-300
        rows, scatter = np.nan_to_num(g / units), scatter / units
        distance = np.einsum(
            "ij,ij->i", rows @ np.linalg.pinv(scatter.T @ scatter, hermitian=True), rows
        )
        effects = np.einsum("ij,ij->i", g, form.to_rows(gradient)) + (s - 0.5) * distance
        effects = np.where(distance < 0.1, effects, np.minimum(-np.log1p(distance), 0))
    return np.clip(np.nan_to_num(effects, nan=-12), -12, 12)
