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

FAR = 4.5  # standard deviations
_RATIO = 1.4  # between neighbouring bumps on a ray
NEGLIGIBLE = -12.0  # log mass, relative to the mode's
_MOST_REFINED = 3  # rays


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


def _refine(density: Function, z: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take a Newton step along each of ``axes``, and rescale it to the curvature there."""
    axes, here = axes.copy(), density(z)
    for axis in axes.T:
        up, down = density(z + axis), density(z - axis)
        bend = 2 * here - up - down
        if not np.isfinite(bend):
            axis /= 2
            continue
        bend = float(np.clip(bend, 0.25, 100))
        moved = z + axis * np.clip((up - down) / (2 * bend), -2, 2)
        if (value := density(moved)) > here:
            z, here = moved, value
        axis /= np.sqrt(bend)
    return z, axes


def _follow(density: Function, ray: np.ndarray, end: float, refine: bool) -> list[Bump]:
    across = linalg.null_space(ray[None])
    bumps: list[Bump] = []
    z, t = np.zeros(len(ray)), 3.0
    while t < end:
        z = z * _RATIO if bumps else t * ray
        for _ in range(2 * refine):
            z, across = _refine(density, z, across)
        volume = np.log(np.linalg.norm(across, axis=0)).sum() + np.log(t * np.log(_RATIO) / 2.5)
        bumps.append(Bump(z, np.column_stack([z / 4, across]), density(z) + volume))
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
        for t in 8 * 2.0 ** np.arange(24):
            if not (value := density(t * ray)) > -60 - 8 * p:
                break
            grown = max(size(t * ray), 0)
            if (guess := value + (p - 1) * grown + np.log(t)) < -30 - 2 * p:
                break
            if guess > NEGLIGIBLE - 2:
                best, end, growth = max(best, guess), 2 * t, grown
        else:
            if guess > NEGLIGIBLE:
                improper = True
                continue
        if end:
            promising.append((best, end, growth, ray))
    found = Tails([], rays[0], 0.0, improper)
    for rank, (_, end, growth, ray) in enumerate(sorted(promising, key=lambda x: -x[0])):
        bumps = _follow(density, ray, end, rank < _MOST_REFINED and growth > 0.25)
        far = [bump.log_mass for bump in bumps if bump.mean @ ray > FAR]
        if far and (share := special.expit(special.logsumexp(far))) > found.share:
            found = found._replace(direction=ray, share=float(share))
        found.bumps.extend(bumps)
    return found
