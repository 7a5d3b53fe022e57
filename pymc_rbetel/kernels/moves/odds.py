"""Each row's chance of being proposed as good, without an exponential at every draw."""

import numpy as np


class Odds:
    """The odds against each row, kept for as long as the values behind them stay the same."""

    def __init__(self) -> None:
        self._evidence = self._against = np.empty(0)

    @np.errstate(divide="ignore", over="ignore")
    def at(
        self, v: np.ndarray, log_odds: np.ndarray, effects: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the prior log odds, the proposal's chances, and its expected number of flips."""
        if not np.array_equal(evidence := log_odds + effects, self._evidence):
            self._evidence, self._against = evidence, np.exp(-evidence)
        share = np.float64(v[0]) if len(v) == 1 else v.astype(np.float64)
        odds = share / (1 - share + 1e-300)  # v may round to 1
        prior = np.add(log_odds, np.log(odds), out=np.empty(len(effects)))
        chance = self._against + odds
        np.divide(odds, chance, out=chance)
        return prior, chance, 2 * float(np.add.reduce(chance) - chance.dot(chance))

    def even_chance(self) -> np.ndarray:
        """Return the chances at v = 1/2."""
        return 1 / (1 + self._against)
