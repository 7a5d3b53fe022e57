"""The plot of a `Regression`'s coefficients, beside the ordinary estimate."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from pymc_rbetel.regression.design import Design
from pymc_rbetel.regression.display import ORDINARY, OURS, literal
from pymc_rbetel.regression.ordinary import table as ordinary_table
from pymc_rbetel.regression.panels import Panel, panels_of
from pymc_rbetel.regression.report import ordinary_method

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# An axis grows by at most this many of its own lengths to show the ordinary estimate. Gross errors
# can make that a thousand times as wide as ours, which would then shrink to a dot.
_REACH = 3.0

# In inches: an axis's ticks and title, each of its rows, and the most that it or a column takes.
_TICKS, _TITLE, _ROW, _TALLEST, _COLUMN = 0.38, 0.22, 0.34, 11.0, 7.0
_LINE = 0.11  # the least between two labels
_LETTERS = 30  # in a line of a label
_APART = 0.19  # of a row: how far each estimate lies from its middle


def _limits(ours: pd.DataFrame, ordinary: pd.DataFrame) -> tuple[float, float]:
    """Return a range with zero, our intervals, and the ordinary ones that are near."""
    own = np.r_[0.0, ours.to_numpy().ravel()]
    low, high = np.nanmin(own), np.nanmax(own)
    reach, theirs = _REACH * (high - low), ordinary.to_numpy()
    near = ((low - reach <= theirs) & (theirs <= high + reach)).all(axis=1)
    shown = np.r_[low, high, theirs[near].ravel()]
    low, high = shown.min(), shown.max()
    margin = high - low or 1.0
    # An interval that leaves the axis needs room to be seen doing so.
    below, above = (0.25 if np.any(beyond) else 0.05 for beyond in (theirs < low, theirs > high))
    return low - below * margin, high + above * margin


def _mark_cut(ax: "Axes", row: pd.Series, at: float, in_words: bool) -> None:
    """Point to where an ordinary interval leaves the axis, and give its numbers."""
    low, high = ax.get_xlim()
    cut = {(low, "<"): row["lower"] < low, (high, ">"): row["upper"] > high}
    for edge, arrow in (key for key, beyond in cut.items() if beyond):
        ax.plot(edge, at, arrow, color=ORDINARY, markersize=5, clip_on=False)
    if in_words and any(cut.values()):
        ax.annotate(
            f"{row['mean']:.3g} ± {row['upper'] - row['mean']:.3g}",
            (1, at),
            (6, 0),
            xycoords=("axes fraction", "data"),
            textcoords="offset points",
            va="center",
            color=ORDINARY,
            fontsize="x-small",
        )


def _has_title(panel: Panel) -> bool:
    """Tell whether the rows' names are so long that their term is better said once."""
    return len(panel.rows) > 1 and max(map(len, panel.rows)) > _LETTERS


def _inches(panel: Panel) -> float:
    return min(_ROW * len(panel.rows), _TALLEST)


def _shortened(text: str, letters: int) -> str:
    half = letters // 2
    return text if len(text) <= letters else f"{text[: half - 1]}…{text[-half:]}"


