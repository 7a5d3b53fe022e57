"""The plot of the fitted value along one variable, over the data."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_rbetel.regression import display
from pymc_rbetel.regression.fitted import Fitted
from pymc_rbetel.regression.questions import subjects, view
from pymc_rbetel.regression.questions.curves import Curves
from pymc_rbetel.regression.questions.subjects import MOST_COLOURS, Split
from pymc_rbetel.regression.questions.variables import Variable, Variables
from pymc_rbetel.regression.questions.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Ours, then Okabe and Ito's for colour-blind eyes. Red is left for the outliers.
_COLOURS = (display.OURS, "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#444444")
_GREY, _DARK = "0.45", "#14294a"
_POINTS, _POINTS_OF_A_LEVEL = 101, 21  # on a curve with a band, and on a thin one
_MOST_ROWS, _MOST_OUTLIERS, _MOST_THIN = 3000, 500, 60  # more would merge into a blot
_JITTER = 0.03  # of a response of 0 and 1, away from the curve
_EDGES = {(0, 1): "^", (0, -1): "v", (1, 0): ">", (-1, 0): "<"}


class _Horizontal:
    """The variable's axis. A level's place is its number, and a logarithmic axis holds log10 x."""

    def __init__(self, variables: Variables, variable: Variable) -> None:
        self.levels, self.logs = None, False
        if not variable.continuous:
            self.levels, codes = variables.levels(variable)
            # A flagged row may hold a code such as 99 in a column of 0 and 1.
            self.x = np.where(codes < 0, np.inf, codes)
            self.bulk = View(-0.45, len(self.levels) - 0.55)
            return
        self._numbers = self.x = variable.numbers
        if view.suits_logs(self.x[variables.kept]):
            with np.errstate(divide="ignore"):
                self.logs, self.x = True, np.log10(np.maximum(self.x, 0))
        self.bulk = view.bulk(self.x[variables.kept])

    def settings(self, rows: np.ndarray, points: int) -> tuple[np.ndarray, pd.Series]:
        """Return places that span some rows, and the variable's values there."""
        if self.levels is not None:
            places = np.unique(self.x[rows]).astype(int)
            return places, self.levels.take(places)
        own = self._numbers[rows[self.bulk.side(self.x[rows]) == 0]]
        if len(own):
            even = (np.geomspace if self.logs else np.linspace)(own.min(), own.max(), points)
            # A formula may know only the values that it was fitted to.
            few = pd.unique(own) if len(pd.unique(own)) <= points else []
            own = np.unique(np.r_[even.clip(own.min(), own.max()), few])
        return np.log10(own) if self.logs else own, pd.Series(own)

    def drawn(self, places: Any) -> np.ndarray:
        """Return places in the units of the axis."""
        return 10 ** np.asarray(places) if self.logs else np.asarray(places)

    def label(self, ax: "Axes") -> None:
        """Give the axis its scale and its ticks."""
        if self.logs:
            ax.set_xscale("log")
        elif self.levels is None:
            ax.locator_params(axis="x", integer=bool((self.x % 1 == 0).all()))
        else:
            every = -(-len(self.levels) // display.MOST_LABELS)
            labels = [display.literal(x) for x in subjects.level_labels(self.levels)[::every]]
            crowded = len(labels) * max(map(len, labels)) > 55  # letters across the axis
            turned: dict[str, Any] = {
                "rotation": 45,
                "ha": "right",
                "rotation_mode": "anchor",
                "size": "small",
            }
            ax.set_xticks(range(0, len(self.levels), every), labels, **(turned if crowded else {}))


class _Curve(NamedTuple):
    places: np.ndarray
    table: pd.DataFrame
    colour: str
    label: str | None  # None for a thin one


def _some(rows: np.ndarray, most: int) -> np.ndarray:
    """Choose at random, and the same each time."""
    return np.sort(np.random.default_rng(0).permutation(rows)[:most])


def _curves(
    curves: Curves, axis: _Horizontal, kept: np.ndarray, split: Split | None, prob: float
) -> tuple[list[_Curve], np.ndarray]:
    """Return the curves, and each row's place among those with a colour of their own, or -1."""
    sets = {} if split is None else pd.Series(kept).groupby(split.codes[kept]).indices
    wanted: list[tuple[np.ndarray, str, str | None]]
    if split is not None and len(sets) <= MOST_COLOURS:
        own = zip(sets.items(), _COLOURS, strict=False)
        wanted = [(kept[at], colour, split.labels[code]) for (code, at), colour in own]
        places = pd.Index(sets).get_indexer(split.codes)
    else:
        thin = _some(np.array(list(sets), int), _MOST_THIN)
        wanted = [(kept[sets[k]], display.OURS, None) for k in thin]
        wanted.append((kept, _DARK if sets else display.OURS, ""))
        places = np.full(len(axis.x), -1)
    found = []
    for rows, colour, label in wanted:
        at, settings = axis.settings(rows, _POINTS_OF_A_LEVEL if label is None else _POINTS)
        if len(at):
            table = curves.at(settings, rows, prob, len(wanted))
            known = table.notna().all(axis=1).to_numpy()
            found.append(_Curve(at[known], table[known], colour, label))
    return found, places


def _draw_curve(ax: "Axes", axis: _Horizontal, curve: _Curve, shift: float, width: float) -> Any:
    """Draw a curve, or a bar of some ``width`` at each level. Return its key for the legend."""
    x, colour, table = axis.drawn(curve.places + shift), curve.colour, curve.table
    if curve.label is None:
        return ax.plot(x, table["mean"], color=colour, linewidth=0.7, alpha=0.3, zorder=2)[0]
    table = table[["mean", "lower", "upper"]].to_numpy()
    if axis.levels is not None:  # two ends and a gap for each level
        x = (x[:, None] + np.array([-0.4, 0.4, np.nan]) * width).ravel()
        table = table.repeat(3, axis=0)
    elif len(x) == 1:
        reach = (table[:, 1:] - table[:, :1]).T * [[-1], [1]]
        return ax.errorbar(x, table[:, 0], reach.clip(0), fmt="D", color=colour, zorder=4)
    band = ax.fill_between(x, *table.T[1:], color=colour, alpha=0.25, linewidth=0, zorder=3)
    line = ax.plot(x, table[:, 0], color=colour, linewidth=2, solid_capstyle="butt", zorder=4)
    return band, line[0]


def _count(shown: np.ndarray, rows: np.ndarray) -> str:
    return f"{len(shown):,} of {len(rows):,} shown" if len(shown) < len(rows) else f"{len(rows):,}"


def _draw_rows(
    ax: "Axes", axis: _Horizontal, x: np.ndarray, y: np.ndarray, views: list[View], **style: Any
) -> bool:
    """Draw some rows, the far ones as arrows on the edge. Tell whether there are such."""
    across, up = (own.side(z) for own, z in zip(views, (x, y), strict=True))
    across = np.where(up, 0, across)
    x, y = axis.drawn(x.clip(*views[0])), y.clip(*views[1])
    inside = (across == 0) & (up == 0)
    each = {key: z[inside] if isinstance(z, np.ndarray) else z for key, z in style.items()}
    ax.scatter(x[inside], y[inside], **each)
    for (right, top), marker in _EDGES.items():
        if (own := (across == right) & (up == top)).any():
            colour = style["c"][own] if isinstance(style["c"], np.ndarray) else style["c"]
            ax.scatter(x[own], y[own], 36, colour, marker=marker, lw=0, clip_on=False, zorder=6)
    return not inside.all()


def _key(marker: str, colour: str, size: float = 6, linewidth: float = 0) -> Any:
    from matplotlib.lines import Line2D

    return Line2D([], [], linewidth=linewidth, color=colour, marker=marker, markersize=size)


def _legend_of_sets(ax: "Axes", split: Split, handles: dict[str | None, Any]) -> Any:
    """Name the colours beside the axis, and return a key that stands for all of them."""
    from matplotlib.patches import Patch

    ax.legend(
        handles.values(),
        list(map(display.literal, handles)),
        title=display.literal(split.name),
        loc="upper left",
        bbox_to_anchor=(1.02, 1),
        alignment="left",
        frameon=False,
    )
    return Patch(color=_GREY, alpha=0.25, linewidth=0), _key("", _GREY, linewidth=2)


def _draw_data(
    ax: "Axes",
    axis: _Horizontal,
    x: np.ndarray,
    curves: Curves,
    found: list[_Curve],
    flagged: np.ndarray,
    colours: np.ndarray,
) -> dict[str, Any]:
    """Draw the rows and set the limits. Return the entries of the legend."""
    y, weights = curves.scale.y, curves.scale.weights
    kept, aside = np.flatnonzero(~flagged), np.flatnonzero(flagged)
    shown, marked = _some(kept, _MOST_ROWS), _some(aside, _MOST_OUTLIERS)
    if np.isin(y, (0, 1)).all():
        y = y + (2 * y - 1) * np.random.default_rng(1).uniform(0, _JITTER, len(y))
        ax.set_yticks(np.linspace(0, 1, 6))
    tables = pd.concat([own.table for own in found])
    height = View(*np.quantile([*view.bulk(y[shown]), *tables["mean"]], [0, 1]))
    height = height.widened(np.r_[y[marked], tables["lower"], tables["upper"]]).padded()
    views = [axis.bulk.widened(axis.x[marked]).padded(), height]
    crowd = min(1.0, (150 / len(shown)) ** 0.3)
    areas = 20 * crowd * np.clip(weights[shown] / weights[kept].mean(), 0.3, 8)
    style = {"c": colours[shown], "s": areas, "alpha": 0.55 * crowd, "lw": 0, "zorder": 1}
    far = _draw_rows(ax, axis, x[shown], y[shown], views, **style)
    keys = {f"Rows kept ({_count(shown, kept)})": _key("o", "0.65", 4)}
    if len(marked):
        style = {"c": display.ORDINARY, "s": 32, "marker": "x", "lw": 1.3, "zorder": 6}
        if _draw_rows(ax, axis, x[marked], y[marked], views, **style):
            keys["Set aside, beyond the axes"] = _key("^", display.ORDINARY)
        keys = {f"Set aside ({_count(marked, aside)})": _key("x", display.ORDINARY)} | keys
    keys |= {"Kept, beyond the axes": _key("^", _GREY)} if far else {}
    ax.set(xlim=axis.drawn(views[0]), ylim=height)
    return dict(sorted(keys.items(), key=lambda x: ("beyond" in x[0], x[0])))


def plot_effect(fitted: Fitted, name: str, by: str | None, prob: float) -> "Figure":
    """Return the figure of `Regression.plot_effect`."""
    import matplotlib.pyplot as plt

    design, flagged = fitted.design, fitted.flagged()
    display.tails(prob)
    with design.evaluating():
        variables = Variables(design, np.flatnonzero(~flagged))
        variable = subjects.variable(variables, name)
        split = None if by is None else subjects.split(variables, by, variable)
        axis, curves = _Horizontal(variables, variable), Curves(fitted, variables, variable)
        found, sets = _curves(curves, axis, variables.kept, split, prob)
    if not any(len(own.places) for own in found):
        raise ValueError(
            f"No value of {name!r} suits every row, so it has no curve. Call predict() on rows of "
            "your choice."
        )
    figure, ax = plt.subplots(figsize=(7, 4.8))
    figure.set_layout_engine("constrained", h_pad=0.08)
    axis.label(ax)
    # Beside a level, each set of rows has a lane of its own.
    lanes, x = max(sets.max() + 1, 1), axis.x
    width = 0 if axis.levels is None else 0.7 / lanes
    shifts = dict(zip(_COLOURS, (np.arange(lanes) - (lanes - 1) / 2) * width, strict=False))
    jitter = np.random.default_rng(2).uniform(-0.3, 0.3, len(x))
    x = x + (np.maximum(sets, 0) - (lanes - 1) / 2 + jitter) * width
    handles = {
        own.label: _draw_curve(ax, axis, own, shifts.get(own.colour, 0), width) for own in found
    }
    keys = _draw_data(ax, axis, x, curves, found, flagged, np.array([*_COLOURS, _GREY])[sets])

    what = "Mean" if design.options.quantile is None else f"{design.options.quantile:g} quantile"
    title = f"{what} and {100 * prob:g}% interval"
    if split is None:
        keys = {title: handles[""]} | keys
    elif sets.max() >= 0:
        keys = {title: _legend_of_sets(ax, split, handles)} | keys
    else:
        count, total = len(found) - 1, len(np.unique(split.codes[~flagged]))
        each = f"Each {display.literal(split.name)}" + f" ({count} of {total:,})" * (count < total)
        keys = {title: handles[""], each: _key("", display.OURS, linewidth=0.7)} | keys
    across = len(keys) if len(keys) <= 3 else -(-len(keys) // 2)
    figure.legend(
        keys.values(),
        keys,
        loc="outside upper center",
        ncols=across,
        frameon=False,
        fontsize="small",
    )
    ax.set(xlabel=display.literal(variable.name), ylabel=display.literal(curves.scale.label))
    ax.spines[["top", "right"]].set_visible(False)
    return figure
