"""The estimate that the conditions alone give, with no prior, on a fixed set of rows."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import optimize

from pymc_rbetel.estimation import gmm
from pymc_rbetel.estimation.conditions import whitener
from pymc_rbetel.estimation.influence import Influence
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.kernels.solver import entries
from pymc_rbetel.start.space import Coordinates, Space

_AT_REST = 1e-13  # a spread below this share of the value is the rounding of a chain at rest
_GUESSED_SHARE, _GUESS_AT_ZERO = 1e-3, 1e-12  # a first step for such a chain; the fit adapts it
_NO_PRIOR = 1e9  # steps; a bound on the spread so wide that only a free direction meets it
_WALL = 1e4  # a rise in χ² that stands for infinity, which SciPy's line searches cannot take
# In standard errors and χ². A slope of 1e-3 leaves under 1e-6 to gain, and a step of 1e-4 is far
# above the solver's rounding. The cap bounds the time, as the search begins near the minimum.
_SMOOTH = {"method": "BFGS", "options": {"gtol": 1e-3, "eps": 1e-4, "maxiter": 50}}
# A staircase has no slope, and its own steps make χ² too rough to be worth finding within 1%.
_STEPPED = {"method": "Powell", "options": {"ftol": 1e-2}}


class Estimate:
    """Efficient GMM on the rows that ``point`` keeps, begun there with steps of ``lengths``.

    ``masks`` gives other rows to keep, for each term. Their estimate may lie far from ``point``.
    """

    def __init__(
        self, space: Space, point: Point, lengths: np.ndarray, masks: list[np.ndarray] | None = None
    ) -> None:
        self.space, self.point = space, point
        self.layout = Coordinates(space.parameters, point)
        self.masks = [mask.astype(np.int8) for mask in masks or space.masks(point)]
        self.forms = [term.form() for term in space.terms]
        weights, x = [mask.astype(float) for mask in self.masks], self.layout.get(point)
        guess = _GUESSED_SHARE * np.abs(x) + _GUESS_AT_ZERO
        lengths = np.where(lengths > _AT_REST * np.abs(x), lengths, guess)
        problem = gmm.Problem(self.moments, lambda g: weights, _NO_PRIOR * lengths, space.jumps)
        if masks and not space.affine:
            x = gmm.fit(problem, x, None, lengths).x
        fit = gmm.fit(problem, x, self.forms, lengths)
        if not space.affine:
            fit = gmm.refine(problem, fit, self.forms)
        self.x, self.spread, self.rank = fit.x, fit.spread, fit.rank
        self.identified = self.rank == len(x)
        self.df = sum(g.shape[1] for g in self.moments(self.x)) - self.rank

    def moments(self, x: np.ndarray) -> list[np.ndarray]:
        """Return each term's g."""
        return self.space.moments(self.layout.put(self.point, x))

    def rows(self, x: np.ndarray) -> list[np.ndarray]:
        """Return each term's g, with 0 in the rows that are not kept."""
        parts = zip(self.moments(x), self.masks, strict=True)
        return [g if mask.all() else np.where(mask[:, None], g, 0) for g, mask in parts]

    @cached_property
    def influence(self) -> Influence:
        """The conditions' derivatives, from which each row's influence follows."""
        parts = zip(self.rows(self.x), self.forms, strict=True)
        mixes = [whitener(form.scatter(g)) for g, form in parts]
        return Influence(self.rows, self.x, self.spread[:, : self.rank], mixes, self.space.jumps)

    def deviance(self, x: np.ndarray) -> float:
        """Return -2 log R, over all terms."""
        parts = zip(self.moments(x), self.masks, self.forms, strict=True)
        return -2 * sum(entries.value(g, s, form.index, form.settings) for g, s, form in parts)

    def minimum(self, statistic: Callable[[np.ndarray], float]) -> float:
        """Minimise a function of θ that has the units of χ², near the estimate."""
        # Directions that no condition determines are vast, and must not be searched.
        axes = self.spread[:, : self.rank]
        start = min(self.x, self.layout.get(self.point), key=statistic)
        best = statistic(start)
        if not axes.size or not np.isfinite(best):
            return best
        found = optimize.minimize(
            lambda z: min(statistic(start + axes @ z), best + _WALL),
            np.zeros(axes.shape[1]),
            **(_STEPPED if self.space.jumps else _SMOOTH),
        )
        return min(best, float(found.fun))
