"""Look for posterior mass far from the mode. NumPy only.

With weak instruments log R levels off, while the residuals grow and leave the other
parameters ever more room. A chain that starts at the mode may never get there. So follow
each parameter outward, with the others at their conditional means, and weigh what lies there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

Function = Callable[[np.ndarray], float]

FAR = 4.5  # standard deviations, beyond which a normal has under 1e-5 of its mass
NEGLIGIBLE = -12.0  # log mass, relative to the mode's: under one draw in 100,000

# A first, cheap look along each ray, in sds. It begins where a normal has nothing left, and
# doubles up to 7e7; a posterior that still has mass there is taken for improper.
_SOUNDINGS = 8 * 2.0 ** np.arange(24)
# Falls that end the look, each a constant and a part for each parameter, since every parameter
# can gain room further out. Deeper limits would miss less, and cost more solves for every model.
_DENSITY_FALL, _DENSITY_FALL_EACH = 60, 8
_MASS_FALL, _MASS_FALL_EACH = 30, 2
_GUESS_ERROR = 2  # in log mass: the look leaves the other parameters off their conditional means

_FIRST_BUMP = 3.0  # sds; nearer than that the proposal's own t covers the posterior
_RATIO = 1.4  # between neighbouring bumps on a ray
_OVERLAP = 4  # a bump's distance over its sd along the ray, so that neighbours are 1.6 sds apart
_ROOT_TWO_PI = 2.5  # the mode's own mass along a ray
_MOST_REFINED = 3  # rays, since refining costs six solves for each parameter and bump
_GROWN = 0.25  # a rise in the log size of g, from which the widths across a ray are worth refining
_SWEEPS = 2  # over the axes across a ray: the first finds their widths, which the second uses
_LEAST_BEND, _MOST_BEND = 0.25, 100  # so a sweep at most doubles a width, or cuts it to a tenth
_LONGEST_STEP = 2  # widths; the curvature was measured over one


class Bump(NamedTuple):
    """A roughly normal piece of the posterior. The mode is N(0, I), with a log mass of 0."""

    mean: np.ndarray
    factor: np.ndarray
    log_mass: float


class Tails(NamedTuple):
    """The bumps, and the direction whose far part holds the largest ``share`` of the posterior."""

    bumps: list[Bump]
    direction: np.ndarray
    share: float
    improper: bool


class _Lead(NamedTuple):
    """A ray that may hold mass up to ``end``, where the log size of g has risen by ``growth``."""

    ray: np.ndarray
    log_mass: float
    end: float
    growth: float


def _refine(density: Function, z: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take a Newton step along each of ``axes``, and rescale it to the curvature there."""
    axes, here = axes.copy(), density(z)
    for axis in axes.T:
        up, down = density(z + axis), density(z - axis)
        bend = 2 * here - up - down
        if not np.isfinite(bend):
            axis /= 2
            continue
        bend = float(np.clip(bend, _LEAST_BEND, _MOST_BEND))
        moved = z + axis * np.clip((up - down) / (2 * bend), -_LONGEST_STEP, _LONGEST_STEP)
        if (value := density(moved)) > here:
            z, here = moved, value
        axis /= np.sqrt(bend)
    return z, axes


def _follow(density: Function, ray: np.ndarray, end: float, refine: bool) -> list[Bump]:
    across = linalg.null_space(ray[None])
    bumps: list[Bump] = []
    z, t = np.zeros(len(ray)), _FIRST_BUMP
    while t < end:
        z = z * _RATIO if bumps else t * ray
        for _ in range(_SWEEPS * refine):
            z, across = _refine(density, z, across)
        along = t * np.log(_RATIO) / _ROOT_TWO_PI
        volume = np.log(np.linalg.norm(across, axis=0)).sum() + np.log(along)
        bumps.append(Bump(z, np.column_stack([z / _OVERLAP, across]), density(z) + volume))
        t *= _RATIO
    return [bump for bump in bumps if bump.log_mass > NEGLIGIBLE]


def explore(density: Function, size: Function, rays: np.ndarray) -> Tails:
    """Follow both directions of each of ``rays``, in coordinates in which the mode is N(0, I).

    ``density`` is 0 at the mode. So is ``size``, the log of the typical size of g.
    """
    p = rays.shape[1]
    promising, improper = [], False
    for ray in (*rays, *-rays):
        best, end, growth = -np.inf, 0.0, 0.0
        for t in _SOUNDINGS:
            if not (value := density(t * ray)) > -_DENSITY_FALL - _DENSITY_FALL_EACH * p:
                break
            grown = max(size(t * ray), 0)
            if (guess := value + (p - 1) * grown + np.log(t)) < -_MASS_FALL - _MASS_FALL_EACH * p:
                break
            if guess > NEGLIGIBLE - _GUESS_ERROR:
                best, end, growth = max(best, guess), 2 * t, grown
        else:
            if guess > NEGLIGIBLE:
                improper = True
                continue
        if end:
            promising.append(_Lead(ray, best, end, growth))
    found = Tails([], rays[0], 0.0, improper)
    for rank, lead in enumerate(sorted(promising, key=lambda lead: -lead.log_mass)):
        bumps = _follow(density, lead.ray, lead.end, rank < _MOST_REFINED and lead.growth > _GROWN)
        far = [bump.log_mass for bump in bumps if bump.mean @ lead.ray > FAR]
        if far and (share := special.expit(special.logsumexp(far))) > found.share:
            found = found._replace(direction=lead.ray, share=float(share))
        found.bumps.extend(bumps)
    return found
