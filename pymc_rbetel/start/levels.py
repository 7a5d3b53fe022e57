"""A start for a model with pooled levels, whose parameters are too many to search one by one.

Its density is finite everywhere and has one mode given the levels' spreads, so gradients lead to
it. The joint mode is no start: there a spread is 0 if the effects are centred, and vast if not.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import optimize, special

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.graphs.questions import total
from pymc_rbetel.screening.models import kept_rows
from pymc_rbetel.start.diagnosis import explain_infeasible_start
from pymc_rbetel.start.scope import widths_along
from pymc_rbetel.start.space import Coordinates, Space

_MOST_CLIMBS, _MOST_STEPS = 8, 60  # each climb measures the curvature anew
_ENOUGH = 1.0  # a gain in log density that warm-up makes in one draw
_MOST_PROBED = 300  # entries of one variable, whose links are worth measuring
_PROBES = 4  # random directions, over which the links between a level's effects cancel
_STEP = 0.1  # sds, of a difference of gradients
_FLATTEST = 1e-10  # of the largest curvature among the variables, each in its own width
_WIDEST = 30.0  # an effect's width over the median one's; more is the probes' noise
_CLIFF = 1e12  # the height of a wall in place of NaN, from which a line search backs away
_REACHES = np.geomspace(1.5, 1e-2, 8)  # sds, at which to try to spread the chains
_JITTER = 0.5  # the most for a transformed variable, such as the log of a spread near 0


class Curvature(NamedTuple):
    """A square root of the few variables' covariance, and the effects' standard deviations."""

    factor: np.ndarray
    widths: np.ndarray

    def times(self, z: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Multiply a vector that holds the few variables first."""
        factor = self.factor.T if transposed else self.factor
        return np.r_[factor @ z[: len(factor)], self.widths * z[len(factor) :]]


