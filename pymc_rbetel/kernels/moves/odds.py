"""Each row's chance of being proposed as good, without an exponential at every draw."""

import numpy as np


class Odds:
    """The odds against each row, kept for as long as the arrays behind them stay the same."""

    def __init__(self) -> None:
        self._log_odds = self._effects = self._against = np.empty(0)

    @np.errstate(divide="ignore", over="ignore")
    def at(
        self, v: np.ndarray, log_odds: np.ndarray, effects: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the prior log odds, the proposal's chances, and its expected number of flips."""
        if log_odds is not self._log_odds or effects is not self._effects:
            self._log_odds, self._effects = log_odds, effects
            self._against = np.exp(-(log_odds + effects))
        share = np.float64(v[0]) if len(v) == 1 else v.astype(np.float64)
        odds = share / (1 - share + 1e-300)  # v may round to 1
        prior = np.add(log_odds, np.log(odds), out=np.empty(len(effects)))
        chance = self._against + odds
        np.divide(odds, chance, out=chance)
        return prior, chance, 2 * float(np.add.reduce(chance) - chance.dot(chance))

    def even_chance(self) -> np.ndarray:
        """Return the chances at v = 1/2."""
        return 1 / (1 + self._against)
