"""What the screen for any conditions learned, in words and as a plot."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from pymc_rbetel import notebook
from pymc_rbetel.notebook import Line
from pymc_rbetel.screening.plot import histogram
from pymc_rbetel.screening.report import as_text, counts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FAR, _HEAVY = 3.0, 0.02  # a size, and the share beyond it that is heavy: seven times a normal's
_EDGE = 1e6  # the size at which the plot shows any larger one


class ConditionsReport:
    """The result of `screen_conditions`. Printing it gives a summary.

    Attributes
    ----------
    log_odds : ndarray of shape (n,)
        Each row's prior log odds of being good.
    form : str
        The bulk's form, in words.
    share_doubted : float
        The share of the rows that are more likely outliers than not.
    """

    def __init__(
        self,
        log_odds: np.ndarray,
        doubted: np.ndarray,
        misplaced: np.ndarray,
        sizes: np.ndarray,
        judged: bool,
    ) -> None:
        self.log_odds, self.share_doubted = log_odds, float(doubted.mean())
        self._doubted, self._misplaced, self._sizes = doubted, misplaced, sizes
        self.form = "bounded or discrete, so only the data were checked"
        if judged:
            heavy = np.mean(sizes[~doubted] > _FAR) > _HEAVY
            self.form = f"sizes with a {'heavy' if heavy else 'nearly normal'} tail"

    def __repr__(self) -> str:
        """Summarise the bulk, and count the rows of each kind."""
        return as_text(self._lines())

    def _repr_html_(self) -> str:
        return notebook.table("Screen of the conditions", self._lines())

    def _lines(self) -> list[Line]:
        reasons = {
            "conditions beyond the bulk": self._doubted & ~self._misplaced,
            "a gross error in the data": self._misplaced,
        }
        return [("Bulk", self.form), *counts(self._doubted, reasons)]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a histogram of the rows' sizes, beside those of normal errors.

        Both axes are compressed, so that single far rows show. Sizes beyond a million are drawn
        there.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        normal = {"Normal errors": lambda x: (1 - self.share_doubted) * stats.halfnorm.pdf(x)}
        sizes = np.minimum(self._sizes, _EDGE)
        return histogram(ax, sizes, self._doubted, normal, "Size of the row", self.form)
