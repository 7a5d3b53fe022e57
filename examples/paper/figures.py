"""The paper's figures, drawn from the saved fits."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

import pymc_rbetel as rb
from examples.paper.designs import PLANS, Data, data_for
from examples.paper.runner import Results
from examples.paper.tables import LABELS, Cell

COLOURS = {
    "betel": "#d98e04",
    "rbetel": "#2a5caa",
    "screened": "#c0182c",
    "mm": "#3c8d5a",
    "student": "#8064a2",
    "ols": "#7f7f7f",
}


def _panels(count: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(min(5.5 * count, 13.5), 4), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def _colour(method: str) -> str:
    return COLOURS[method.partition(":")[0]]


def _points(ax: Axes, x: np.ndarray, data: Data, name: str) -> None:
    ax.plot(x[~data.outliers], data.y[~data.outliers], ".", color="0.6", markersize=4)
    ax.plot(x[data.outliers], data.y[data.outliers], "k^", markersize=4, label=name)


def _densities(ax: Axes, results: Results, study: str, j: int, xlabel: str) -> None:
    named = set()
    for method in PLANS[study][1]:
        label = LABELS[method.partition(":")[0]]
        for draws in Cell(results, study, "one", method)["draws"]:
            grid = np.linspace(*np.quantile(draws[:, j], [0.0005, 0.9995]), 200)
            density = stats.gaussian_kde(draws[:, j])(grid)
            ax.plot(grid, density, color=_colour(method), label=None if label in named else label)
            named.add(label)
    ax.set(xlabel=xlabel, ylabel="Posterior density", ylim=(0, None))
    ax.legend(fontsize=8)


def _boxes(ax: Axes, results: Results, study: str, j: int, **labels: str) -> None:
    designs, methods, _ = PLANS[study]
    for k, method in enumerate(methods):
        cells = [Cell(results, study, design, method) for design in designs]
        ax.boxplot(
            [cell.column("mean", j) for cell in cells],
            positions=np.arange(len(designs)) + 0.16 * (k - 2),
            widths=0.13,
            patch_artist=True,
            boxprops={"facecolor": _colour(method)},
            medianprops={"color": "white"},
            flierprops={"markersize": 2},
            label=LABELS[method],
        )
    ax.axhline(cells[0].truth[j], color="k", linestyle=":", linewidth=1)
    ax.set(xticks=range(len(designs)), xticklabels=designs, **labels)


def _sample(results: Results) -> Figure:
    figure, (left, right) = _panels(2)
    data = data_for("sample")
    _points(left, np.arange(100), data, "Outliers")
    left.axhline(data.y.mean(), color="k", linewidth=1, label="Mean")
    left.axhline(np.median(data.y), color="k", linewidth=1, linestyle="--", label="Median")
    left.axhline(1, color=COLOURS["rbetel"], linestyle=":", label="True location")
    left.set(xlabel="Row", ylabel="y")
    left.legend(fontsize=8, ncols=2)
    _densities(right, results, "sample", 0, "μ")
    right.axvline(1, color="k", linestyle=":", linewidth=1)
    return figure


def _location(results: Results) -> Figure:
    figure, (ax,) = _panels(1)
    _boxes(ax, results, "location", 0, xlabel="Outliers at", ylabel="Estimate of μ")
    figure.legend(loc="outside upper center", ncols=5, fontsize=8)
    return figure


def _regression(results: Results) -> Figure:
    figure, (left, *boxes) = _panels(3)
    data = data_for("regression", "0.95")
    _points(left, data.X[:, 1], data, "Outliers")
    ends = data.X[[0, -1]]
    for method, coef in [
        ("ols", np.linalg.lstsq(data.X, data.y)[0]),
        ("mm", rb.mm_regression(data.y, data.X).coef),
    ]:
        left.plot(ends[:, 1], ends @ coef, color=_colour(method), label=LABELS[method])
    left.plot(ends[:, 1], ends @ data.truth, "k:", label="True line")
    left.set(xlabel="x", ylabel="y")
    left.legend(fontsize=8)
    for j, (ax, name) in enumerate(zip(boxes, ["intercept", "slope"], strict=True)):
        _boxes(ax, results, "regression", j, xlabel="v*", ylabel=f"Estimate of the {name}")
    figure.legend(*boxes[0].get_legend_handles_labels(), loc="outside upper right", ncols=5)
    return figure


def _animals(results: Results) -> Figure:
    figure, (left, middle, right) = _panels(3)
    data = data_for("animals")
    _points(left, data.X[:, 1], data, "Dinosaurs")
    ends = data.X[np.argsort(data.X[:, 1])[[0, -1]]]
    for method in PLANS["animals"][1]:
        for coef in Cell(results, "animals", "one", method)["mean"]:
            style = {
                "color": _colour(method),
                "linestyle": "--" if method in ("ols", "mm") else "-",
            }
            left.plot(ends[:, 1], ends @ coef, linewidth=1, label=LABELS[method], **style)
    left.set(xlabel="log body weight", ylabel="log brain weight")
    left.legend(fontsize=8)
    _densities(middle, results, "animals", 0, "Intercept")
    _densities(right, results, "animals", 1, "Slope")
    return figure


FIGURES = {"sample": _sample, "location": _location, "regression": _regression, "animals": _animals}