def _label(ax: "Axes", panel: Panel, pitch: float) -> None:
    """Name as many rows as there is room for."""
    labels, lines = panel.rows, 1 + (pitch >= _ROW)
    if _has_title(panel):
        labels = panel.levels
        # A long title runs over the labels, and not out of the figure.
        side: Literal["left", "right"] = "left" if len(panel.term) <= _LETTERS else "right"
        ax.set_title(literal(_shortened(panel.term, 2 * _LETTERS)), loc=side, size="medium", pad=3)
    labels = [_shortened(x, lines * _LETTERS) for x in labels]
    if len(set(labels)) < len(labels):
        labels = panel.levels
    wrapped = (textwrap.wrap(x, max(_LETTERS, len(x) // lines + 6)) for x in labels)
    labels = [literal("\n".join(x)) for x in wrapped]
    step = int(np.ceil(_LINE / pitch))
    size = "x-small" if pitch < _ROW / 2 else "small" if "\n" in "".join(labels) else "medium"
    ax.set_yticks(range(0, len(labels), step), labels[::step], size=size)


def _draw(ax: "Axes", panel: Panel, ours: pd.DataFrame, ordinary: pd.DataFrame) -> None:
    n, ends = len(panel.rows), ["lower", "mean", "upper"]
    ours, ordinary = (x.reindex(panel.rows)[ends] for x in (ours, ordinary))
    pitch = _inches(panel) / n
    weight = max(pitch / _ROW, 0.4)
    # A spread has no ordinary estimate.
    apart = _APART * ordinary["mean"].notna().any()
    for table, shift, colour, marker in (
        (ours, -apart, OURS, "o"),
        (ordinary, apart, ORDINARY, "s"),
    ):
        at = np.arange(n) + shift
        ax.plot(
            table[["lower", "upper"]].T.to_numpy(), [at, at], color=colour, linewidth=2 * weight
        )
        ax.plot(table["mean"].to_numpy(), at, marker, color=colour, markersize=5 * weight)
    ax.set_xlim((-1.05, 1.05) if panel.correlations else _limits(ours, ordinary))
    ax.set_ylim(n - 0.5, -0.5)
    for k in range(n):
        _mark_cut(ax, ordinary.iloc[k], k + apart, pitch >= _LINE)
    for k in range(1, n, 2):
        ax.axhspan(k - 0.5, k + 0.5, color="0.5", alpha=0.08, linewidth=0, zorder=0)
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    _label(ax, panel, pitch)
    ax.tick_params(axis="y", length=0, pad=6)
    ax.tick_params(axis="x", labelsize="small", labelcolor="0.3")
    ax.locator_params(axis="x", nbins=5)
    ax.xaxis.set_major_formatter("{x:.7g}")
    ax.spines[["top", "left", "right"]].set_visible(False)


def _height(panels: Sequence[Panel]) -> float:
    return sum(_inches(x) + _TICKS + _TITLE * _has_title(x) for x in panels)


def _columns(panels: list[Panel]) -> list[list[Panel]]:
    """Deal the panels, in their order, into up to three columns of about one height."""
    total = _height(panels)
    heights = np.array([_height([x]) for x in panels])
    # No column is lower than its tallest panel, so another one would stand nearly empty.
    count = min(1 + (total > _COLUMN) + (total > 3 * _COLUMN), round(total / heights.max()))
    places = ((np.cumsum(heights) - heights / 2) * count // total).astype(int)
    return [[panels[j] for j in np.flatnonzero(places == k)] for k in np.unique(places)]


def plot(
    design: Design, ours: pd.DataFrame, prob: float, terms: Sequence[str] | None = None
) -> "Figure":
    """Draw some ``terms`` of a summary. Each has a scale of its own, since their units differ."""
    import matplotlib.pyplot as plt
    from matplotlib.lines import Line2D

    columns = _columns(panels_of(design, list(ours.index), terms))
    ordinary, method = ordinary_table(design, prob), ordinary_method(design)
    tallest = max(map(_height, columns))
    figure = plt.figure(figsize=(2 + 4.5 * len(columns), 0.5 + tallest), layout="constrained")
    parts = figure.subfigures(1, len(columns), squeeze=False)[0]
    for part, panels in zip(parts, columns, strict=True):
        heights = [_inches(x) for x in panels]
        if spare := tallest - _height(panels):
            heights.append(spare)
        grid = part.add_gridspec(len(heights), height_ratios=heights, hspace=0)
        for k, panel in enumerate(panels):
            _draw(part.add_subplot(grid[k]), panel, ours, ordinary)
    kinds = [
        (OURS, "o", f"Posterior mean and {100 * prob:g}% interval"),
        (ORDINARY, "s", f"{method}, all rows"),
    ]
    handles = [Line2D([], [], color=c, marker=m, markersize=5, label=x) for c, m, x in kinds]
    figure.legend(handles=handles, loc="outside upper center", ncols=2, frameon=False)
    return figure
