"""What the adaptive screen learned, in words and as a plot."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_rbetel.inputs import vocabulary
from pymc_rbetel.screening.mixture import densities as mx
from pymc_rbetel.screening.mixture.verdict import Verdict, is_large_group

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GOOD, _DOUBTED = "#3b6fb6", "#c0182c"

# More coded rows than this share bring a warning, as so common a value may well be real. The
# further rows keep a small sample quiet.
_CODED_SHARE, _CODED_ROWS = 0.1, 5

# These choose only the words for a bulk.
_SLIGHT_LEAN = 0.12  # of τρ, below which a histogram looks symmetric
_HEAVY_TAIL = 0.3  # of τ, below which it looks normal
_ENDS = 1.5  # the normal score of a low or a high fitted value: 7% lie beyond each

# These set only the look of the plot.
_LINEAR = 2  # robust sds, beyond which the axis is compressed
_TICKS, _SHORT_AXIS = 14, 12  # the most ticks, and the length up to which 2 and 5 get one
_BINS = 12, 90  # the fewest and the most
_MARGIN = 0.1  # on the compressed axis
_POINTS = 600  # of a curve
_LEVELS = np.linspace(0.01, 0.99, 50)  # the fitted values' quantiles that the bulk is averaged over
_LOWEST, _HEADROOM = 0.05, 3.0  # rows per bin, so that one row shows; and room for the legend


class Findings(NamedTuple):
    """The screen's working, with the rows in its own order and y on its own side."""

    odds: np.ndarray
    verdict: Verdict | None
    shown: np.ndarray  # the rows whose residuals the mixture describes
    tied: np.ndarray
    coded: np.ndarray
    misplaced: np.ndarray

    def concern(self, asked: bool) -> str | None:
        """Say what the user should look at before trusting the log odds, if anything.

        A screen that keeps every row is news only to a user who ``asked`` for it.
        """
        n, coded, doubted = len(self.odds), self.coded.sum(), int(np.sum(self.odds < 0))
        words = vocabulary.current()
        y, keep_all, shown = words.response, words.keep_all, words.to_see_the_screen
        if self.verdict is None:
            if not (asked or doubted):
                return None
            return (
                f"Apart from their ties, {y} or its residuals take too few values to learn a shape "
                f"from. So only values of {y} that stand far off are doubted, here {doubted}, and "
                f"the regressors are not checked. To keep every row, {keep_all}."
            )
        if coded > _CODED_SHARE * n + _CODED_ROWS:
            return (
                f"{coded / n:.0%} of the rows repeat a value far from the rest of {y}. The screen "
                "takes it for a code for missing data, and doubts them. If so, remove these rows. "
                f"If the value is real, such as a zero on a log scale, {keep_all}."
            )
        if is_large_group(doubted, n):
            return (
                f"The screen doubts {doubted / n:.0%} of the rows, which lie apart from the rest. "
                "If they are a sound group of their own, add the regressor that tells them apart, "
                f"or {keep_all}.{shown}"
            )
        if share := self.verdict.second_group.mean():
            return (
                f"{share:.0%} of the rows form a broad second group beside the bulk. The screen "
                f"takes them to be sound, and keeps them. If they are errors, remove them.{shown}"
            )
        return None


def _form(fit: mx.Mixture, side: float) -> str:
    shape, scale = "normal", "a constant scale"
    if fit.form.skewed:
        lean = side * fit.theta[mx.TAIL] * np.tanh(fit.theta[mx.SKEW])
        shape = f"skewed to the {'right' if lean > 0 else 'left'}"
        if abs(lean) < _SLIGHT_LEAN:
            shape = "heavy-tailed" if fit.theta[mx.TAIL] > _HEAVY_TAIL else "nearly normal"
    if fit.form.degree:
        low, middle, high = (fit.log_scale(side * u) for u in (-_ENDS, 0, _ENDS))
        trend = (
            "varies"
            if (high - middle) * (middle - low) <= 0
            else "grows"
            if high > low
            else "shrinks"
        )
        scale = f"a scale that {trend} with the fitted value"
    return f"{shape}, with {scale}"


def _ticks(span: float) -> list[float]:
    """Return round numbers that lie well apart on a compressed axis of this length."""
    ticks = [0.0]
    for tick in np.outer(10.0 ** np.arange(16), [1, 2, 5] if span < _SHORT_AXIS else [1]).ravel():
        if np.arcsinh(tick / _LINEAR) - np.arcsinh(ticks[-1] / _LINEAR) > span / _TICKS:
            ticks.append(tick)
    return sorted({*ticks, *(-tick for tick in ticks[1:])})


