"""The step for θ that needs no gradient.

A posterior from moment conditions is close to normal, so a draw from a fitted t is usually
accepted, for one value of log R (Chib, Shin and Simoni, 2018). Where one proposal a step is
enough, it leans away from the current point, which makes up for the rejections. A random walk
frees a chain that has reached a place where the proposal is too thin.
"""

import copy
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator

from pymc_rbetel import names
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.start.space import Coordinates
from pymc_rbetel.steps.density import ThetaDensity
from pymc_rbetel.steps.influence import Influence
from pymc_rbetel.steps.proposal import Mixture
from pymc_rbetel.steps.ridge import Ridge
from pymc_rbetel.steps.snapshot import Snapshot, snapshot

MOST_DIMENSIONS = 100  # of θ: beyond them no proposal fits, and a survey costs too much
_BATCH = 64
_MOST_TRIES = 24
_GOOD_ENOUGH = 0.7  # an acceptance rate that the noise of a refit would only lower
# A normal posterior accepts more than this in any dimension, and so many draws show its tails.
_CLOSE, _FEWEST_TO_JUDGE = 0.78, 200
# The correlations of lone proposals with the current point, in turn. With a steady -0.5, variances
# mix as fast, but every other draw stays alike, which slows the means and the tails.
_LEANS = (-0.8, 0.0)


class Plan(NamedTuple):
    """Where θ = centre + spread (z + shift) lies, and how often a first guess at z is accepted.

    The shift follows the indicators, through the ``influences`` that go with their names. A
    ``ridge`` adds its offset to z + shift.
    """

    layout: Coordinates
    centre: np.ndarray
    spread: np.ndarray
    mixture: Mixture
    influences: list[tuple[str, Influence]]
    acceptance: float
    miss: float  # the chance of no accepted proposal in a step, to aim for
    ridge: Ridge | None


def curved(z: np.ndarray, ridge: Ridge | None) -> np.ndarray:
    """Return the point of the posterior that the straightened ``z`` stands for."""
    return z if ridge is None else z + ridge.offset(z)


