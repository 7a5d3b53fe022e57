"""Plots of the indicators. ArviZ has the traces, densities and summaries."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_rbetel import names
from pymc_rbetel.compat import Results
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.inputs import arrays
from pymc_rbetel.results.table import choose_indicators, find_indicators, group_of, inclusion

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = ("#3b6fb6", "#e8a33d", "#c0182c")  # good, doubtful, outlier


def _axis(ax: "Axes | None") -> "Axes":
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(7, 4.2), layout="constrained")[1] if ax is None else ax


def _scatter(ax: "Axes", x: np.ndarray, y: np.ndarray, suspicion: np.ndarray) -> Any:
    """Draw the rows, the suspects on top, with marks that shrink as they multiply."""
    from matplotlib.colors import LinearSegmentedColormap

    order = np.argsort(suspicion, kind="stable")
    size = np.clip(300 / np.sqrt(len(x)), 1.5, 40)
    # A handful of suspects must stay visible among 100,000 rows.
    suspect_size = np.clip(120 / np.sqrt(1 + np.count_nonzero(suspicion > 0.5)), size, 40)
    return ax.scatter(
        x[order],
        y[order],
        c=suspicion[order],
        s=np.where(suspicion[order] > 0.5, suspect_size, size),
        cmap=LinearSegmentedColormap.from_list("outlier", _COLOURS),
        vmin=0,
        vmax=1,
        linewidths=0,
        rasterized=len(x) > 5000,
        zorder=2,
    )


def _name_suspects(
    ax: "Axes", x: np.ndarray, y: np.ndarray, labels: Any, suspicion: np.ndarray, most: int
) -> None:
    """Label the most suspect rows, each at the nearest place that is still free."""
    from matplotlib.transforms import Bbox

    ax.get_figure(root=True).draw_without_rendering()  # type: ignore[union-attr]
    suspects = [i for i in np.argsort(-suspicion, kind="stable")[:most] if suspicion[i] > 0.5]
    places = ax.transData.transform(np.column_stack([x, y]))
    point = ax.figure.dpi / 72
    taken = [Bbox([place - 5 * point, place + 5 * point]) for place in places[suspects]]
    frame = ax.get_window_extent().padded(-6 * point)
    offsets = [
        (side * 7, sign * 11 * k) for k in range(most + 1) for sign in (-1, 1) for side in (1, -1)
    ]
    for i in suspects:
        text = ax.annotate(str(labels[i]), (x[i], y[i]), (0, 0), textcoords="offset points", size=8)
        width, height = text.get_window_extent().size
        text.remove()
        for dx, dy in offsets:
            corner = places[i] + np.array([dx, dy]) * point - [width * (dx < 0), height / 2]
            box = Bbox([corner, corner + np.array([width, height])])
            if frame.count_contains(box.get_points()) == 2 and not box.count_overlaps(taken):
                break
        else:
            dx, dy = offsets[0]
        taken.append(box)
        line = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 3}
        ax.annotate(
            str(labels[i]),
            (x[i], y[i]),
            (dx, dy),
            textcoords="offset points",
            size=8,
            ha="left" if dx > 0 else "right",
            va="center",
            bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.5},
            arrowprops=line | {"relpos": (float(dx < 0), 0.5)} if dy else None,
        ).set_in_layout(False)


def plot_outliers(
    idata: Results, var_name: str | None = None, *, max_labels: int = 10, ax: "Axes | None" = None
) -> "Axes":
    """Plot each row's probability of being an outlier, and name the suspects.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A result, with or without the draws of s.
    var_name : str, optional
        The indicators' name. It is needed only if the model has several.
    max_labels : int, default 10
        The most rows to name, among those with a probability above 1/2.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes
    """
    labels, kept, _ = inclusion(idata, choose_indicators(idata, var_name))
    ax, rows, suspicion = _axis(ax), np.arange(len(kept)), 1 - kept
    if len(rows) <= 200:
        ax.vlines(rows, 0, suspicion, color="0.85", linewidth=0.8, zorder=1)
    ax.axhline(0.5, color="0.6", linewidth=0.8, linestyle=":")
    _scatter(ax, rows, suspicion, suspicion)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="Row", ylabel="P(outlier)", ylim=(-0.03, 1.12), yticks=np.linspace(0, 1, 5))
    ax.set_title(f"{np.count_nonzero(suspicion > 0.5):,} of {len(rows):,} rows above 0.5", size=10)
    _name_suspects(ax, rows, suspicion, labels, suspicion, max_labels)
    return ax


def _coefficients(idata: Results, coef: str | None, width: int) -> np.ndarray:
    """Return the draws of the coefficients, one row each."""
    posterior = group_of(idata, "posterior")
    fitting = [
        str(name)
        for name, draws in posterior.items()
        if draws.dtype.kind == "f"
        and draws.size == width * draws["chain"].size * draws["draw"].size
    ]
    if coef not in fitting and (coef is not None or len(fitting) != 1):
        raise ValueError(
            f"Name the variable that holds the {width} coefficients with coef=. The variables "
            f"of that size are {fitting}; a pm.Deterministic can stack separate ones."
        )
    return (
        posterior[coef or fitting[0]].transpose("chain", "draw", ...).to_numpy().reshape(-1, width)
    )


def plot_fit(
    idata: Results,
    y: TensorLike,
    X: TensorLike,
    coef: str | None = None,
    var_name: str | None = None,
    *,
    column: int | str | None = None,
    prob: float = 0.95,
    max_labels: int = 10,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the data and the fitted line, with rows coloured by their outlier probability.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A result, with or without the draws of s. For BETEL all rows get one colour.
    y : array_like of shape (n,)
        The response.
    X : array_like of shape (n, p) or (n,)
        The regressors as in the model. A vector stands for an intercept and that regressor.
    coef : str, optional
        The variable that holds the coefficients. It is needed if several have p entries.
    var_name : str, optional
        The indicators' name. It is needed only if the model has several.
    column : int or str, optional
        The column of X to plot along, by default the first that varies. The other columns
        are held at their medians, in the line and in the points (a partial residual plot).
    prob : float, default 0.95
        The mass of the pointwise, equal-tailed credible band.
    max_labels : int, default 10
        The most suspects to name.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes
    """
    y, X = tensors.current_value(y), tensors.current_value(X)
    response, design = arrays.as_vector(y, "y"), arrays.as_matrix(X, "X")
    arrays.require_same_rows(y=y, X=X)
    columns = arrays.column_labels(X, design.shape[1])
    if np.ndim(X) == 1:
        design = np.column_stack([np.ones(len(design)), design])
        columns = ["intercept", getattr(X, "name", None) or "x"]
    if column is None:
        column = columns[int(np.argmax(np.ptp(design, axis=0) > 0))]
    if column not in columns and column not in range(len(columns)):
        raise ValueError(f"X has no column {column!r}. Choose from {columns}.")
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie in (0, 1), but is {prob}.")
    j = columns.index(column) if column in columns else int(column)
    draws = _coefficients(idata, coef, design.shape[1])
    robust = var_name is not None or find_indicators(idata)
    labels, kept = np.arange(len(design)), np.ones(len(design))
    if robust:
        labels, kept, _ = inclusion(idata, choose_indicators(idata, var_name))
        arrays.require_same_rows(y=response, idata=kept)

    x, typical = design[:, j], np.median(design, axis=0)
    others = np.delete(design - typical, j, axis=1)
    response = response - others @ np.delete(draws.mean(axis=0), j)
    grid = np.tile(typical, (100, 1))
    grid[:, j] = np.linspace(x.min(), x.max(), len(grid))
    lines = draws @ grid.T
    band = np.quantile(lines, [(1 - prob) / 2, (1 + prob) / 2], axis=0)

    ax = _axis(ax)
    points = _scatter(ax, x, response, 1 - kept)
    label = f"{100 * prob:g}% credible band"
    ax.fill_between(grid[:, j], *band, color="0.3", alpha=0.25, linewidth=0, label=label, zorder=3)
    ax.plot(grid[:, j], lines.mean(axis=0), color="0.1", linewidth=1.2, label="Posterior mean")
    ax.legend(loc="upper left" if draws[:, j].mean() > 0 else "upper right", fontsize=8)
    ylabel = str(getattr(y, "name", None) or "y") + (
        ", others at their medians" * bool(others.any())
    )
    ax.set(xlabel=columns[j] if isinstance(columns[j], str) else f"X[:, {j}]", ylabel=ylabel)
    if robust:
        ax.figure.colorbar(points, ax=ax, label="P(outlier)")
    # Among equally sure outliers, name the farthest from the line.
    distance = np.abs(response - np.interp(x, grid[:, j], lines.mean(axis=0)))
    ranks = np.argsort(np.argsort(distance)) / len(x)
    _name_suspects(ax, x, response, labels, 1 - kept + 1e-9 * ranks, max_labels)
    return ax


def plot_k_trace(
    idata: Results, var_name: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot K, the number of rows kept, along each chain.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A result, with or without the draws of s.
    var_name : str, optional
        The indicators' name. It is needed only if the model has several.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes
    """
    name = choose_indicators(idata, var_name)
    counts = group_of(idata, "sample_stats").get(names.statistics(name).K)
    if counts is None:
        draws = group_of(idata, "posterior")[name]
        counts = draws.sum([draws.dims[-1]])
    ax = _axis(ax)
    for chain, own in zip(counts["chain"].values, counts.transpose("chain", "draw"), strict=True):
        ax.plot(counts["draw"], own, linewidth=0.7, alpha=0.75, label=f"Chain {chain}")
    ax.locator_params(axis="y", integer=True)
    ax.ticklabel_format(axis="y", style="plain", useOffset=False)
    ax.margins(x=0, y=0.15)
    ax.set(xlabel="Draw", ylabel=f"K, rows kept by {name}")
    ax.legend(loc="lower right", ncols=4, fontsize=8)
    return ax
