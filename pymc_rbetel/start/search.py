"""Lead an origin to a mode: fit the bulk, choose the rows, find a feasible θ, and climb."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation import gmm
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.inputs import rank
from pymc_rbetel.start import diagnosis, leads, rows
from pymc_rbetel.start.feasible import probe
from pymc_rbetel.start.fitting import Fitter
from pymc_rbetel.start.polish import polish
from pymc_rbetel.start.scope import Centre, Scope, highest

_MOST_ORIGINS = 8  # more might rescue a curved g, but each prolongs the wait for an error
_FREE = 0.9  # a spread, as a share of the prior's, that the conditions have hardly narrowed
_POOR = -10.0  # a log R that true conditions pass 999 times in 1,000, with up to 4 to spare
_INCREDIBLE = 100  # a fall in log prior, 14 sds of a normal, at which to try other origins


class _Visit(NamedTuple):
    """A fit to the bulk, and the mode that it led to."""

    bulk: gmm.Fit
    centre: Centre


def _coincide(a: gmm.Fit, b: gmm.Fit) -> bool:
    """Tell whether each fit is within a standard error of the other.

    A fit that stalled has a vast spread, so both must agree that they are one.
    """
    gaps = (np.linalg.solve(fit.spread, b.x - a.x) for fit in (a, b))
    return all(np.abs(gap).max(initial=0) < 1 for gap in gaps)


class Search:
    """One search, which remembers where its origins have led."""

    def __init__(self, scope: Scope) -> None:
        self.scope, self._fitter = scope, Fitter(scope)
        self._piloted = all(leads.pilot_points(scope))
        self._visits: list[_Visit] = []
        self._tried: list[np.ndarray] = []  # estimates, for telling why none was feasible
        self.on_a_ridge = False  # whether the conditions leave the best mode a direction free

    def centres(self) -> list[Centre]:
        """Search until some mode is credible, or say why there is none."""
        scope, space = self.scope, self.scope.space
        origins, log_prior = list(self._origins()), space.rest(scope.base)
        if log_prior == -np.inf:
            diagnosis.explain_infeasible_start(space.structure, scope.base, terms=False)
            diagnosis.explain_hidden_terms(space.structure)
        found = [] if space.one_root else self._led()
        if found and self._piloted and space.rest(found[0].point) > log_prior - _INCREDIBLE:
            return found
        for count, origin in enumerate(origins, 1):
            if centre := self.centre_from(origin):
                found.append(centre)
            if count == 1:
                # Dropping a row that is never finite would make a start, and hide bad data.
                self._check(diagnosis.check_moments, [*self._tried[:2], *origins])
                if self.in_doubt() and (centre := self.centre_from(origin, False, plain=True)):
                    found.append(centre)
            # A curved g can lead a search astray, to where the prior has next to no mass.
            credible = any(space.rest(x.point) > log_prior - _INCREDIBLE for x in found)
            if found and (space.affine or credible):
                break
        if not found:
            raise self._failure()
        return found

    def _led(self) -> list[Centre]:
        """Return the mode beside the terms' pilot fits, or else beside their least squares."""
        if self._piloted:
            origin = leads.of_pilots(self.scope)
            self._check(diagnosis.check_moments, [origin, self.scope.usual])
            found = [self.centre_from(origin, plain=True)]
        else:
            found = [self.centre_from(x, first=False) for x in leads.least_squares(self.scope)]
        return list(filter(None, found))

    def centre_from(
        self, origin: np.ndarray, first: bool = True, plain: bool = False
    ) -> Centre | None:
        """Return the mode that ``origin`` leads to.

        Only the ``first`` is worth a hunt for a thin hull, or a move toward the prior, which
        would carry the others back to it. With ``plain``, no row is weighted down on the way.
        """
        scope = self.scope
        if scope.space.rest(point := scope.theta.put(scope.base, origin)) == -np.inf:
            return None
        bulk = self._fitter.plain(point) if plain else self._fitter.bulk(point)
        for visit in self._visits:
            if _coincide(visit.bulk, bulk):
                return visit.centre
        if not (feasible := self._feasible_near(bulk, first, plain)):
            return None
        centre = polish(scope, feasible)
        if all(centre.log_density > visit.centre.log_density for visit in self._visits):
            shares = np.linalg.svd(bulk.spread / scope.bound[:, None], compute_uv=False)
            self.on_a_ridge = bool(shares.max(initial=0) > _FREE)
        self._visits.append(_Visit(bulk, centre))
        return centre

    def in_doubt(self) -> bool:
        """Tell whether no mode so far meets the conditions, although some θ might.

        Weighting far rows down misleads a fit where they are the signal, as the few ones of a
        binary y are. A fit with full weights is then worth a try.
        """
        space, best = self.scope.space, highest(visit.centre for visit in self._visits)
        if space.affine:  # the efficient fit is exact from anywhere
            return False
        return best is None or best.log_density - space.rest(best.point) < _POOR

    def centre_for_base(self) -> Centre:
        """Return the best θ for the rows that the base keeps, or else the base itself."""
        scope, point = self.scope, self.scope.base
        fit = self._fitter.active(point)
        base = Centre(point, fit.spread, scope.space.log_density(point))
        near = [probe(scope, point, x, hunt=False) for x in (*self._fitter.pulled(point, fit), fit)]
        return polish(scope, highest([base, *near]) or base)

    def _origins(self) -> Iterator[np.ndarray]:
        x = self.scope.usual
        yield x
        for _ in range(_MOST_ORIGINS - 1 if len(x) else 0):
            yield x + self.scope.prior_scale * self.scope.rng.standard_normal(len(x))

    def _rankings(self, bulk: gmm.Fit) -> list[rows.Ranking]:
        """Rank the rows of each free vector of indicators, by all the terms that it selects."""
        scope, rankings = self.scope, []
        moments = self._moments(bulk.x)
        for name in scope.free:
            own = [k for k, selector in enumerate(scope.selectors) if selector == name]
            has_hull = any(not scope.forms[k].definite for k in own)
            g = np.hstack([moments[k] for k in own])
            rankings.append(rows.Ranking(g, scope.log_odds[name], has_hull))
        return rankings

    def _feasible_near(self, bulk: gmm.Fit, first: bool, plain: bool) -> Centre | None:
        """Try choices of rows, each with a θ of its own."""
        scope, rankings, seen = self.scope, self._rankings(bulk), set()

        def attempt(subsets: Sequence[np.ndarray], hunt: bool) -> Centre | None:
            if (key := (hunt, *(kept.tobytes() for kept in subsets))) in seen:
                return None
            seen.add(key)
            point = scope.theta.put(scope.base, bulk.x)
            for name, kept in zip(scope.free, subsets, strict=True):
                point[name] = kept.astype(point[name].dtype)
            return self._feasible_with(point, bulk, hunt, first)

        trimmed = [[r.below(limit) for r in rankings] for limit in rows.LIMITS]
        everything = [np.ones_like(kept) for kept in trimmed[0]]
        glances = [*trimmed, everything] if plain else trimmed
        centre = highest(attempt(subsets, hunt=False) for subsets in glances)
        if centre or not first:
            return centre
        choices = trimmed[0], everything
        return next(filter(None, (attempt(subsets, hunt=True) for subsets in choices)), None)

    def _feasible_with(self, point: Point, bulk: gmm.Fit, hunt: bool, first: bool) -> Centre | None:
        """Look for a feasible θ for the indicators in ``point``.

        If they keep outliers, the fit to all active rows may lie outside the hull, or be
        far less likely than the fit to the bulk.
        """
        fit = self._fitter.active(point)
        self._tried += [bulk.x, fit.x]
        pulled = self._fitter.pulled(point, fit) if first else []
        if self.scope.space.jumps:  # no polish will correct the bulk's rough spread
            bulk = bulk._replace(spread=fit.spread)
        return highest(probe(self.scope, point, start, hunt) for start in (*pulled, fit, bulk))

    def _moments(self, x: np.ndarray) -> gmm.Matrices:
        return self.scope.space.moments(self.scope.theta.put(self.scope.base, x))

    def _check(self, check: Callable[..., None], points: list[np.ndarray]) -> None:
        for k, term in enumerate(self.scope.space.terms):
            check(term, (self._moments(x)[k] for x in points))

    def _failure(self) -> ValueError:
        """Raise for a cause that can be named, or else describe the closest point."""
        scope, structure = self.scope, self.scope.space.structure
        if not self._tried:
            structure.model.check_start_vals(scope.base)
        if scope.given and not scope.theta.size:
            diagnosis.explain_infeasible_start(structure, scope.base)
        self._check(lambda _, g: rank.require_rows_to_differ(g), [*self._tried, *self._origins()])
        self._check(diagnosis.check_redundancy, self._tried)
        return diagnosis.no_start(structure.terms, self._moments(self._tried[0]))
