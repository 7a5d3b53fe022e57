"""Starting points for each chain."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.initial_point import convert_str_to_rv_dict, make_initial_point_fn
from pymc.util import get_random_generator

from pymc_rbetel.compat import cpu_count
from pymc_rbetel.exceptions import ScreenWarning, warn
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.graphs.interpreter import reread_data
from pymc_rbetel.inputs import arrays, vocabulary
from pymc_rbetel.kernels.solver.failure import exploring
from pymc_rbetel.start import modes, rows
from pymc_rbetel.start.diagnosis import plain_errors
from pymc_rbetel.start.disperse import disperse, other_widths
from pymc_rbetel.start.levels import Climber, disperse_levels, find_centre
from pymc_rbetel.start.scope import Centre, Scope
from pymc_rbetel.start.search import Search
from pymc_rbetel.start.space import Coordinates, Space
from pymc_rbetel.terms.data_checks import check_finite, check_form
from pymc_rbetel.terms.structure import Structure, structure_of

# From this many entries of g on, compiling the search pays.
_LARGE = 200_000
_SEEDS = 2**30  # the range that PyMC draws its own seeds from


class Spread(NamedTuple):
    """Some variables, and a square root of their covariance or else their standard deviations."""

    layout: Coordinates
    factor: np.ndarray


class Starts(NamedTuple):
    """A point for each chain, and a square root of the covariance of groups of variables.

    ``centres`` holds the modes that were found, the best first.
    """

    points: list[Point]
    initvals: list[dict[str, np.ndarray]]
    spreads: list[Spread]
    log_odds: dict[str, np.ndarray]
    centres: list[Centre]
    effects: Sequence[str] = ()  # the variables of pooled levels, which are nearly independent


def default_chains(cores: int | None = None) -> int:
    """Return the number of chains that `pm.sample` runs by default."""
    return max(2, min(4, cpu_count()) if cores is None else cores)


def warn_forced(name: str, forced: np.ndarray) -> None:
    """Warn about rows that stay although their log odds reject them."""
    words = vocabulary.current()
    warn(
        f"The {words.condition}s force {words.rows(forced, name)} to stay, although the screen "
        "rejects it. That happens in a category of two, whose coefficient then follows the "
        "outlier. Merge the category with another, or drop it.",
        ScreenWarning,
    )


def _free_only(model: pm.Model, initvals: Mapping[Any, Any]) -> dict[Any, Any]:
    """Leave out Deterministics, which ``pm.find_MAP`` and stored draws hold too."""
    free = {x.name for x in (*model.free_RVs, *model.value_vars)}
    names = {key: getattr(key, "name", key) for key in initvals}
    known = free | {x.name for x in model.deterministics}
    if unknown := [name for name in names.values() if name not in known]:
        raise ValueError(
            f"initvals names the {arrays.listing(unknown, 'variable')}, which the model does not "
            f"sample. Pass a dict with some of {[rv.name for rv in model.free_RVs]}."
        )
    return {key: initvals[key] for key, name in names.items() if name in free}


class Starter:
    """Finds starts for one model. What NumPy cannot run is compiled if large or ``repeated``."""

    def __init__(self, structure: Structure, options: dict[str, Any], repeated: bool) -> None:
        self.structure, self.options, self.repeated = structure, options, repeated
        self._initial_point = make_initial_point_fn(model=structure.model)
        self.space = Space(structure)
        self._compiled: Space | None = None
        self._climber: Climber | None = None

    def _search(self, initvals: Any, chains: int, rng: np.random.Generator) -> Starts:
        model, space = self.structure.model, self.space
        initial_point, given = self._initial_point, set()
        if initvals:
            initvals = _free_only(model, initvals)
            initial_point = make_initial_point_fn(model=model, overrides=initvals)
            given = {model.rvs_to_values[rv].name for rv in convert_str_to_rv_dict(model, initvals)}
        base = {name: np.asarray(x) for name, x in initial_point(rng.integers(_SEEDS)).items()}
        check_finite(self.structure, base)
        if space.pooled:
            return self._climb(base, given, chains, rng)
        moments = space.moments(base)
        for term, g in zip(space.terms, moments, strict=True):
            check_form(term, *g.shape)
        size = sum(g.size for g in moments)
        if not space.is_quick and (self.repeated or size > _LARGE):
            space = self._compiled = self._compiled or Space(self.structure, self.options)

        scope = Scope(space, base, given, rng)
        search = Search(scope)
        centres = modes.find_modes(search, search.centres())
        best, homes = centres[0], modes.worth_a_chain(centres)
        for name in scope.free:
            forced = np.flatnonzero(best.point[name] * (scope.log_odds[name] < rows.REJECTED))
            if len(forced):
                warn_forced(name, forced)
        widths = other_widths(scope, best.point)
        points = [disperse(scope, homes[k % len(homes)], widths) for k in range(chains)]
        spreads = [Spread(scope.theta, best.spread), Spread(scope.others, widths)]
        natural = [space.initvals(point) for point in points]
        return Starts(points, natural, spreads, scope.log_odds, centres)

    def _climb(self, base: Point, given: set[str], chains: int, rng: np.random.Generator) -> Starts:
        space = self.space
        self._climber = self._climber or Climber(space)
        start = find_centre(self._climber, base, given, rng)
        points = [disperse_levels(space, start, given, rng) for _ in range(chains)]
        spreads = [*map(Spread, (start.few, start.many), start.curvature)]
        log_odds = {name: prior.log_odds for name, prior in space.priors(base).items()}
        return Starts(
            points, [*map(space.initvals, points)], spreads, log_odds, [], start.many.names
        )

    def _modes_beside(self, centre: Centre, rng: np.random.Generator) -> list[Centre]:
        """Return the user's own mode, and then any others: a start must not decide the result."""
        if self.space.one_root:
            return [centre]
        usual = self._initial_point(rng.integers(_SEEDS))
        base = centre.point | {name: np.asarray(usual[name]) for name in self.space.parameters}
        search = Search(Scope(self.space, base, [s.name for s in self.space.indicators], rng))
        return [centre, *(x for x in modes.find_modes(search, [centre]) if x is not centre)]

    def find(self, chains: int, rng: np.random.Generator, initvals: Any = None) -> Starts:
        """Complete ``initvals``: nothing, one mapping for all chains, or one for each."""
        if chains < 1:
            raise ValueError(f"chains must be at least 1, but is {chains}.")
        reread_data()
        with plain_errors(), exploring(), vocabulary.speaking(vocabulary.of(self.structure.model)):
            if initvals is None or isinstance(initvals, Mapping):
                starts = self._search(initvals, chains, rng)
            elif len(initvals) != chains:
                raise ValueError(
                    f"Got {len(initvals)} initvals for {chains} chains. Pass one each."
                )
            else:
                each = [self._search(own, 1, rng) for own in initvals]
                starts = each[0]._replace(
                    points=[own.points[0] for own in each],
                    initvals=[own.initvals[0] for own in each],
                )
            if initvals and not self.space.pooled:
                # The search measured no scales for the variables that it had to leave alone.
                scope = Scope(self.space, starts.points[0], (), rng)
                centre, widths = Search(scope).centre_for_base(), other_widths(scope, scope.base)
                spreads = [Spread(scope.theta, centre.spread), Spread(scope.others, widths)]
                starts = starts._replace(spreads=spreads, centres=self._modes_beside(centre, rng))
        return starts


def find_start(
    model: pm.Model | None = None, chains: int | None = None, random_seed: Any = None
) -> list[dict[str, np.ndarray]]:
    """Find a feasible, distinct starting point for each chain.

    The likelihood is -inf over most of a wide prior. This solves the conditions robustly,
    from the model's initial point and from others, leaves out gross outliers and the rows
    that ``log_odds`` rejects, and spreads the chains in the parameters and in s.

    Parameters
    ----------
    model : Model, optional
        By default the model of the current context.
    chains : int, optional
        By default as many as ``pm.sample`` runs.
    random_seed : int or Generator, optional
        Makes the starts repeatable.

    Returns
    -------
    list of dict
        The ``initvals`` for ``pm.sample``, on the variables' own scales.

    Raises
    ------
    ValueError
        If no feasible point is found. The message gives the cause, where it can be told.
    """
    starter = Starter(structure_of(pm.modelcontext(model)), {}, repeated=False)
    chains = default_chains() if chains is None else chains
    return starter.find(chains, get_random_generator(random_seed, copy=False)).initvals
