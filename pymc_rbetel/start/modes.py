"""Look for further modes, once the search has found one.

Conditions that are not linear can hold at several θ, with an impassable hull between them. A
chain never finds another by itself, and R-hat is content if all chains share one.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from pymc_rbetel.exceptions import ModelWarning, warn
from pymc_rbetel.start.polish import polish
from pymc_rbetel.start.scope import Centre, Scope
from pymc_rbetel.start.search import Search
from pymc_rbetel.start.tails import FAR

_NEGLIGIBLE = 10.0  # a fall in log density that leaves under 1e-4 of the best's
_WORTH_A_CHAIN = 5.0  # a fall in log mass; a chain in a lesser mode would only overweight it
_VALLEY = 2.0  # a fall in log density that chains cross with ease
_SOUNDINGS = (0.53, 0.29, 0.76, 0.11, 0.92)  # uneven, so that no period of g can match them
_MOST_FLIPPED = 100  # parameters whose signs are tried singly; beyond that the step cannot jump
_MOST_SWAPPED = 6  # parameters: two components of three each, with 75 ways to swap pairs
_REACHES = (1.0, 0.25, 2.5, 0.05)  # of origins, in prior sds: a vague prior hides the true scale
_PATIENCE = 2 * len(_REACHES)  # fruitless origins in a row: both ways at each reach
_LEAST_PATIENCE = 2  # one pair of opposite origins, however many parameters there are
_EFFORT = 24  # origins times parameters, since the cost of each origin grows with them
_BLURS = 4  # about how many fits an origin takes where g has jumps
_NEIGHBOURS = 3  # enough to reach across a period that has two roots, as a sine's has
_MOST_MODES = 64  # each is a part of the proposal for θ, whose cost grows with them


def log_mass(centre: Centre) -> float:
    """Return the log of a mode's mass by Laplace's method, up to a constant."""
    return centre.log_density + float(np.linalg.slogdet(centre.spread)[1])


def _same(scope: Scope, a: Centre, b: Centre) -> bool:
    """Tell whether each of two centres lies within the other's bulk, or no valley parts them."""
    gap = scope.theta.get(b.point) - (x := scope.theta.get(a.point))
    units = np.linalg.norm(a.spread, axis=1)[:, None]
    distances = (np.linalg.solve(c.spread / units, gap[:, None] / units) for c in (a, b))
    if all(np.abs(z).max() <= FAR for z in distances):
        return True
    floor = min(a.log_density, b.log_density) - _VALLEY
    between = (scope.theta.put(a.point, x + share * gap) for share in _SOUNDINGS)
    return all(scope.space.log_density(point) > floor for point in between)


def _swaps(order: list[int], first: int = 0) -> Iterator[list[int]]:
    """Yield every way to exchange some disjoint pairs of places, from ``first`` on."""
    free = [k for k in range(first, len(order)) if order[k] == k]
    for a, b in itertools.combinations(free, 2):
        swapped = order.copy()
        swapped[a], swapped[b] = b, a
        yield swapped
        yield from _swaps(swapped, a + 1)


def _mirrors(scope: Scope, centre: Centre) -> Iterator[Centre]:
    """Apply the usual symmetries: a change of sign, and labels in another order."""
    layout = scope.theta
    x, places = layout.get(centre.point), np.arange(layout.size)
    variables = [places[where] for where in layout.slices.values()]
    flips = {tuple(part) for part in (places, *variables, *places[:_MOST_FLIPPED, None])}
    maps = [(np.where(np.isin(places, part), -1, 1), places) for part in sorted(flips)]
    backward = np.concatenate([part[::-1] for part in variables])
    maps.append((np.ones(len(x)), backward))
    if len(variables) < len(x):  # swapping two labels also negates the logit of their share
        maps += [
            (np.where(places == part, -1, 1), backward) for part in variables if len(part) == 1
        ]
    if len(x) <= _MOST_SWAPPED:  # components may each have variables of their own
        maps += [(np.ones(len(x)), np.array(order)) for order in _swaps(places.tolist())]
    for signs, order in maps:
        point = layout.put(centre.point, signs * x[order])
        yield Centre(point, signs[:, None] * centre.spread[order], scope.space.log_density(point))


