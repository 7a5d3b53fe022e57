"""The mode of a likelihood whose scores are the conditions. Their false roots are no modes.

Vague priors centre far from it, in unknown units. So each round measures the rows' slopes, takes
its units from them, and searches along a few directions over many powers of two.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.estimation.conditions import Function, origins
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.functions import point_function
from pymc_rbetel.graphs.parameters import Parameters
from pymc_rbetel.graphs.tensors import replaced

Climb = Callable[[np.ndarray], np.ndarray]

_ROUNDS = 200  # a curve's narrow valley can take a hundred
_GUIDED = 25  # rounds with the priors; along a ridge that only they bend, a climb would crawl
_ENOUGH = 1e-3  # a gain in log density: the rest of the way is a twentieth of a standard error
_SAME = 0.1  # a difference in log density within which two climbs have reached one mode
_FINE = 1e-4  # of a coordinate's unit: the step of a difference
_DOUBLINGS = 40
_LONGEST = 2.0  # one round's step in a log or a logit, so that none leaps onto a plateau
_DAMPING = (1e-12, 1e-4, 1.0)  # from Newton's direction, through a valley's, to the steepest


class _Top(NamedTuple):
    """Where a climb has ended, and how many rows have a density there."""

    rows: int
    height: float
    z: np.ndarray


class _Unbounded:
    """The parameters in the samplers' coordinates, and their priors, as far as both stand alone."""

    def __init__(self, theta: Parameters) -> None:
        model, self._theta = theta.model, theta
        inputs, natural, free, priors, bent = [], [], [], [pt.constant(0.0)], []
        for rv, value in zip(theta.variables, theta.named(theta.initial).values(), strict=True):
            parents = set(ancestors(rv.owner.inputs)).intersection(model.basic_RVs)
            way = model.rvs_to_transforms.get(rv)
            if way is not None and not tensors.is_data(
                way.forward(pt.constant(value), *rv.owner.inputs)
            ):
                way = None
            free.append(rv if way is None else way.forward(rv, *rv.owner.inputs))
            shape = theta.function(free[-1])(theta.initial).shape
            inputs.append(z := pt.tensor(dtype=rv.dtype, shape=shape))
            natural.append(z if way is None else way.backward(z, *rv.owner.inputs))
            bent += [
                way is not None and "ordered" not in way.name and "zerosum" not in way.name
            ] * int(np.prod(shape))
            if not parents and rv in model.free_RVs:
                priors.append(pm.logp(rv, natural[-1]).sum())
                priors += [] if way is None else [way.log_jac_det(z, *rv.owner.inputs).sum()]
        self.bent = np.array(bent)
        self.forward = theta.function(pt.concatenate([x.ravel() for x in free]))
        z, ends = (
            pt.dvector("z"),
            np.cumsum([0, *(np.prod(x.type.shape, dtype=int) for x in inputs)]),
        )
        parts = {
            x: z[ends[k] : ends[k + 1]].reshape(x.type.shape).astype(x.dtype)
            for k, x in enumerate(inputs)
        }
        graphs = replaced(
            [pt.concatenate([x.ravel() for x in natural]), pt.add(*priors)], [], parts
        )
        self._at = [point_function([z], [x], mode=tensors.INTERPRETED) for x in graphs]

    def backward(self, z: np.ndarray) -> np.ndarray:
        return self._at[0]({"z": z})[0]

    def log_prior(self, z: np.ndarray) -> np.ndarray:
        return self._at[1]({"z": z})[0]


def _height(terms: Function, z: np.ndarray) -> float:
    value = float(terms(z).sum())
    return value if np.isfinite(value) else -np.inf


def _slopes(terms: Function, z: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Return each term's derivatives, with 0 for a coordinate at the edge of what is finite."""
    steps = np.diag(_FINE * units)
    slopes = np.transpose([terms(z + h) - terms(z - h) for h in steps]) / (2 * _FINE * units)
    return np.where(np.isfinite(slopes).all(axis=0), slopes, 0)


def _along(
    terms: Function, z: np.ndarray, way: np.ndarray, here: float, most: float
) -> tuple[float, np.ndarray]:
    """Halve a step until it gains, or double it while it does."""
    length = min(1.0, most)
    best = _height(terms, z + length * way)
    factor = 2.0 if best > here else 0.5
    for _ in range(_DOUBLINGS):
        if length * factor > most:
            break
        height = _height(terms, z + length * factor * way)
        if best > here and height <= best:
            break
        best, length = height, length * factor
    return (best, z + length * way) if best > here else (here, z)


def _ascend(
    terms: Function, z: np.ndarray, bent: np.ndarray, rounds: int
) -> tuple[float, np.ndarray]:
    """Climb the sum of ``terms``, whose slopes' products stand in for its curvature."""
    here, units, before = _height(terms, z), _FINE * np.maximum(np.abs(z), 1), z
    for _ in range(rounds if here > -np.inf else 0):
        slopes = _slopes(terms, z, units)
        largest = np.maximum(np.abs(slopes).max(axis=0), 1e-300)
        norms = np.maximum(np.linalg.norm(slopes / largest, axis=0), 1) * largest
        units = np.clip(1 / norms, _FINE**2 * np.abs(z), np.maximum(np.abs(z), 1))
        slopes /= norms
        values, axes = np.linalg.eigh(slopes.T @ slopes)
        pull = slopes.sum(axis=0) @ axes
        start, height = z, here
        for damping in (*_DAMPING, None):
            # The last direction runs along a zigzag.
            way = (
                z - before
                if damping is None
                else axes @ (pull / (np.abs(values) + damping)) / norms
            )
            if way.any() and np.isfinite(way).all():
                origin = z if damping is None else start
                most = _LONGEST / np.abs(way[bent]).max(initial=1e-300)
                found = _along(terms, origin, way, here if damping is None else height, most)
                here, z = found if found[0] > here else (here, z)
        before = start
        if here - height < _ENOUGH:
            break
    return here, z


def climber(log_densities: TensorVariable | None, theta: Parameters) -> Climb | None:
    """Return a function from the rows to keep to the vector of θ at their mode."""
    if log_densities is None:
        return None
    at, space = theta.function(log_densities), _Unbounded(theta)

    def ascend(z: np.ndarray, kept: np.ndarray, prior: bool) -> _Top:
        """Climb on the rows that are finite, and again as long as that makes more of them so."""
        rows, height = np.zeros_like(kept), -np.inf

        def terms(z: np.ndarray) -> np.ndarray:
            return at(space.backward(z))[rows] + (space.log_prior(z) / rows.sum() if prior else 0)

        while (finite := kept & np.isfinite(at(space.backward(z)))).sum() > rows.sum():
            rows = finite
            height, z = _ascend(terms, z, space.bent, _GUIDED if prior else _ROUNDS)
        return _Top(int(rows.sum()) if height > -np.inf else 0, height, z)

    @np.errstate(all="ignore")
    def climb(kept: np.ndarray) -> np.ndarray:
        found: list[_Top] = []
        for origin in origins(space.forward(theta.initial)):
            near = ascend(origin, kept > 0, prior=True)  # which keeps it off the plateaus
            found.append(ascend(near.z, kept > 0, prior=False))
            best, *others = sorted(found, key=lambda top: top[:2], reverse=True)
            if others and others[0].rows == best.rows and best.height - others[0].height < _SAME:
                break
        return space.backward(best.z)

    return climb
