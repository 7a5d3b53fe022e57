"""Notice residuals that are plainly not normal with one variance, outliers apart."""

import numpy as np

from pymc_rbetel.estimation.scales import spread
from pymc_rbetel.screening.piles import find_piles

# A departure must be this many standard errors, and also large enough to matter.
_ERRORS = 4.0
_FEWEST = 30


def _skewed(core: np.ndarray) -> bool:
    """Look at the residuals within 2.5 scales only, where outliers are few."""
    # Many outliers inflate the first scale, and the nearest of them get in. So cut again.
    core = core[np.abs(core - np.median(core)) < 2.5 * 1.4826 * spread(core)]
    centred = core - core.mean()
    if not centred.any():
        return False
    skew = np.mean(centred**3) / np.mean(centred**2) ** 1.5
    # Cutting off a normal's tails halves the variance of its sample skewness.
    return bool(abs(skew) > max(0.25, _ERRORS * np.sqrt(3 / len(core))))


def _uneven(sizes: np.ndarray, fitted: np.ndarray) -> bool:
    """Compare the residuals' mean size in the low, middle and high fitted values."""
    band = np.digitize(fitted, np.quantile(fitted, [0.25, 0.75]))
    counts = np.bincount(band, minlength=3)
    large = counts >= _FEWEST / 3
    means = np.bincount(band, sizes, 3)[large] / counts[large] + 1e-9
    ends = [means.argmin(), means.argmax()]
    error = 0.75 * np.sqrt(np.sum(1 / counts[large][ends]))
    return bool(np.log(means.max() / means.min()) > max(np.log(1.3), _ERRORS * error))


def _hollow(r: np.ndarray) -> bool:
    """Look for a valley amid the middle 80% of the residuals, with much on both sides."""
    counts = np.histogram(r, 7, tuple(np.quantile(r, [0.1, 0.9])))[0]
    below = np.cumsum(counts) - counts
    peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    deep = (4 * counts < peaks) & (peaks - counts > _ERRORS * np.sqrt(peaks + counts))
    return bool(np.any(deep & (np.minimum(below, counts.sum() - counts - below) > 0.15 * len(r))))


def misfit(y: np.ndarray, residuals: np.ndarray) -> str | None:
    """Say how the plain screen's assumption fails, if it visibly does."""
    if len(y) < _FEWEST or not spread(y) or not (width := 1.4826 * spread(residuals)):
        return None
    if (share := find_piles(y).bound.mean()) > 0.1 + 5 / len(y):
        return f"{share:.0%} of y is tied at a floor or a ceiling"
    r = np.clip(residuals - np.median(residuals), -100 * width, 100 * width) / width
    core = np.abs(r) < 2.5
    # Clusters matter only if they have inflated the scale so far that they pass for good rows.
    if core.mean() > 0.85 and len(np.unique(y)) > len(y) / 4 and _hollow(r):
        return "they fall into two groups"
    if np.ptp(r[core]) and _skewed(r[core]):
        return "they are skewed"
    near = np.abs(r) < 3
    if np.ptp(fitted := (y - residuals)[near]) > 1e-9 * width and _uneven(np.abs(r[near]), fitted):
        return "their spread changes with the fitted value"
    return None