def _origins(scope: Scope) -> Iterator[np.ndarray]:
    """Yield pairs of opposite points, first at set distances and then as the prior has them."""
    usual, rng = scope.usual, scope.rng
    for reach in itertools.chain(_REACHES, itertools.repeat(None)):
        z = rng.standard_normal(len(usual))
        z *= 1 if reach is None else reach / np.sqrt(np.mean(z * z))
        yield from (usual + scope.prior_scale * z, usual - scope.prior_scale * z)


class _Modes:
    """The distinct modes that matter, the highest first."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.found: list[Centre] = []
        self._paired: set[frozenset[bytes]] = set()

    def _matters(self, centre: Centre) -> bool:
        return not self.found or centre.log_density > self.found[0].log_density - _NEGLIGIBLE

    def _is_new(self, centre: Centre) -> bool:
        """Tell whether ``centre`` is another mode, or well above the known point of its own."""
        rivals = (x for x in self.found if x.log_density > centre.log_density - _VALLEY)
        return self._matters(centre) and not any(_same(self.scope, centre, x) for x in rivals)

    def add(self, centre: Centre | None) -> bool:
        """Add a mode and its mirror images. Tell whether it was new."""
        if centre is None or len(self.found) >= _MOST_MODES or not self._is_new(centre):
            return False
        others = [x for x in self.found if not _same(self.scope, centre, x)]
        self.found = sorted([*others, centre], key=lambda x: -x.log_density)
        self.found = list(filter(self._matters, self.found))
        for image in _mirrors(self.scope, centre):
            if self._is_new(image):
                self.add(polish(self.scope, image))
        return True

    def leads(self) -> list[np.ndarray]:
        """Return origins between and beyond two neighbouring modes that have not given any yet.

        Newton's method passes by a root between two others, and a period repeats them outward.
        """
        places = np.array([self.scope.theta.get(mode.point) for mode in self.found])
        for x in places:
            order = np.argsort(np.linalg.norm((places - x) / self.scope.prior_scale, axis=1))
            for y in places[order[1 : 1 + _NEIGHBOURS]]:
                if (pair := frozenset([x.tobytes(), y.tobytes()])) not in self._paired:
                    self._paired.add(pair)
                    return [(x + y) / 2, 2 * x - y, 2 * y - x]
        return []


def find_modes(search: Search, known: list[Centre]) -> list[Centre]:
    """Return the distinct modes that hold any mass, the highest first.

    The search goes on while it keeps finding new ones.
    """
    scope, known = search.scope, sorted(known, key=lambda x: -x.log_density)
    if scope.space.one_root or not scope.theta.size:
        return known[:1]
    modes = _Modes(scope)
    for centre in known:
        modes.add(centre)
    cost = scope.theta.size * (_BLURS if scope.space.jumps else 1)
    patience, fruitless = np.clip(_EFFORT // cost, _LEAST_PATIENCE, _PATIENCE), 0
    origins = _origins(scope)
    while len(modes.found) < _MOST_MODES:
        # Along a curved ridge every origin finds a point of its own, without end.
        leads = [] if search.on_a_ridge else modes.leads()
        if not leads and (fruitless := fruitless + 1) > patience:
            break
        plain = fruitless % 2 == 1 and search.in_doubt()  # one of each pair of origins
        for origin in leads or [next(origins)]:
            if (
                modes.add(search.centre_from(origin, first=False, plain=plain))
                and not search.on_a_ridge
            ):
                fruitless = 0
    else:
        warn(
            f"The conditions hold at {_MOST_MODES} or more separate values of the parameters, and "
            "the chains will miss some. Give a parameter whose sign or period is arbitrary a "
            "prior that fixes it, such as a half-normal.",
            ModelWarning,
        )
    return modes.found


def worth_a_chain(modes: list[Centre]) -> list[Centre]:
    """Return the modes to start chains in, so that R-hat shows if they cannot cross."""
    most = max(map(log_mass, modes))
    return [mode for mode in modes if not log_mass(mode) < most - _WORTH_A_CHAIN]
