"""The step method for the indicators."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from pymc_rbetel import names
from pymc_rbetel.exceptions import SamplingWarning, warn
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.inputs import vocabulary
from pymc_rbetel.kernels.moves import sweep
from pymc_rbetel.kernels.moves.odds import Odds
from pymc_rbetel.kernels.moves.shift import propose_shift
from pymc_rbetel.kernels.moves.site import Site
from pymc_rbetel.kernels.moves.stream import new_stream
from pymc_rbetel.kernels.moves.target import FunctionTarget
from pymc_rbetel.kernels.moves.tuning import Mobility, Tuning
from pymc_rbetel.start.diagnosis import explain_infeasible_start, plain_errors
from pymc_rbetel.steps.conditional import Conditional
from pymc_rbetel.steps.tracker import Tracker
from pymc_rbetel.terms.data_checks import check_stale
from pymc_rbetel.terms.structure import is_inclusion, structure_of

MOVES = ("k_then_s", "blocks")


def stuck_message(name: str, words: vocabulary.Vocabulary) -> str:
    """Say that the indicators ``name`` hardly move, and what to do."""
    return (
        f"The {words.indicators(name)} are stuck: they hardly moved after tuning, so the posterior "
        f"is not to be trusted, whatever R-hat says. {vocabulary.sentence(words.free_rows)}."
    )


@dataclass_state
class InclusionStepState(StepMethodState):
    """What changes as a chain runs."""

    tune: bool
    tuning: Tuning | None
    mobility: Mobility


class InclusionStep(BlockedStep):
    """Metropolis-Hastings for `Inclusion` variables. `pm.sample` assigns it unasked.

    It targets the model's exact conditional for s. Where s enters nothing but its prior
    and one plain ETEL term, a whole sweep runs in compiled code; otherwise each proposal
    evaluates every factor that depends on s. All adaptation ends with warm-up.

    Parameters
    ----------
    vars : variable or list of variables
        The indicators. Each gets a step of its own.
    moves : str or sequence of str, optional
        ``"k_then_s"``, the paper's proposal; ``"blocks"``, which redraws blocks of rows,
        adds or drops far outliers one at a time, and shifts v together with s; or both.
        By default both. K-then-s is then dropped from 500 rows up, or if warm-up finds that
        it does not pay.
    tau : float, optional
        K-then-s: the weight in (0, 1) on a row keeping its state. By default it is tuned.
    c : float, default 0.99
        K-then-s: the proposed K has mean c K before truncation. In (0, 1).
    model, initial_point, compile_kwargs, blocked, rng
        As for PyMC's own step methods.

    Notes
    -----
    For indicators named ``s`` it reports ``s_K``, ``s_acceptance``, ``s_flips`` and
    ``s_stuck`` in ``sample_stats``.
    """

    name = "inclusion"
    default_blocked = False
    _state_class = InclusionStepState

    def __init__(
        self,
        vars: Any,
        moves: str | Sequence[str] | None = None,
        tau: float | None = None,
        c: float = 0.99,
        *,
        model: pm.Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = False,
        rng: Any = None,
    ) -> None:
        model = pm.modelcontext(model)
        self.vars = get_value_vars_from_user_vars(vars, model)
        s = self.vars[0]
        if len(self.vars) > 1 or not is_inclusion(model.values_to_rvs[s]) or s.ndim != 1:
            raise ValueError(
                f"InclusionStep samples one vector of rb.Inclusion indicators, not {self.vars}. "
                "Leave other variables to PyMC's step methods, and blocked at False."
            )
        self.moves = MOVES if moves is None else (moves,) if isinstance(moves, str) else (*moves,)
        if not self.moves or not set(self.moves) <= set(MOVES):
            raise ValueError(f"Unknown moves {moves!r}. Pass one or both of {MOVES}, or None.")
        for label, value in (("tau", tau), ("c", c)):
            if value is not None and not 0 < value < 1:
                raise ValueError(f"{label} must lie in (0, 1), but is {value}.")
        self.tau, self.c = None if tau is None else float(tau), float(c)
        self.rng = get_random_generator(rng)
        self.warn_when_stuck = True
        self._name = s.name
        self._stats = names.statistics(s.name)
        kinds = dict(zip(self._stats, (np.int64, np.float64, np.int64, bool), strict=True))
        self.stats_dtypes = [kinds]
        self.stats_dtypes_shapes: dict[str, Any] = {key: (kind, []) for key, kind in kinds.items()}
        self._structure = structure_of(model)
        self._conditional = Conditional(self._structure, s, compile_kwargs or {})
        self.reset_tuning()
        # NUTS may run before this step, and would only say "Bad initial energy".
        if initial_point is not None:
            explain_infeasible_start(self._structure, initial_point)
            check_stale(self._structure, initial_point)
            self._compile_kernels(initial_point)

    def _compile_kernels(self, point: Point) -> None:
        """Take a step that leaves no trace, so that chains in other processes need not compile."""
        rng, self.rng = self.rng, np.random.default_rng(0)
        self.step(point)
        self.rng = rng
        self.reset_tuning()

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Claim `Inclusion` variables, and nothing else."""
        return Competence.IDEAL if is_inclusion(var) else Competence.INCOMPATIBLE

    def reset_tuning(self) -> None:
        """Forget the last chain, its warm start included."""
        self.tune = True
        self.tuning: Tuning | None = None
        self.mobility = Mobility()
        self._odds = Odds()
        if self._conditional.tracker is not None:
            self._conditional.tracker.reset()

    def setup_chain(self, rng: Any, tune: int = 0, draws: int = 0) -> None:
        """Begin a chain."""
        self.rng = get_random_generator(rng, copy=False)
        self.reset_tuning()

    set_rng = setup_chain  # its name in PyMC 5

    def _target(self, point: Point, s: np.ndarray) -> tuple[Any, Site | None]:
        """Return what the moves are judged against, None if it is infeasible, and its site."""
        if (tracker := self._conditional.tracker) is None:
            target = FunctionTarget(self._conditional.log_density(point), s)
            return target if np.isfinite(target.current) else None, None
        site = tracker.at(point)
        return site.target() if site.log_ratio > -np.inf else None, site

    def _shift(self, point: Point, target: Any, count: int, tally: np.ndarray) -> int:
        """Move v's variable and s together. Update ``point``, and return K."""
        assert self.tuning is not None and self._conditional.share is not None
        name, s, effects = self._conditional.share, point[self._name], self.tuning.effects
        chance, stream = self._odds.even_chance(), self._stream
        v, density = map(float, self._conditional.share_density(point))
        for _ in range(self.tuning.shifts):
            # Steps of nearly one length waste no solve on a tiny move.
            length = self.tuning.shift_length * (1 + 0.3 * self.rng.standard_normal())
            x = point[name] + (length if self.rng.random() < 0.5 else -length)
            moved = {**point, name: np.asarray(x, point[name].dtype)}
            v_new, density_new = map(float, self._conditional.share_density(moved))
            if not (0 < v < 1 and 0 < v_new < 1 and math.isfinite(density_new)):
                tally[sweep.TRIED] += 1
                continue
            rows, log_ratio = propose_shift(s, chance, effects, v, v_new, stream)
            log_ratio += density_new - density
            accepted = tally[sweep.ACCEPTED]
            count = sweep.attempt(target, s, count, rows, log_ratio, tally, stream)
            if tally[sweep.ACCEPTED] > accepted:
                point[name], v, density = moved[name], v_new, density_new
        return count

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Update the indicators, and perhaps v."""
        before, tracker = point[self._name], self._conditional.tracker
        s = np.array(before, dtype=np.int8)
        count = int(np.count_nonzero(s))
        with plain_errors():
            v, log_odds = self._conditional.prior(point)
            target, site = self._target(point, s)
        point = {**point, self._name: s}
        if first := self.tuning is None:
            if target is None or 2 * count <= len(s):
                explain_infeasible_start(self._structure, point)
            self.tuning = Tuning(len(s), self.moves, self.tau, self.c, tracker is not None)
        assert self.tuning is not None
        self._stream = new_stream(self.rng)
        tuning, tally, expected = self.tuning, np.zeros((sweep.SHIFT + 1, 3)), 0.0
        # Another step can leave a point so near the hull that rounding puts it outside.
        if target is not None:
            if self.tune and tuning.wants_effects():
                tuning.learn_effects(site.effects(s) if site else self._conditional.effects(point))
            prior, chance, expected = self._odds.at(v, log_odds, tuning.effects)
            rows = (prior, chance, tuning.effects, tuning.near, tuning.far)
            count = sweep.sweep(target, s, count, *rows, tuning.plan(), tally, self._stream)
            if first:
                tuning.learn_coupling(expected, count)
            if tuning.shifts and self._conditional.share is not None:
                count = self._shift(point, target, count, tally[sweep.SHIFT])
            if tracker is not None:
                tracker.moved(point)

        tried, accepted, _ = map(sum, zip(*tally[: sweep.SHIFT].tolist(), strict=True))
        moved = accepted or tally[sweep.SHIFT, sweep.ACCEPTED]
        flips = int(np.count_nonzero(s != before)) if moved else 0
        if self.tune:
            tuning.learn_acceptance(tally, expected, count)
        elif self.mobility.record(flips, expected) and self.warn_when_stuck:
            warn(stuck_message(self._name, vocabulary.of(self._structure.model)), SamplingWarning)
        values = (count, accepted / tried if tried else 1.0, flips, self.mobility.stuck)
        return point, [dict(zip(self._stats, values, strict=True))]

    def share_tracker(self, tracker: Tracker | None) -> None:
        """Use another step's solved term, if it is the same, so that neither solves it again."""
        own = self._conditional.tracker
        if own is not None and tracker is not None and own.term.log_ratio is tracker.term.log_ratio:
            self._conditional.tracker = tracker


# Ties go to the earliest entry, and this step claims only our own variable.
STEP_METHODS.insert(0, InclusionStep)