class ScreenReport:
    """The result of `screen_report`. Printing it gives a summary.

    Attributes
    ----------
    log_odds : ndarray of shape (n,)
        What `adaptive_screen` returns.
    form : str
        The bulk's fitted form, in words.
    share_doubted : float
        The share of the rows that are more likely outliers than not.
    """

    def __init__(self, log_odds: np.ndarray, findings: Findings, side: float) -> None:
        self.log_odds = log_odds
        verdict = findings.verdict
        self.form = "too discrete to learn" if verdict is None else _form(verdict.mixture, side)
        self.share_doubted = float(np.mean(findings.odds < 0))
        self._findings, self._side = findings, side

    def __repr__(self) -> str:
        """Summarise the bulk, and count the rows of each kind."""
        found = self._findings
        doubted, coded = found.odds < 0, found.coded & ~found.misplaced
        reasons = {
            "a residual beyond the bulk": doubted & ~coded & ~found.misplaced,
            "a repeated value far from the rest of y": coded,
            "a gross error in a regressor": found.misplaced,
        }
        lines = [f"Bulk: {self.form}"]
        if found.tied.any():
            lines.append(f"Kept as ties: {found.tied.sum()} rows")
        if found.verdict and (group := found.verdict.second_group).any():
            lines.append(f"Kept as a broad second group: {group.sum()} rows")
        lines.append(f"Doubted: {doubted.sum()} of {len(doubted)} rows ({self.share_doubted:.1%})")
        lines += [f"  {rows.sum()} for {reason}" for reason, rows in reasons.items() if rows.any()]
        return "\n".join(lines)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a histogram of the residuals, with the fitted densities of bulk and outliers.

        Both axes are compressed, so that single far rows show. Piles of ties, and rows with
        remote regressors, are left out.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        import matplotlib.pyplot as plt

        found, verdict = self._findings, self._findings.verdict
        if verdict is None:
            raise ValueError("No density was fitted, as y is too discrete. Count its values.")
        if ax is None:
            ax = plt.subplots(figsize=(7, 4.2), layout="constrained")[1]
        # Bins are equally wide on the compressed axis, and the curves are in rows per bin.
        places = np.arcsinh(verdict.untied[found.shown] / _LINEAR)
        doubted = found.odds[found.shown] < 0
        bins = int(np.clip(np.ptp(places) * len(places) ** (1 / 3), *_BINS))
        edges = np.linspace(places.min() - _MARGIN, places.max() + _MARGIN, bins + 1)
        ax.hist(
            [_LINEAR * self._side * np.sinh(places[rows]) for rows in (~doubted, doubted)],
            sorted(_LINEAR * self._side * np.sinh(edges)),
            stacked=True,
            color=[_GOOD, _DOUBTED],
            alpha=0.45,
            label=["Kept rows", "Doubted rows"],
        )
        grid = _LINEAR * np.sinh(np.linspace(edges[0], edges[-1], _POINTS))
        per_bin = len(places) * (edges[1] - edges[0]) * np.hypot(_LINEAR, grid)
        scores = np.quantile(verdict.scores[found.shown], _LEVELS)[:, None]
        bulk = np.atleast_2d(np.exp(verdict.mixture.log_bulk(grid, scores))).mean(axis=0)
        outliers = np.exp(verdict.mixture.log_outliers(grid))
        ax.plot(self._side * grid, per_bin * bulk, color=_GOOD, label="Fitted bulk")
        ax.plot(self._side * grid, per_bin * outliers, color=_DOUBTED, label="Fitted outliers")
        ax.set_xscale("asinh", linear_width=_LINEAR)
        ax.set_xticks(_ticks(np.ptp(edges)))
        ax.set_xlim(*np.sort(self._side * grid[[0, -1]]))
        ax.set_yscale("log")
        ax.minorticks_off()
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter("{x:g}")
        ax.set_ylim(
            _LOWEST, _HEADROOM * np.r_[np.histogram(places, edges)[0], per_bin * bulk].max()
        )
        ax.set(xlabel="Residual, in robust standard deviations", ylabel="Rows")
        ax.set_title(self.form.capitalize(), fontsize="medium")
        ax.legend(frameon=False, fontsize="small")
        return ax
