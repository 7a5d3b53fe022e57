"""The estimate that the conditions alone give, with no prior, on a fixed set of rows."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from pymc_rbetel.estimation import gmm
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.kernels.solver import entries
from pymc_rbetel.start.space import Coordinates, Space


class Estimate:
    """Efficient GMM on the rows that ``point`` keeps, begun there with steps of ``lengths``."""

    def __init__(self, space: Space, point: Point, lengths: np.ndarray) -> None:
        self.space, self.point = space, point
        self.layout = Coordinates(space.parameters, point)
        self.masks = [mask.astype(np.int8) for mask in space.masks(point)]
        self.forms = [term.form() for term in space.terms]
        weights, x = [mask.astype(float) for mask in self.masks], self.layout.get(point)
        # The draws of a chain at rest have a spread of mere rounding.
        lengths = np.where(lengths > 1e-13 * np.abs(x), lengths, 1e-3 * np.abs(x) + 1e-12)
        free, scale, jumps = (lambda x: True), 1e9 * lengths, space.jumps
        fit = gmm.fit(self.moments, free, lambda g: weights, x, scale, self.forms, jumps, lengths)
        if not space.affine:
            fit = gmm.refine(fit, self.moments, free, weights, scale, self.forms, jumps)
        self.x, self.spread, self.rank = fit
        self.identified = self.rank == len(x)
        self.df = sum(g.shape[1] for g in self.moments(self.x)) - self.rank

    def moments(self, x: np.ndarray) -> list[np.ndarray]:
        """Return each term's g."""
        return self.space.moments(self.layout.put(self.point, x))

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
        method, options = (
            ("Powell", {"ftol": 1e-2})
            if self.space.jumps
            else ("BFGS", {"gtol": 1e-3, "eps": 1e-4, "maxiter": 50})
        )
        found = optimize.minimize(
            lambda z: min(statistic(start + axes @ z), best + 1e4),
            np.zeros(axes.shape[1]),
            method=method,
            options=options,
        )
        return min(best, float(found.fun))
