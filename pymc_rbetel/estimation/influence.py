"""How far each set moves an estimate, for any conditions.

A *set* is what the likelihood takes for one observation: a row, a trial, a group or a window.
Set i moves the estimate by −J⁺ gᵢ. Without it the estimate takes one step back,
δ = (I − J⁺Jᵢ)⁻¹ J⁺ gᵢ, and gᵢ becomes gᵢ + Jᵢ δ.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation.jackknife import FITTED_EXACTLY
from pymc_rbetel.kernels.solver.sums import Form

_STEP = 0.05  # standard errors: wide enough for a rough special function, short for a curve
_STEP_OVER_JUMPS = 2.0  # it must cross many to see their trend
_SLIGHT = 0.1  # a leverage up to which one number stands for a set's matrix, within 1%


class LeftOut(NamedTuple):
    """What happens without each of a term's sets. Every array has a row for each."""

    steps: np.ndarray  # of the estimate, along the axes
    g: np.ndarray  # the set's whitened conditions after that step
    leverage: np.ndarray  # tr(J⁺Jᵢ); over all terms they add up to the number of axes
    exact: bool  # whether some set alone decides a direction, along which it gets no step


class Influence:
    """The conditions of some terms as linear functions of θ, near ``x``.

    ``rows`` gives each term's g, with 0 in the rows that are not kept, and ``mixes`` whiten them.
    The columns of ``axes`` span what they determine, and are about one standard error long.
    """

    def __init__(
        self,
        rows: Callable[[np.ndarray], list[np.ndarray]],
        x: np.ndarray,
        axes: np.ndarray,
        mixes: Sequence[np.ndarray],
        jumps: bool = False,
    ) -> None:
        self.rows, self.x, self.axes, self.mixes, self.jumps = rows, x, axes, mixes, jumps
        self._ends = np.cumsum([len(mix) for mix in mixes])
        self.jacobian = np.zeros((self._ends[-1], axes.shape[1]))  # of the whitened Σ gᵢ
        for k, axis in enumerate(axes.T):
            parts = zip(self.change(axis), mixes, strict=True)
            self.jacobian[:, k] = np.hstack([own.sum(axis=0) @ mix for own, mix in parts])
        self.inverses = self.by_term(np.linalg.pinv(self.jacobian))

    def by_term(self, values: np.ndarray) -> list[np.ndarray]:
        """Split an array whose last axis runs over all the conditions."""
        return np.split(values, self._ends[:-1], axis=-1)

    def gain(self, term: int) -> np.ndarray:
        """Return J⁺ in the units of g and θ, with a row for each of a term's conditions."""
        return self.mixes[term] @ self.inverses[term].T @ self.axes.T

    def to_root(self) -> np.ndarray:
        """Return Newton's step from ``x``, which is 0 at an estimate."""
        return -np.sum([g.sum(axis=0) @ self.gain(k) for k, g in enumerate(self.rows(self.x))], 0)

    def change(self, axis: np.ndarray) -> list[np.ndarray]:
        """Return the derivatives of each term's rows along ``axis``, or 0 where there are none."""
        step = _STEP_OVER_JUMPS if self.jumps else _STEP
        after, before = (self.rows(self.x + side * step * axis) for side in (1, -1))
        changes = [(a - b) / (2 * step) for a, b in zip(after, before, strict=True)]
        return [c if np.isfinite(c.sum()) else np.where(np.isfinite(c), c, 0) for c in changes]

    def sets(self, term: int, rows: np.ndarray, form: Form) -> np.ndarray:
        """Whiten a term's rows and sum them by ``form``. With counts each set is one trial."""
        sums = form.sum(rows @ self.mixes[term])
        return sums / form.counts[:, None] if len(form.counts) else sums

    def left_out(self, term: int, g: np.ndarray, form: Form, most: int | None = None) -> LeftOut:
        """Leave out each of the `sets` ``g`` in turn.

        Sets of high leverage are solved for as matrices, ``most`` of them if that is given. The
        others take the trace for the matrix, which is exact for one residual times data.
        """
        inverse = self.inverses[term]
        steps, rank = g @ inverse.T, len(inverse)
        leverage, size = np.zeros(len(g)), np.zeros(len(g))
        if self.jumps:  # a single row has no derivative
            return LeftOut(steps, g, leverage, False)
        change = np.zeros_like(g)
        for k, axis in enumerate(self.axes.T):
            own = self.sets(term, self.change(axis)[term], form)
            leverage += own @ inverse[k]
            size += np.einsum("ij,ij->i", own, own)
            change += own * steps[:, k, None]
        large = np.flatnonzero(np.sqrt(size) * np.linalg.norm(inverse, 2) > _SLIGHT)
        large = large[np.argsort(-np.abs(leverage[large]))[:most]]
        first = steps[large]
        for part in (steps, change):
            part *= _inverted(1 - leverage)[:, None]
        if not len(large):
            return LeftOut(steps, g + change, leverage, False)
        own = np.stack([self.sets(term, self.change(a)[term], form)[large] for a in self.axes.T], 2)
        left, values, right = np.linalg.svd(np.eye(rank) - inverse @ own)
        along = np.einsum("mkj,mk->mj", left, first) * _inverted(values)
        steps[large] = np.einsum("mjk,mj->mk", right, along)
        change[large] = np.einsum("mdk,mk->md", own, steps[large])
        return LeftOut(steps, g + change, leverage, bool(values.min() <= FITTED_EXACTLY))


def _inverted(values: np.ndarray) -> np.ndarray:
    return (values > FITTED_EXACTLY) / np.maximum(values, FITTED_EXACTLY)