class Climber:
    """The gradient of a model, and what follows from it."""

    def __init__(self, space: Space) -> None:
        self.space, structure = space, space.structure
        values = structure.model.continuous_value_vars
        density = total([factor for _, factor in structure.factors])
        slopes = pt.grad(density, values, disconnected_inputs="ignore")
        self._both = structure.compile([density, *slopes], mode=tensors.INTERPRETED)

    def _at(self, layout: Coordinates, point: Point, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, *slopes = self._both(layout.put(point, x))
        return float(value), layout.get(dict(zip(self.space.continuous, slopes, strict=True)))

    def curvature(
        self, point: Point, few: list[str], many: list[str], rng: np.random.Generator
    ) -> Curvature:
        """Measure the widths of each kind of variable, given the other kind."""
        layout, size = Coordinates([*few, *many], point), Coordinates(few, point).size
        x = layout.get(point)

        def along(axis: np.ndarray) -> tuple[float, np.ndarray]:
            """Return the width along an axis, and the fall of the gradient per unit of it."""
            (width,) = widths_along(
                lambda x: self.space.log_density(layout.put(point, x)), x, axis[:, None]
            )
            step = _STEP * (width := width or 1.0)
            low, high = (self._at(layout, point, x + t * axis)[1] for t in (-step, step))
            return width, np.nan_to_num((low - high) / (2 * step), posinf=0, neginf=0)

        found = [along(np.eye(1, layout.size, j)[0]) for j in range(size)]
        units = np.array([width for width, _ in found])
        bend = np.reshape([fall[:size] for _, fall in found], (size, size)) * units * units[:, None]
        values, axes = np.linalg.eigh((bend + bend.T) / 2)
        values = np.where(values > _FLATTEST, values, 1)  # off the mode, it need not bend down
        widths = np.ones(layout.size)
        for where in (layout.slices[name] for name in many):
            bends = np.zeros(layout.size)
            for _ in range(_PROBES):
                axis = np.zeros(layout.size)
                axis[where] = rng.choice([-1.0, 1.0], len(axis[where]))
                bends += along(axis)[1] * axis / _PROBES
            own = np.abs(bends[where])
            widths[where] = np.maximum(own, (np.median(own) or 1) / _WIDEST**2) ** -0.5
        return Curvature(units[:, None] * axes / np.sqrt(values), widths[size:])

    def climb(
        self, point: Point, few: list[str], many: list[str], rng: np.random.Generator
    ) -> Point:
        """Move these variables to their mode, given the others."""
        layout = Coordinates([*few, *many], point)
        for _ in range(_MOST_CLIMBS if layout.size else 0):
            x, root = layout.get(point), self.curvature(point, few, many, rng)
            height = self.space.log_density(point)

            def fall(
                z: np.ndarray, x: np.ndarray = x, root: Curvature = root, height: float = height
            ) -> tuple:
                value, slope = self._at(layout, point, x + root.times(z))  # noqa: B023
                if not np.isfinite(value + slope.sum()):
                    return _CLIFF, np.zeros(len(z))
                return height - value, -root.times(slope, transposed=True)

            options = {"maxiter": _MOST_STEPS, "gtol": _STEP / 10}
            best = optimize.minimize(fall, 0 * x, jac=True, method="L-BFGS-B", options=options)
            if best.fun < 0:
                point = layout.put(point, x + root.times(best.x))
            if not best.fun < -_ENOUGH or (best.success and best.nit < _MOST_STEPS / 6):
                break
        return point


def _typical(space: Space, point: Point, name: str) -> Point:
    """Give non-centred effects the size that their prior expects. Their spread then follows."""
    structure = space.structure
    (prior,) = (
        f
        for rv, f in structure.factors
        if getattr(structure.model.rvs_to_values.get(rv), "name", "") == name
    )
    if len(structure.inputs([prior])) > 1:
        return point
    at, z = structure.compile([prior.sum()], mode=tensors.INTERPRETED), point[name]
    fall = at({name: 0 * z})[0] - (at({name: z})[0] + at({name: -z})[0]) / 2
    return (
        point | {name: (z * np.sqrt(z.size / 2 / fall)).astype(z.dtype)}
        if 0 < fall < np.inf
        else point
    )


class LevelStart(NamedTuple):
    """The centre, with the variables that are few and those that are as many as the levels."""

    point: Point
    few: Coordinates
    many: Coordinates
    curvature: Curvature


def _with_rows(space: Space, point: Point, given: Collection[str]) -> Point:
    for name, prior in space.priors(point).items():
        if name not in given:
            point = point | {name: kept_rows(prior.log_odds).astype(point[name].dtype)}
    return point


def find_centre(
    climber: Climber, base: Point, given: Collection[str], rng: np.random.Generator
) -> LevelStart:
    """Begin at the pilots' shared parameters, and fit the effects and their spreads in turn."""
    space, model, point = climber.space, climber.space.structure.model, dict(base)
    levels, spreads = dict[str, int](), set[str]()
    for recipe in space.structure.pooled:
        point |= {k: x.astype(base[k].dtype) for k, x in recipe.root.items() if k not in given}
        levels |= {model.rvs_to_values[model[k]].name: x for k, x in recipe.carriers.items()}
        spreads |= {model.rvs_to_values[model[k]].name for k in recipe.spreads}
    point = _with_rows(space, point, given)
    if space.log_density(point) == -np.inf:
        explain_infeasible_start(space.structure, point)
    # A sum of zero takes one entry away. Without a spread, they are dummies that move together.
    carriers = [k for k, size in levels.items() if spreads and max(base[k].shape) >= size - 1]
    many = [k for k in space.continuous if k in carriers or base[k].size > _MOST_PROBED]
    few = [name for name in space.continuous if name not in many]
    moving, effects = ([name for name in names if name not in given] for names in (few, many))
    straight = [name for name in moving if name not in spreads]
    point = climber.climb(point, straight, effects, rng)
    if effects and spreads.intersection(moving):
        for name in set(effects).intersection(carriers):
            point = _typical(space, point, name)
        layout = Coordinates(effects, point)
        noise = climber.curvature(point, [], effects, rng).widths * rng.standard_normal(layout.size)
        point = climber.climb(layout.put(point, layout.get(point) + noise), moving, [], rng)
        point = climber.climb(point, straight, effects, rng)
    layouts = Coordinates(few, point), Coordinates(many, point)
    return LevelStart(point, *layouts, climber.curvature(point, few, many, rng))


def disperse_levels(
    space: Space, start: LevelStart, given: Collection[str], rng: np.random.Generator
) -> Point:
    """Draw a point around the centre, and drop each row with its prior chance."""
    model, centre = space.structure.model, start.point
    layout = Coordinates([*start.few.names, *start.many.names], centre)
    bent = {x.name for rv, x in model.rvs_to_values.items() if model.rvs_to_transforms.get(rv)}
    for reach in _REACHES:
        step = reach * start.curvature.times(rng.standard_normal(layout.size))
        for name in bent.intersection(start.few.names):
            step[layout.slices[name]] = np.clip(step[layout.slices[name]], -_JITTER, _JITTER)
        point = layout.put(centre, layout.get(centre) + step) | {k: centre[k] for k in given}
        for name, prior in space.priors(point).items():
            chance = special.expit(-special.logit(prior.v) - prior.log_odds) * (name not in given)
            point[name] = point[name] * (rng.random(len(chance)) >= chance * min(reach, 1) / 2)
        if space.log_density(point) > space.log_density(centre) - 10 * (1 + layout.size):
            return point
    return centre
