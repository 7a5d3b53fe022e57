"""The plot of a `Regression`'s coefficients, beside the ordinary estimate."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymc_rbetel.estimation.sandwich import influence
from pymc_rbetel.regression import preparation
from pymc_rbetel.regression.design import Design
from pymc_rbetel.regression.display import ORDINARY, OURS, literal, normal_table
from pymc_rbetel.regression.levels.normal import Normal
from pymc_rbetel.regression.levels.pilot import fit_pilot
from pymc_rbetel.regression.report import ordinary_method

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _ordinary(design: Design, prob: float) -> pd.DataFrame:
    rows = preparation.demeaned(design, design.rows.weights)[0]
    fit = preparation.ordinary(design, rows)
    if design.groupings:
        pilot = fit_pilot(design, np.ones(len(rows.y), bool), fit.coef)
        coef, sd = pilot.fit.x, Normal(pilot).standard_errors()
    else:
        coef, sd = fit.coef, np.linalg.norm(influence(rows, fit, design.form), axis=0)
    return normal_table(coef, sd, prob).set_axis(design.terms)


def plot(design: Design, ours: pd.DataFrame, prob: float) -> "Figure":
    """Draw each term on a scale of its own, since their units differ."""
    import matplotlib.pyplot as plt

    ordinary, method = _ordinary(design, prob), ordinary_method(design)
    columns = 1 + (len(ours) > 8) + (len(ours) > 24)
    rows = -(-len(ours) // columns)
    size = (2 + 4.5 * columns, 0.6 + 0.72 * rows)
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    kinds = [
        (ours, 1, OURS, "o", "Posterior"),
        (ordinary, 0, ORDINARY, "s", f"{method}, all rows"),
    ]
    for ax in axes.T.flat[len(ours) :]:
        ax.remove()
    for ax, term in zip(axes.T.flat, ours.index, strict=False):
        for table, height, colour, marker, label in kinds:
            row = table.reindex([term]).iloc[0]  # a spread has no ordinary estimate
            ax.plot([row["lower"], row["upper"]], [height, height], color=colour, linewidth=2)
            ax.plot(row["mean"], height, marker, color=colour, markersize=5, label=label)
        low, high = ax.get_xlim()
        if low < 0 < high:
            ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
        ax.set_yticks([0.5], [literal(term)])
        ax.set_ylim(-0.8, 1.8)
        ax.tick_params(axis="y", length=0)
        ax.tick_params(axis="x", labelsize="small", labelcolor="0.3")
        ax.locator_params(axis="x", nbins=5)
        ax.xaxis.set_major_formatter("{x:.7g}")
        ax.spines[["top", "left", "right"]].set_visible(False)
    handles, labels = axes[0, 0].get_legend_handles_labels()
    labels[0] += f" mean and {100 * prob:g}% interval"
    figure.legend(handles, labels, loc="outside upper center", ncols=2, frameon=False)
    return figure