class IndependenceStep(BlockedStep):
    """Metropolis-Hastings for θ. All adaptation ends with warm-up.

    ``beside_nuts`` leaves it only the jumps between the mode and far bumps. Otherwise it
    stands in for NUTS, and if it is the ``last`` step it reports the log density too.
    """

    name = "independence"

    def __init__(
        self,
        vars: Any,
        *,
        density: ThetaDensity,
        plan: Plan,
        beside_nuts: bool,
        last: bool,
        **unused: Any,
    ) -> None:
        self.vars, self.density, self.plan = vars, density, plan
        self.beside_nuts, self.last = beside_nuts, last
        kinds: dict[str, Any] = {names.THETA_ACCEPTANCE: np.float64}
        if last:
            kinds |= {"acceptance_rate": np.float64, "diverging": bool, "model_logp": np.float64}
        self.stats_dtypes = [kinds]
        self.stats_dtypes_shapes: dict[str, Any] = {key: (kind, []) for key, kind in kinds.items()}
        units = np.linalg.norm(plan.spread, axis=1)
        self._whiten = np.linalg.inv(plan.spread / units[:, None]) / units
        self.setup_chain(0)

    def setup_chain(self, rng: Any, tune: int = 0, draws: int = 0) -> None:
        """Begin a chain."""
        self.rng = get_random_generator(rng, copy=False)
        self.reset_tuning()

    set_rng = setup_chain  # its name in PyMC 5

    def reset_tuning(self) -> None:
        """Forget the last chain."""
        self.tune, self._steps = True, 0
        self.density.reset()
        self.mixture = copy.deepcopy(self.plan.mixture)
        self.stride = 2.4 / math.sqrt(len(self.plan.centre))
        self._history: list[np.ndarray] = []
        self._accepted: list[float] = []
        self._left: tuple[Snapshot, np.ndarray] | None = None  # θ, and its z + shift
        for _, influence in self.plan.influences:
            influence.reset()
        self._arrange(self.plan.acceptance)

    def _arrange(self, acceptance: float) -> None:
        """Choose how many proposals a step makes, and drop those of an older mixture."""
        tries = math.log(self.plan.miss) / math.log(1 - min(max(acceptance, 0.01), 0.99))
        self.tries = 2 if self.beside_nuts else min(max(round(tries + 0.2), 1), _MOST_TRIES)
        self.walks = 0.0 if self.beside_nuts else 0.1 if acceptance > 0.35 else self.tries / 3
        self.leans = self.tries == 1 and not self.mixture.has_bumps
        self._waiting: Iterator[tuple[np.ndarray, float, float]] = iter(())

    def _learn(self) -> None:
        rate = float(np.mean(self._accepted[len(self._accepted) // 2 :]))
        draws = np.array(self._history[len(self._history) // 5 :])
        close = rate > _CLOSE and len(draws) >= _FEWEST_TO_JUDGE and self.leans
        if rate < _GOOD_ENOUGH:
            self.mixture.refit(draws)
        self.mixture.tighten(close and self.mixture.looks_normal(draws))
        self._arrange(rate)

    def stop_tuning(self) -> None:
        """Learn from the whole of warm-up, and then no more."""
        if self.tune and len(self._history) > 30:
            self._learn()
        self.tune = False

    def _next_proposal(self) -> tuple[np.ndarray, float, float]:
        """Return z, the proposal's log density there, and the log of a uniform number."""
        if (waiting := next(self._waiting, None)) is not None:
            return waiting
        z = self.mixture.draw(self.rng, _BATCH)
        log_q, log_u = self.mixture.log_density(z), -self.rng.standard_exponential(_BATCH)
        self._waiting = iter([*zip(z, log_q.tolist(), log_u.tolist(), strict=True)])
        return next(self._waiting)

    def _try(self, point: Point, z: np.ndarray, least: float) -> tuple[Point, float] | None:
        plan = self.plan
        moved = plan.layout.put(point, plan.centre + plan.spread.dot(curved(z, plan.ridge)))
        if not (value := self.density.propose(moved, least)) > least:
            return None
        self.density.accept(moved)
        self._left = snapshot(moved, plan.layout.names), z
        return moved, value

    def _locate(self, point: Point) -> np.ndarray:
        """Return z + shift for θ, which as a rule is where this step left it."""
        plan, now = self.plan, snapshot(point, self.plan.layout.names)
        if self._left is None or self._left[0] != now:
            z = self._whiten.dot(plan.layout.get(point) - plan.centre)
            self._left = now, z if plan.ridge is None else z - plan.ridge.offset(z)
        return self._left[1]

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Update θ."""
        plan, rng = self.plan, self.rng
        shifts = [influence.shift(point[name]) for name, influence in plan.influences]
        shift = sum(shifts[1:], shifts[0]) if shifts else 0.0
        here = self._locate(point) - shift
        current, accepted = self.density.at(point), 0
        log_q_back = 0.0 if self.leans else self.mixture.log_density_at(here)
        for _ in range(self.tries):
            z, log_q, log_u = self._next_proposal()
            if self.leans:
                z, log_q_back = self.mixture.lean(here, z, _LEANS[self._steps % 2])
            least = current + log_u + log_q - log_q_back
            if outcome := self._try(point, z + shift, least):
                (point, current), here, log_q_back, accepted = outcome, z, log_q, accepted + 1
        for _ in range(int(self.walks + rng.random())):
            length = self.stride * math.exp(0.5 * rng.standard_normal())
            z = here + length * (self.mixture.factors[0] @ rng.standard_normal(len(here)))
            if outcome := self._try(point, z + shift, current - rng.standard_exponential()):
                (point, current), here = outcome, z
            if self.tune:
                self.stride *= math.exp((bool(outcome) - 0.3) / math.sqrt(5 + len(self._history)))
        rate, self._steps = accepted / self.tries, self._steps + 1
        if self.tune and not self.beside_nuts:
            self._history.append(here)
            self._accepted.append(rate)
            if len(self._history) in (50, 120, 250, 500, 1000):
                self._learn()
        stats: dict[str, Any] = {names.THETA_ACCEPTANCE: rate}
        if self.last:
            log_density = current + float(self.density.others(point)[0])
            stats |= {"acceptance_rate": rate, "diverging": False, "model_logp": log_density}
        return point, [stats]
