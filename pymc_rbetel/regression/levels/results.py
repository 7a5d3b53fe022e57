"""What a fit says of each level: a table, a plot, and its part in a prediction."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from pymc_rbetel import names
from pymc_rbetel.compat import Results
from pymc_rbetel.regression import display
from pymc_rbetel.regression.display import MOST_LABELS
from pymc_rbetel.regression.levels import stored
from pymc_rbetel.regression.levels.groupings import Grouping

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS_ACROSS = 3


def tables(idata: Results, groupings: Sequence[Grouping], prob: float) -> dict[str, pd.DataFrame]:
    """Summarise each effect, with a row for each level."""
    if not groupings:
        raise ValueError(
            "This model has no random effects. Add a term such as (1 | g) to the formula."
        )
    found = {}
    for place, own in enumerate(groupings):
        draws = stored.effect_draws(idata, place, own).to_numpy()
        for j, term in enumerate(own.terms):
            found[term] = display.summary(draws[:, :, j], own.levels.labels, prob)
    return found


def joined(by_term: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Put several effects' tables under one another, and leave a single one as it is."""
    if len(by_term) == 1:
        return next(iter(by_term.values()))
    table = pd.concat([x.reset_index(drop=True) for x in by_term.values()])
    pairs = [(term, level) for term, own in by_term.items() for level in own.index]
    return table.set_axis(pd.MultiIndex.from_tuples(pairs, names=[names.TERM, "level"]))


def caterpillars(by_term: dict[str, pd.DataFrame], prob: float) -> "Figure":
    """Draw each effect's levels in the order of their means."""
    import matplotlib.pyplot as plt

    across = min(len(by_term), _PANELS_ACROSS)
    down, longest = -(-len(by_term) // across), max(map(len, by_term.values()))
    size = (1.5 + 3.5 * across, 0.4 + down * (1.1 + 0.16 * np.clip(longest, 8, MOST_LABELS)))
    figure, axes = plt.subplots(down, across, figsize=size, layout="constrained", squeeze=False)
    for ax in axes.flat[len(by_term) :]:
        ax.remove()
    for ax, (term, table) in zip(axes.flat, by_term.items(), strict=False):
        table, heights = table.sort_values("mean"), np.arange(len(table))
        thin = min(1.0, (MOST_LABELS / len(table)) ** 0.5)
        ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
        ends = table["lower"], table["upper"]
        ax.hlines(heights, *ends, color=display.OURS, linewidth=1.5 * thin, alpha=0.6)
        ax.plot(table["mean"], heights, "o", color=display.OURS, markersize=max(4 * thin, 1))
        if len(table) <= MOST_LABELS:
            ax.set_yticks(heights, map(display.literal, table.index), fontsize="small")
        else:
            ax.set_yticks([])
            ax.set_ylabel(f"{len(table):,} levels, in the order of their means")
        ax.set_title(display.literal(term), fontsize="medium")
        ax.tick_params(axis="y", length=0)
        ax.locator_params(axis="x", nbins=5)
        ax.spines[["top", "left", "right"]].set_visible(False)
    figure.supxlabel(f"Posterior mean and {100 * prob:g}% interval", fontsize="medium")
    return figure


class Predictor:
    """The levels' part of the linear predictor, with a row for each draw."""

    def __init__(self, idata: Results, groupings: Sequence[Grouping]) -> None:
        spread = stored.spread_draws(idata, groupings)
        count = spread.sizes["chain"] * spread.sizes["draw"]
        self._effects, self._covariances = [], []
        for place, own in enumerate(groupings):
            draws = stored.effect_draws(idata, place, own).to_numpy()
            self._effects.append(draws.reshape(count, len(own.effects), -1))
            sds = spread.sel({names.SPREAD_TERM: own.sds}).to_numpy().reshape(count, -1)
            cells = np.tile(np.eye(len(own.effects)), (count, 1, 1))
            for (i, j), name in zip(own.pairs, own.correlations, strict=True):
                draws = spread.sel({names.SPREAD_TERM: name}).to_numpy()
                cells[:, i, j] = cells[:, j, i] = draws.ravel()
            self._covariances.append(cells * sds[:, :, None] * sds[:, None])
        # A normal's quantiles in a fixed order, so that a result always predicts the same.
        self._noise = special.ndtri((np.random.default_rng(0).permutation(count) + 0.5) / count)

    def __call__(self, Z: np.ndarray, levels: Sequence[np.ndarray]) -> np.ndarray:
        """Take all factors' columns side by side, and each one's levels, with -1 for new ones."""
        total, variance = np.zeros((2, len(self._noise), len(Z)))
        for effects, cells, codes in zip(self._effects, self._covariances, levels, strict=True):
            own, Z = np.hsplit(Z, [effects.shape[1]])
            for j, column in enumerate(own.T):
                total += effects[:, j, codes] * (column * (codes >= 0))
            if len(new := own[codes < 0]):
                squares = (new[:, :, None] * new[:, None]).reshape(len(new), -1)
                variance[:, codes < 0] += cells.reshape(len(cells), -1) @ squares.T
        return total + np.sqrt(np.maximum(variance, 0)) * self._noise[:, None]
