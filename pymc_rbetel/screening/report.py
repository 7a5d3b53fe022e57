"""What the adaptive screen learned, in words and as a plot."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_rbetel import notebook
from pymc_rbetel.inputs import vocabulary
from pymc_rbetel.notebook import Line
from pymc_rbetel.screening import reasons
from pymc_rbetel.screening.mixture import densities as mx
from pymc_rbetel.screening.mixture.verdict import Verdict, is_large_group
from pymc_rbetel.screening.plot import histogram

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More coded rows than this share bring a warning, as so common a value may well be real. The
# further rows keep a small sample quiet.
_CODED_SHARE, _CODED_ROWS = 0.1, 5

# These choose only the words for a bulk.
_SLIGHT_LEAN = 0.12  # of τρ, below which a histogram looks symmetric
_HEAVY_TAIL = 0.3  # of τ, below which it looks normal
_ENDS = 1.5  # the normal score of a low or a high fitted value: 7% lie beyond each

_LEVELS = np.linspace(0.01, 0.99, 50)  # the fitted values' quantiles that the bulk is averaged over


def large_group(share: float) -> str:
    """Say that the screen doubts more rows than errors usually are."""
    return (
        f"The screen doubts {share:.0%} of the rows, which lie apart from the rest. If they are a "
        "sound group of their own, add the regressor that tells them apart, or "
        f"{vocabulary.current().keep_all}."
    )


def counts(doubted: np.ndarray, kinds: dict[str, np.ndarray]) -> list[Line]:
    """Count the doubted rows, in all and for each reason."""
    lines = [("Doubted", f"{doubted.sum()} of {len(doubted)} rows ({doubted.mean():.1%})")]
    return lines + [("", f"{rows.sum()} for {why}") for why, rows in kinds.items() if rows.any()]


def as_text(lines: list[Line]) -> str:
    """Join a report's lines, and indent those that continue another."""
    return "\n".join(f"{label}: {text}" if label else f"  {text}" for label, text in lines)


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

        A screen that keeps every row is news only to a user who ``asked`` for it. A front end
        tells of a large group itself, after its own last word on the rows.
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
            return large_group(doubted / n) + shown if asked else None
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
        return as_text(self._lines())

    def _repr_html_(self) -> str:
        return notebook.table("Screen", self._lines())

    def _lines(self) -> list[Line]:
        found = self._findings
        doubted, why = found.odds < 0, reasons.of_rows(found.coded, found.misplaced)
        kinds = {words: doubted & (why == k) for k, words in enumerate(reasons.WORDS)}
        lines = [("Bulk", self.form)]
        if found.tied.any():
            lines.append(("Kept as ties", f"{found.tied.sum()} rows"))
        if found.verdict and (group := found.verdict.second_group).any():
            lines.append(("Kept as a broad second group", f"{group.sum()} rows"))
        return lines + counts(doubted, kinds)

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
        found, verdict = self._findings, self._findings.verdict
        if verdict is None:
            raise ValueError("No density was fitted, as y is too discrete. Count its values.")
        scores = np.quantile(verdict.scores[found.shown], _LEVELS)[:, None]
        side, fit = self._side, verdict.mixture
        curves = (
            lambda r: np.atleast_2d(np.exp(fit.log_bulk(side * r, scores))).mean(axis=0),
            lambda r: np.exp(fit.log_outliers(side * r)),
        )
        residuals, doubted = side * verdict.untied[found.shown], found.odds[found.shown] < 0
        labelled = dict(zip(("Fitted bulk", "Fitted outliers"), curves, strict=True))
        return histogram(ax, residuals, doubted, labelled, "Residual", self.form)
