"""Straighten a posterior that lies along a curved ridge, as a curve's often does. NumPy only."""

import bisect

import numpy as np
from scipy import interpolate, linalg

from pymc_rbetel.start import local
from pymc_rbetel.start.tails import Function

_PROBE = 3.0  # sds along a straight ray, where a normal has fallen by 4.5
_BENT = 7.0  # a fall there that leaves the ray over two sds off the crest
_KNOTS = (0.75, 1.5, 2.25, 3.0, 4.0, 5.0, 6.5, 8.0)  # sds; each is a fair guess at the next
_DEEPEST = 12.0  # a fall of the crest beyond which no chain follows it
_PIECES = 64  # straight ones, which stand in for a spline at a tenth of its cost


class Ridge:
    """A shear: it moves each point across ``ray``, by an offset that depends on its place along it.

    That keeps volumes and the place itself, so a density needs no Jacobian and the inverse is
    exact. Beyond the ``places`` it goes straight on.
    """

    def __init__(self, ray: np.ndarray, places: np.ndarray, offsets: np.ndarray) -> None:
        fine = np.linspace(places[0], places[-1], _PIECES + 1)
        self._ray, self._places = ray, fine[:-1].tolist()
        self._offsets = interpolate.CubicSpline(places, offsets)(fine)
        self._slopes = np.diff(self._offsets, axis=0) / (fine[1] - fine[0])

    def offset(self, z: np.ndarray) -> np.ndarray:
        """Return what to add to a straightened point, or to take from a curved one."""
        place = float(self._ray.dot(z))
        k = max(bisect.bisect(self._places, place) - 1, 0)
        return self._offsets[k] + (place - self._places[k]) * self._slopes[k]


def find_ridge(density: Function, rays: np.ndarray) -> Ridge | None:
    """Trace the crest along the ray that leaves it soonest, or return None if none does.

    The mode is N(0, I), with a ``density`` of 0.
    """
    falls = [-min(density(_PROBE * ray), density(-_PROBE * ray)) for ray in rays]
    if len(rays) < 2 or not max(falls) > _BENT:
        return None
    ray = rays[np.argmax(falls)]
    across = linalg.null_space(ray[None])
    crest = {0.0: np.zeros(len(ray))}
    for sign in (1, -1):
        for place in sign * np.array(_KNOTS):
            near = sorted(crest, key=lambda known, place=place: abs(known - place))[:3]  # type: ignore[misc]
            guess = np.vander([place], len(near))[0] @ np.linalg.solve(
                np.vander(near), [crest[known] for known in near]
            )
            if not np.isfinite(density(z := place * ray + guess)):
                break
            move = local.minimise(lambda x, z=z: -density(z + across @ x), len(ray) - 1, False)  # type: ignore[misc]
            if not density(z + across @ move) > -_DEEPEST:
                break
            crest[place] = guess + across @ move
    places = sorted(crest)
    if len(places) < 3:
        return None
    return Ridge(ray, np.array(places), np.array([crest[place] for place in places]))
