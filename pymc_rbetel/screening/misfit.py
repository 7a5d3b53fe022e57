"""Notice residuals that are plainly not normal with one variance, outliers apart."""

import numpy as np

from pymc_rbetel.estimation.scales import MAD_TO_SD, spread
from pymc_rbetel.screening.piles import find_piles

# A departure must be significant, and also large enough to matter. The sizes are judgments: smaller
# ones would warn of data that the plain screen handles well.
_ERRORS = 4.0  # standard errors, so that normal data hardly ever bring a warning
_FEWEST = 30  # rows; the standard errors below are those of large samples
_SKEW = 0.25  # of the core
_UNEVEN = 1.3  # the ratio of two bands' mean residual
_DEPTH = 4  # a valley is this many times lower than the peaks on both sides
_SIDE = 0.15  # the least share on each side of it; a smaller group hardly inflates the scale
_PILE, _PILE_ROWS = 0.1, 5  # the share at a bound, and the further rows that rounding may tie

_CORE = 2.5  # scales: they hold 99% of normal errors, and few outliers
_NEAR = 3  # scales: wider, as the widest band of a fan reaches past the core
_INSIDE = 0.85  # with more than this share in the core, a second group passes for good rows
_DISTINCT = 1 / 4  # the least share of distinct values; a discrete y has valleys of its own
_MIDDLE, _BINS = (0.1, 0.9), 7  # the quantiles between which a valley is sought, in coarse bins
_FURTHEST = 100  # scales; a gross error is cut to this, so that it cannot stretch the bins at will
_SIZE_ERROR = 0.75  # sd over mean of a normal error's size: √(π/2 − 1)
_ROUNDING = 1e-9  # in scales


def _skewed(core: np.ndarray) -> bool:
    """Look at the residuals in the core only, where outliers are few."""
    # Many outliers inflate the first scale, and the nearest of them get in. So cut again.
    core = core[np.abs(core - np.median(core)) < _CORE * MAD_TO_SD * spread(core)]
    centred = core - core.mean()
    if not centred.any():
        return False
    skew = np.mean(centred**3) / np.mean(centred**2) ** 1.5
    # Cutting off a normal's tails halves the variance of its sample skewness.
    return bool(abs(skew) > max(_SKEW, _ERRORS * np.sqrt(3 / len(core))))


def _uneven(sizes: np.ndarray, fitted: np.ndarray) -> bool:
    """Compare the residuals' mean size in the low, middle and high fitted values."""
    band = np.digitize(fitted, np.quantile(fitted, [0.25, 0.75]))
    counts = np.bincount(band, minlength=3)
    large = counts >= _FEWEST / 3
    means = np.bincount(band, sizes, 3)[large] / counts[large] + _ROUNDING
    ends = [means.argmin(), means.argmax()]
    error = _SIZE_ERROR * np.sqrt(np.sum(1 / counts[large][ends]))
    return bool(np.log(means.max() / means.min()) > max(np.log(_UNEVEN), _ERRORS * error))


def _hollow(r: np.ndarray) -> bool:
    """Look for a valley amid the middle of the residuals, with much on both sides."""
    counts = np.histogram(r, _BINS, tuple(np.quantile(r, _MIDDLE)))[0]
    below = np.cumsum(counts) - counts
    peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    deep = (_DEPTH * counts < peaks) & (peaks - counts > _ERRORS * np.sqrt(peaks + counts))
    return bool(np.any(deep & (np.minimum(below, counts.sum() - counts - below) > _SIDE * len(r))))


def misfit(y: np.ndarray, residuals: np.ndarray) -> str | None:
    """Say how the plain screen's assumption fails, if it visibly does."""
    if len(y) < _FEWEST or not spread(y) or not (width := MAD_TO_SD * spread(residuals)):
        return None
    if (share := find_piles(y).bound.mean()) > _PILE + _PILE_ROWS / len(y):
        return f"{share:.0%} of y is tied at a floor or a ceiling"
    r = np.clip(residuals - np.median(residuals), -_FURTHEST * width, _FURTHEST * width) / width
    core = np.abs(r) < _CORE
    # Clusters matter only if they have inflated the scale so far that they pass for good rows.
    if core.mean() > _INSIDE and len(np.unique(y)) > _DISTINCT * len(y) and _hollow(r):
        return "they fall into two groups"
    if np.ptp(r[core]) and _skewed(r[core]):
        return "they are skewed"
    near = np.abs(r) < _NEAR
    fitted = (y - residuals)[near]
    if np.ptp(fitted) > _ROUNDING * width and _uneven(np.abs(r[near]), fitted):
        return "their spread changes with the fitted value"
    return None
