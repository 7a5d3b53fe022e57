"""What warm-up learns about the moves on s. Nothing here changes afterwards."""

import math

import numpy as np

from pymc_rbetel.kernels.moves.sweep import (
    ACCEPTED,
    FAR_BLOCKS,
    FLIPPED,
    K_THEN_S,
    NEAR_BLOCKS,
    ONE_ROW,
    SHIFT,
    TRIED,
    Plan,
)

FAR_EFFECT = -3.0  # below it the first-order effect is unreliable, and a row is "far"
_TARGET_ACCEPTANCE = {K_THEN_S: 0.15, NEAR_BLOCKS: 0.7, FAR_BLOCKS: 0.5, SHIFT: 0.35}


class Tuning:
    """The settings of one chain's moves."""

    def __init__(
        self, n: int, moves: tuple[str, ...], tau: float | None, c: float, cheap: bool
    ) -> None:
        self.n, self.fixed_tau, self.c = n, tau, c
        self.use_blocks = "blocks" in moves
        # Beside blocks it only ever pays on few rows.
        self.use_k_then_s = "k_then_s" in moves and (n < 500 or not self.use_blocks)
        # On few rows a compiled sweep costs far less than the iteration around it.
        self.repeats = min(max(600 // n, 1), 6) if cheap else 1
        self.one_row = 4
        self.shifts = 0  # joint moves of v and s in a step
        self.iteration = self.lessons = 0
        self._coupling: float | None = None
        self.effects = np.zeros(n)
        self.near, self.far = np.arange(n), np.arange(0)
        self.recent = np.zeros((SHIFT + 1, 3))
        # Each move's caution on a log scale: logit τ, two block counts, 1 / shift length.
        self.caution = {
            K_THEN_S: math.log(1 + n / 10),
            NEAR_BLOCKS: math.log(4),
            FAR_BLOCKS: math.log(2),
            SHIFT: math.log(n) / 2 - 2,
        }

    @property
    def shift_length(self) -> float:
        """The typical step of v's unconstrained value."""
        return math.exp(-self.caution[SHIFT])

    def plan(self) -> Plan:
        """Describe the next sweep."""
        tau = self.fixed_tau or 1 / (1 + math.exp(-self.caution[K_THEN_S]))
        near = round(math.exp(self.caution[NEAR_BLOCKS]))
        far = round(math.exp(self.caution[FAR_BLOCKS]))
        blocks = (near, far, self.one_row) if self.use_blocks else (0, 0, 0)
        return Plan(self.repeats, int(self.use_k_then_s), tau, self.c, *blocks)

    def wants_effects(self) -> bool:
        """Tell whether to measure the effects now. On many rows that costs several solves."""
        gap = 1 if self.n < 500 else 4 if self.n < 20_000 else 12
        return self.iteration < 80 // gap or self.iteration % gap == 0

    def learn_effects(self, effects: np.ndarray) -> None:
        """Average the rows' effects, with weights that forget early warm-up."""
        self.lessons += 1
        self.effects = self.effects + 4 / (self.lessons + 3) * (effects - self.effects)
        is_far = self.effects < FAR_EFFECT
        self.near, self.far = np.flatnonzero(~is_far), np.flatnonzero(is_far)

    def learn_coupling(self, expected_flips: float, count: int) -> None:
        """Choose the number of joint moves, from how firmly v and s pin each other."""
        # The share of K's variance, given v alone, that s would renew.
        coupling = expected_flips / 2 / (count * (1 - count / self.n) + 1)
        known = coupling if self._coupling is None else self._coupling
        self._coupling = known + 0.1 * (coupling - known)
        if self.use_blocks and self.iteration % 25 == 0:
            self.shifts = 0 if self._coupling < 0.5 else 1 if self._coupling < 0.7 else 3

    def learn_acceptance(self, tally: np.ndarray, expected_flips: float, count: int) -> None:
        """Steer each move toward its acceptance rate, and retire those that do not pay."""
        self.iteration += 1
        # Blocks that hold less than one flip each are no easier to accept.
        most_blocks = math.log(max(8.0, expected_flips))
        limits = {
            K_THEN_S: (0.0, math.log(2 * self.n)),
            NEAR_BLOCKS: (math.log(3) if self.n < 500 else 0.0, most_blocks),
            FAR_BLOCKS: (math.log(2) if self.n < 500 else 0.0, math.log(8)),
            SHIFT: (-2.0, 30.0),
        }
        gain = 2 / (self.iteration + 3) ** 0.6
        for move, goal in _TARGET_ACCEPTANCE.items():
            if tally[move, TRIED]:
                change = gain * (goal - tally[move, ACCEPTED] / tally[move, TRIED])
                low, high = limits[move]
                self.caution[move] = min(max(self.caution[move] + change, low), high)
        self.recent = 0.98 * self.recent + tally
        self.learn_coupling(expected_flips, count)
        if (
            self.use_blocks
            and self.iteration % 25 == 0
            and (self.iteration >= 100 or self.n >= 500)
        ):
            flips_per_solve = self.recent[:, FLIPPED] / np.maximum(self.recent[:, TRIED], 1)
            self.use_k_then_s &= bool(flips_per_solve[K_THEN_S] > flips_per_solve[NEAR_BLOCKS] / 4)
            self.one_row = 4 if flips_per_solve[ONE_ROW] > 0.02 else 1


class Mobility:
    """Judge whether the indicators move after warm-up.

    Two independent draws of s would differ in about Σ 2 pᵢ (1 − pᵢ) rows. A chain is stuck
    if its flips add up to fewer than 20 such renewals, and to fewer than one in 20 draws.
    Rows whose state is certain are not expected to flip.
    """

    def __init__(self) -> None:
        self.draws = self.flips = 0
        self.expected = 0.0
        self.stuck = self.reported = False

    def record(self, flips: int, expected: float) -> bool:
        """Add a draw. Return True once, when there is enough evidence to tell the user."""
        self.draws += 1
        self.flips += flips
        self.expected += expected
        needed = self.expected * min(0.05, 20 / self.draws)
        self.stuck = bool(self.draws >= 20 and self.expected >= 100 and self.flips < needed)
        report = self.stuck and self.draws >= 100 and not self.reported
        self.reported |= report
        return report
