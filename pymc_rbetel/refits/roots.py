"""Follow the root of some conditions as the rows' weights change, and prove that it is one."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation.conditions import whitener
from pymc_rbetel.estimation.influence import Influence
from pymc_rbetel.kernels.solver.sums import Form
from pymc_rbetel.refits.base import UNCONVERGED, NoEstimate

Weights = list[np.ndarray]  # of each term's rows

_MOST_STEPS = 30  # of Newton's, which takes about four; reweighting slows it down
_PATIENCE = 3  # steps that may fail to shorten
_SETTLED = 1e-3  # standard errors in a last step, which leaves far less
_ON_THE_WAY = 2.0  # the same at a stage, whose root is only the start of the next
_LOST = 1e-7  # of the steepest slope along axes of one standard error: only rounding
_STAIRS = np.geomspace(0.5, 0.02, 50)  # steps over jumps, in standard errors; they add up to 7
_MOST_STAGES, _LEAST_STAGE = 60, 0.05  # in which rows gain their weight, and one's rise in its log


class Root(NamedTuple):
    """An estimate, with the directions that the rows determine and those that they leave free."""

    x: np.ndarray
    axes: np.ndarray  # of one standard error
    free: np.ndarray
    slack: float = np.inf  # standard errors by which it may miss
    influence: Influence | None = None


class Follower(NamedTuple):
    """Some terms' g as a function of a vector. With more conditions it iterates efficient GMM."""

    moments: Callable[[np.ndarray], list[np.ndarray]]
    forms: Sequence[Form]
    jumps: bool

    def rows(self, weights: Weights, x: np.ndarray) -> list[np.ndarray]:
        """Return each term's weighted g. Rows of weight 0 may hold anything."""
        parts = zip(self.moments(x), weights, strict=True)
        return [
            g if (w == 1).all() else np.where(w[:, None] > 0, g * w[:, None], 0) for g, w in parts
        ]

    def _totals(self, rows: list[np.ndarray], mixes: Sequence[np.ndarray]) -> np.ndarray:
        return np.hstack([g.sum(axis=0) @ mix for g, mix in zip(rows, mixes, strict=True)])

    def _on_stairs(
        self, weights: Weights, root: Root, left: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Close in on where the sums change sign. Return that point, and their least size near it.

        A wide stair can be low and yet far from there, so the steps' lengths ignore its height.
        """
        assert root.influence is not None
        x, sizes = root.x, []
        for length in _STAIRS:
            step = self._totals(self.rows(weights, x), root.influence.mixes) @ left
            sizes.append(float(np.linalg.norm(step)))
            x = x - root.axes @ step * length / (sizes[-1] or 1)
        return x, min(sizes[len(sizes) // 2 :])

    def newton(
        self, weights: Weights, root: Root, may_lose: bool = True, within: float = _SETTLED
    ) -> Root:
        """Step until the steps vanish, or raise `NoEstimate`.

        Scores also fade far from any root. So a direction may be lost only if the conditions then
        hold, as they do without the rows of a category, and never without ``may_lose``.
        """
        (x, axes, free, *_), sizes = root, list[float]()
        for _ in range(_MOST_STEPS):
            now = self.rows(weights, x)
            if not (axes.size and all(np.isfinite(g).all() for g in (*now, axes))):
                break
            mixes = [whitener(form.scatter(g)) for g, form in zip(now, self.forms, strict=True)]
            total = self._totals(now, mixes)
            del now
            influence = Influence(partial(self.rows, weights), x, axes, mixes, self.jumps)
            left, values, right = np.linalg.svd(influence.jacobian, full_matrices=False)
            turned, seen = axes @ right.T, values > _LOST * values[0]
            if not (may_lose or seen.all()):
                break
            axes, free = turned[:, seen] / values[seen], np.hstack([free, turned[:, ~seen]])
            step, lost = total @ left[:, seen], free.shape[1] > root.free.shape[1]
            x, size, slack = x - axes @ step, float(np.linalg.norm(step)), within
            if self.jumps:
                x, size = self._on_stairs(weights, Root(x, axes, free, 0, influence), left[:, seen])
                # A staircase has no root. At its best point, a row for each axis is on the edge.
                slack = 2 * len(step) / np.sqrt(min(map(np.count_nonzero, weights)) or 1)
            if size < slack and seen.all() and (not lost or np.linalg.norm(total) < 2 * slack):
                return Root(
                    x, axes, free, slack / 2 + _STAIRS[-1] if self.jumps else slack, influence
                )
            sizes.append(size)
            if len(sizes) - np.argmin(sizes) > _PATIENCE:
                break
        raise NoEstimate(UNCONVERGED)

    def widen(self, fewer: Weights, more: Weights, root: Root) -> Root:
        """Go from the ``root`` of some rows to that of more, which gain their weight by stages.

        Wild rows can put the estimate any distance away, and a search for it ends at false roots.
        """
        assert root.influence is not None
        added = [1.0 * b - a for a, b in zip(fewer, more, strict=True)]
        force = np.linalg.norm(self._totals(self.rows(added, root.x), root.influence.mixes))
        stage = max(float(np.log(force)), _LEAST_STAGE)  # from where they move it by one error
        level = -stage
        for _ in range(_MOST_STAGES):
            share = np.exp(ahead := min(level + stage, 0))
            weights = [a + share * b for a, b in zip(fewer, added, strict=True)]
            stage = (ahead - level) / 3
            with contextlib.suppress(NoEstimate, np.linalg.LinAlgError):
                root = self.newton(weights, root, False, _ON_THE_WAY if ahead else _SETTLED)
                level, stage = ahead, 1.5 * (ahead - level)
            if not level:
                return root
            if not stage >= _LEAST_STAGE:
                break
        raise NoEstimate(UNCONVERGED)
