"""What one search may move, and what it finds."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation import lines
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.start.space import Coordinates, Space
from pymc_rbetel.start.tails import Function

# Falls in log density over which to measure a width: 0.45 to 2 sds of a normal, which is its bulk.
_BULK = lines.Band(0.1, 2.0)
_UNBOUNDED = 1e6  # times a flat prior's guessed scale: finite, but no limit on what g determines


class Centre(NamedTuple):
    """A feasible point, a square root of the covariance of g's parameters, and its density."""

    point: Point
    spread: np.ndarray
    log_density: float


def highest(centres: Iterable[Centre | None]) -> Centre | None:
    """Return the centre with the highest density, if there is any."""
    return max(filter(None, centres), key=lambda centre: centre.log_density, default=None)


def widths_along(density: Function, x: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return the standard deviation along each column of ``axes``, or 0 where it is flat."""
    middle, widths = density(x), []
    for axis in axes.T:

        def drop(length: float, axis: np.ndarray = axis) -> float:
            return middle - (density(x + length * axis) + density(x - length * axis)) / 2

        length = lines.find_length(drop, 1.0, _BULK)
        fall = drop(length) if length else 0.0
        widths.append(length / np.sqrt(2 * fall) if _BULK.low <= fall <= _BULK.high else length)
    return np.array(widths)


class Scope:
    """The variables of a search from ``base``, which leaves those in ``given`` alone.

    ``theta`` holds the parameters of g, ``others`` the other continuous variables, and ``free``
    names the vectors of indicators.
    """

    def __init__(
        self, space: Space, base: Point, given: Collection[str], rng: np.random.Generator
    ) -> None:
        self.space, self.base, self.rng, self.given = space, base, rng, given
        self.theta = Coordinates([name for name in space.parameters if name not in given], base)
        taken = {*given, *self.theta.names}
        self.others = Coordinates([name for name in space.continuous if name not in taken], base)
        # For each term, the indicators that select its rows, if we may choose them.
        selectors = [getattr(term.indicators, "name", None) for term in space.terms]
        self.selectors = [None if name in given else name for name in selectors]
        self.free = [name for name in dict.fromkeys(self.selectors) if name]
        self.log_odds = {name: prior.log_odds for name, prior in space.priors(base).items()}
        self.forms = [term.form() for term in space.terms]

        self.usual = self.theta.get(base)
        widths = self.prior_widths(self.theta, base)
        flat = widths == 0
        self.prior_scale = np.where(flat, np.maximum(np.abs(self.usual), 1), widths)
        self.bound = np.where(flat, _UNBOUNDED, 1) * self.prior_scale  # of any spread

    def prior_widths(self, layout: Coordinates, point: Point) -> np.ndarray:
        """Return the prior's conditional sds at ``point``, or 0 where it is flat."""
        x = layout.get(point)
        return widths_along(lambda x: self.space.rest(layout.put(point, x)), x, np.eye(len(x)))
