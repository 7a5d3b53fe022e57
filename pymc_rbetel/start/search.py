"""Search for a well-supported point, and spread the chains around it."""

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pymc_rbetel.estimation import gmm
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.kernels.solver import entries
from pymc_rbetel.start import diagnosis, pull, rows
from pymc_rbetel.start.smoothing import Moments, Smoothed
from pymc_rbetel.start.space import Coordinates, Space

_MOST_ORIGINS = 8
_FREE = 0.9  # a spread, as a share of the prior's, that the conditions have hardly narrowed
_MOST_PROBED = 100  # coordinates outside g whose scales are worth measuring


class Centre(NamedTuple):
    """A feasible point, a square root of the covariance of g's parameters, and its density."""

    point: Point
    spread: np.ndarray
    log_density: float


def _best(centres: Iterable[Centre | None]) -> Centre | None:
    return max(filter(None, centres), key=lambda centre: centre.log_density, default=None)


def _usable(moments: gmm.Matrices, masks: Iterable[np.ndarray]) -> gmm.Matrices:
    """Return weights of 1 for the rows that are active and finite, and 0 for the rest."""
    return [1.0 * m * np.isfinite(g).all(axis=1) for g, m in zip(moments, masks, strict=True)]


def _widths(density: Callable[[np.ndarray], float], x: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return the standard deviation along each column of ``axes``, from the curvature."""
    middle, widths = density(x), []
    for axis in axes.T:

        def drop(length: float, axis: np.ndarray = axis) -> float:
            return middle - (density(x + length * axis) + density(x - length * axis)) / 2

        length = gmm.find_length(drop, 1.0, 0.1, 2.0)
        fall = drop(length) if length else 0.0
        widths.append(length / np.sqrt(2 * fall) if 0.1 <= fall <= 2 else length)
    return np.array(widths)


class Search:
    """One search from ``base``, which leaves the value variables in ``given`` alone."""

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
        self.log_odds = {name: prior[1] for name, prior in space.priors(base).items()}
        self.forms = [term.form() for term in space.terms]
        self._smoothed = Smoothed(space.structure) if space.jumps and self.theta.size else None
        self._known: list[tuple[gmm.Fit, Centre]] = []
        self.tried: list[np.ndarray] = []
        self.on_a_ridge = False  # whether the conditions leave the best mode a direction free

        x = self.theta.get(base)
        widths = _widths(lambda x: space.rest(self.theta.put(base, x)), x, np.eye(len(x)))
        self.flat = widths == 0
        self.prior_scale = np.where(self.flat, np.maximum(np.abs(x), 1), widths)
        self._bound = np.where(self.flat, 1e6, 1) * self.prior_scale  # of any spread

    def _fit(self, point: Point, robust: bool) -> gmm.Fit:
        """Fit the active rows. With ``robust``, fit the bulk of those that could be active."""
        if self._smoothed is None or not self._smoothed.works:
            return self._solve(point, self.space.moments.__call__, robust, self.space.jumps)
        return self._smoothed.solve(
            point, self.theta, lambda at, g: self._solve(at, g, robust, False)
        )

    def _solve(self, point: Point, conditions: Moments, robust: bool, jumps: bool) -> gmm.Fit:
        masks = self.space.masks(point)

        def weigh(moments: gmm.Matrices) -> gmm.Matrices:
            weights = _usable(moments, masks)
            for k, name in enumerate(self.selectors if robust else ()):
                soft = rows.soft_weights(moments[k], self.log_odds.get(name or "", np.zeros(1)))
                weights[k] = soft if name else soft * weights[k]
            return weights

        def moments_at(x: np.ndarray) -> gmm.Matrices:
            return conditions(self.theta.put(point, x))

        def allowed(x: np.ndarray) -> bool:
            return self.space.rest(self.theta.put(point, x)) > -np.inf

        scale, forms = self._bound, None if robust else self.forms
        fit = gmm.fit(moments_at, allowed, weigh, self.theta.get(point), scale, forms, jumps)
        if robust or self.space.affine:
            return fit
        weights = weigh(moments_at(fit.x))
        return gmm.refine(fit, moments_at, allowed, weights, scale, self.forms, jumps)

    def _pulled(self, point: Point, fit: gmm.Fit) -> list[gmm.Fit]:
        """Return the compromise between ``fit`` and a prior that contradicts it, if any."""

        def log_prior(x: np.ndarray) -> float:
            return self.space.rest(self.theta.put(point, x))

        usual = self.theta.get(self.base)
        if not log_prior(usual) > log_prior(fit.x) + pull.CONFLICT:
            return []
        moments = self.space.moments(self.theta.put(point, fit.x))
        weights = _usable(moments, self.space.masks(point))
        statistic = gmm.standardiser(moments, weights, self.forms)

        def residual(x: np.ndarray) -> np.ndarray:
            return statistic(self.space.moments(self.theta.put(point, x)))

        moved = pull.toward_prior(fit, residual, log_prior, usual, self._bound, self.space.jumps)
        return [moved] if moved else []

    def _shortfall(self, point: Point) -> float:
        """Return -log R with one more row that always brings 0 inside (Chen et al., 2008)."""
        value = 0.0 if self.space.rest(point) > -np.inf else np.inf
        parts = zip(self.space.moments(point), self.space.masks(point), self.forms, strict=True)
        for g, mask, form in parts:
            active = form.kept_sums(g, mask)
            if not np.isfinite(active).all():
                return 1e300
            value -= entries.value(np.vstack([active, -active.mean(axis=0)]))
        return min(value, 1e300)

    def _probe(self, point: Point, fit: gmm.Fit, persist: bool) -> Centre | None:
        """Look for a feasible θ at and around ``fit``."""
        size = self.theta.size

        def at(z: np.ndarray) -> Point:
            return self.theta.put(point, fit.x + fit.spread @ z)

        def candidates() -> Iterator[np.ndarray]:
            yield np.zeros(size)
            for width in np.geomspace(
                0.5, 40 if persist else 8, (80 if persist else 10) * (size > 0)
            ):
                yield width * self.rng.standard_normal(size)
            if size and persist:
                simplex = np.vstack([np.zeros(size), 2 * np.eye(size)])
                options = {"initial_simplex": simplex, "maxfev": 50 + 30 * size, "xatol": 0.01}
                yield optimize.minimize(
                    lambda z: self._shortfall(at(z)),
                    simplex[0],
                    method="Nelder-Mead",
                    options=options,
                ).x

        for z in candidates():
            if (log_density := self.space.log_density(at(z))) > -np.inf:
                return Centre(at(z), fit.spread, log_density)
        return None

    def _feasible(self, point: Point, bulk: gmm.Fit, persist: bool, first: bool) -> Centre | None:
        """Look for a feasible θ for the indicators in ``point``.

        If they keep outliers, the fit to all active rows may lie outside the hull, or be
        far less likely than the fit to the bulk.
        """
        fit = self._fit(point, robust=False)
        self.tried += [bulk.x, fit.x]
        starts = (*(self._pulled(point, fit) if first else ()), fit, bulk)
        return _best(self._probe(point, start, persist) for start in starts)

    def polish(self, centre: Centre) -> Centre:
        """Climb the true density in θ, and measure its width there."""
        x, spread = self.theta.get(centre.point), centre.spread
        if not len(x) or self.space.jumps:  # a staircase has no slope to climb
            return centre

        def density(x: np.ndarray) -> float:
            return self.space.log_density(self.theta.put(centre.point, x))

        def cost(z: np.ndarray) -> float:
            return min(centre.log_density - density(x + spread @ z), 1e6)

        options = {"maxiter": 15, "gtol": 0.1, "eps": 1e-2}
        best = optimize.minimize(cost, np.zeros(len(x)), method="BFGS", options=options)
        if best.fun < 0:
            x = x + spread @ best.x
        widths = _widths(density, x, spread)
        spread = spread * np.where(widths > 0, np.clip(widths, 0.05, 20), 1)
        return Centre(self.theta.put(centre.point, x), spread, density(x))

    def centre_from(self, origin: np.ndarray, first: bool = True) -> Centre | None:
        """Return the mode that ``origin`` leads to.

        Only the ``first`` is worth a hunt for a thin hull, or a move toward the prior, which
        would carry the others back to it.
        """
        if self.space.rest(point := self.theta.put(self.base, origin)) == -np.inf:
            return None
        bulk = self._fit(point, robust=True)
        for earlier, known in self._known:
            # A fit that stalled has a vast spread, so both must agree that they are one.
            gaps = (np.linalg.solve(fit.spread, bulk.x - earlier.x) for fit in (earlier, bulk))
            if all(np.abs(gap).max(initial=0) < 1 for gap in gaps):
                return known
        if centre := self._centre_near(bulk, first):
            if all(centre.log_density > known.log_density for _, known in self._known):
                shares = np.linalg.svd(bulk.spread / self._bound[:, None], compute_uv=False)
                self.on_a_ridge = bool(shares.max(initial=0) > _FREE)
            self._known.append((bulk, centre))
        return centre

    def _centre_near(self, bulk: gmm.Fit, first: bool) -> Centre | None:
        x, spread, _ = bulk
        point = self.theta.put(self.base, x)
        # A little off the solution, no row is fitted exactly and mistaken for empty.
        nearby = x + 0.01 * spread @ self.rng.standard_normal(len(x))
        moments = self.space.moments(self.theta.put(point, nearby))
        rankings = {}
        for name in self.free:
            own = [g for g, used in zip(moments, self.selectors, strict=True) if used == name]
            hulls = [
                not f.definite
                for f, used in zip(self.forms, self.selectors, strict=True)
                if used == name
            ]
            rankings[name] = rows.Ranking(np.hstack(own), self.log_odds[name], any(hulls))
        seen = set()

        def attempt(subsets: Collection[np.ndarray], persist: bool) -> Centre | None:
            key = (persist, *(kept.tobytes() for kept in subsets))
            if key in seen:
                return None
            seen.add(key)
            chosen = {
                name: kept.astype(point[name].dtype)
                for name, kept in zip(rankings, subsets, strict=True)
            }
            return self._feasible({**point, **chosen}, bulk, persist, first)

        # Where gross ends and a long tail begins depends on g, so let the density judge.
        trimmed = [[r.below(limit) for r in rankings.values()] for limit in (1000, 150, 30)]
        if centre := _best(attempt(subsets, False) for subsets in trimmed):
            return self.polish(centre)
        if not first:
            return None
        wider = zip(*(r.widening() for r in rankings.values()), strict=False)
        everything = [np.ones_like(kept) for kept in trimmed[0]]
        for subsets in itertools.chain([trimmed[0]], wider, [everything]):
            if centre := attempt(subsets, True):
                return self.polish(centre)
        return None

    def _origins(self) -> Iterator[np.ndarray]:
        x = self.theta.get(self.base)
        yield x
        for _ in range(_MOST_ORIGINS - 1 if len(x) else 0):
            yield x + self.prior_scale * self.rng.standard_normal(len(x))

    def _check(self, check: Callable[..., None], points: list[np.ndarray]) -> None:
        for k, term in enumerate(self.space.terms):
            check(term, (self.space.moments(self.theta.put(self.base, x))[k] for x in points))

    def centres(self) -> list[Centre]:
        """Search until some mode is credible, or say why there is none."""
        origins = list(self._origins())
        if self.space.rest(self.base) == -np.inf:
            diagnosis.explain_infeasible_start(self.space.structure, self.base, terms=False)
            diagnosis.explain_hidden_terms(self.space.structure)
        found: list[Centre] = []
        for count, origin in enumerate(origins, 1):
            if centre := self.centre_from(origin):
                found.append(centre)
            if count == 1:
                # Dropping a row that is never finite would make a start, and hide bad data.
                self._check(diagnosis.check_moments, [*self.tried[:2], *origins])
            # A curved g can lead a search astray, to where the prior has next to no mass.
            credible = any(
                self.space.rest(x.point) > self.space.rest(self.base) - 100 for x in found
            )
            if found and (self.space.affine or credible):
                break
        if found:
            return found
        if not self.tried:
            self.space.structure.model.check_start_vals(self.base)
        if self.given and not self.theta.size:
            diagnosis.explain_infeasible_start(self.space.structure, self.base)
        self._check(diagnosis.check_redundancy, self.tried)
        closest = self.space.moments(self.theta.put(self.base, self.tried[0]))
        raise diagnosis.no_start(self.space.terms, closest)

    def other_widths(self, point: Point) -> np.ndarray:
        """Return the conditional scales of the continuous variables outside g."""
        x = self.others.get(point)
        if len(x) > _MOST_PROBED:
            return np.ones(len(x))
        widths = _widths(lambda x: self.space.rest(self.others.put(point, x)), x, np.eye(len(x)))
        return np.where(widths > 0, widths, 1)

    def centre_for_base(self) -> Centre:
        """Return the best θ for the rows that the base keeps, or else the base itself."""
        fit = self._fit(self.base, robust=False)
        base = Centre(self.base, fit.spread, self.space.log_density(self.base))
        near = [self._probe(self.base, x, False) for x in (*self._pulled(self.base, fit), fit)]
        return self.polish(_best([base, *near]) or base)

    def disperse(self, centre: Centre, other_widths: np.ndarray) -> Point:
        """Draw a feasible point around ``centre``, further out than a posterior draw would be."""
        theta, others = self.theta.get(centre.point), self.others.get(centre.point)
        # Feasible is not enough: the very edge of the hull is a poor place to begin.
        log_ratio = centre.log_density - (log_prior := self.space.rest(centre.point))
        least = 1.5 * log_ratio - 15 - 3 * len(theta)
        for reach in np.geomspace(1, 1e-3, 120):
            jitter = np.minimum(2 * other_widths, 1) * self.rng.uniform(-1, 1, len(others))
            point = self.others.put(centre.point, others + reach * jitter)
            z = 1.5 * reach * self.rng.standard_normal(len(theta))
            moved = theta + centre.spread @ z
            fall = log_prior - self.space.rest(self.theta.put(centre.point, moved))
            if not fall < z @ z / 2 + np.abs(z).sum() * pull.CONFLICT:
                continue  # a cliff of the prior, as a log scale has on one side
            point = self.theta.put(point, moved)
            for name, (v, log_odds) in self.space.priors(point).items():
                if name in self.free:
                    drop = reach * special.expit(-special.logit(v) - log_odds)
                    dropped = self.rng.random(len(drop)) < drop
                    point[name] = np.where(dropped, 0, point[name]).astype(point[name].dtype)
            if self.space.log_density(point) - self.space.rest(point) > least:
                return point
        return centre.point
