"""The picture of a screen: a histogram on compressed axes, so that single far rows show."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = "#3b6fb6", "#c0182c"  # of good and of doubted rows
_LINEAR = 2  # robust sds, beyond which the axis is compressed
_TICKS, _SHORT_AXIS = 14, 12  # the most ticks, and the length up to which 2 and 5 get one
_BINS = 12, 90  # the fewest and the most
_MARGIN = 0.1  # on the compressed axis
_POINTS = 600  # of a curve
_LOWEST, _HEADROOM = 0.05, 3.0  # rows per bin, so that one row shows; and room for the legend


def _ticks(span: float) -> list[float]:
    """Return round numbers that lie well apart on a compressed axis of this length."""
    ticks = [0.0]
    for tick in np.outer(10.0 ** np.arange(16), [1, 2, 5] if span < _SHORT_AXIS else [1]).ravel():
        if np.arcsinh(tick / _LINEAR) - np.arcsinh(ticks[-1] / _LINEAR) > span / _TICKS:
            ticks.append(tick)
    return sorted({*ticks, *(-tick for tick in ticks[1:])})


def histogram(
    ax: "Axes | None",
    values: np.ndarray,
    doubted: np.ndarray,
    densities: Mapping[str, Callable[[np.ndarray], np.ndarray]],
    label: str,
    title: str,
) -> "Axes":
    """Draw kept and doubted ``values``, with the densities of the bulk and of any outliers."""
    import matplotlib.pyplot as plt

    if ax is None:
        ax = plt.subplots(figsize=(7, 4.2), layout="constrained")[1]
    # Bins are equally wide on the compressed axis, and the curves are in rows per bin.
    places = np.arcsinh(values / _LINEAR)
    bins = int(np.clip(np.ptp(places) * len(places) ** (1 / 3), *_BINS))
    lowest = places.min() - _MARGIN if places.min() < 0 else 0
    edges = np.linspace(lowest, places.max() + _MARGIN, bins + 1)
    ax.hist(
        [values[~doubted], values[doubted]],
        (_LINEAR * np.sinh(edges)).tolist(),
        stacked=True,
        color=_COLOURS,
        alpha=0.45,
        label=["Kept rows", "Doubted rows"],
    )
    grid = _LINEAR * np.sinh(np.linspace(edges[0], edges[-1], _POINTS))
    per_bin = len(places) * (edges[1] - edges[0]) * np.hypot(_LINEAR, grid)
    curves = [per_bin * density(grid) for density in densities.values()]
    for name, curve, colour in zip(densities, curves, _COLOURS, strict=False):
        ax.plot(grid, curve, color=colour, label=name)
    ax.set_xscale("asinh", linear_width=_LINEAR)
    ax.set_xticks(_ticks(np.ptp(edges)))
    ax.set_xlim(grid[0], grid[-1])
    ax.set_yscale("log")
    ax.minorticks_off()
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:g}")
    ax.set_ylim(_LOWEST, _HEADROOM * np.r_[np.histogram(places, edges)[0], curves[0]].max())
    ax.set(xlabel=f"{label}, in robust standard deviations", ylabel="Rows")
    ax.set_title(title.capitalize(), fontsize="medium")
    ax.legend(frameon=False, fontsize="small")
    return ax
