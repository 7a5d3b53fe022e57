"""Where the fit of each form of the mixture starts."""

import numpy as np
from scipy import special

from pymc_rbetel.screening.mixture import densities as mx
from pymc_rbetel.screening.mixture.densities import Form, Mixture
from pymc_rbetel.screening.mixture.fitting import Sample


def from_pilot(sample: Sample, beyond: float) -> np.ndarray:
    """Start from the pilot's bulk, with the rows past ``beyond`` as the wild ones."""
    theta, far = np.zeros(mx.CLUSTERS), np.abs(sample.residuals) > beyond
    count, up = sample.weights[far].sum(), sample.weights[far & (sample.residuals > 0)].sum()
    theta[mx.WILD] = special.logit(min((count + 0.3) / sample.weights.sum(), 0.45))
    theta[mx.SIZE] = np.median(np.log(np.abs(sample.residuals[far]))) if count else 3
    theta[mx.RANGE], theta[mx.SIDE] = 0.6, np.log((up + 1) / (count - up + 1))
    return theta


def skewed(theta: np.ndarray, sample: Sample) -> np.ndarray:
    """Give the bulk of ``theta`` a long tail, and the skew that the residuals show."""
    theta = theta.copy()
    low, middle, high = np.quantile(sample.residuals, [0.15, 0.5, 0.85])
    theta[mx.TAPER] = 0.1
    theta[mx.TAIL], theta[mx.SKEW] = 0.6, 2 * (high + low - 2 * middle) / (high - low + 1e-12)
    return theta


def with_cluster(base: Mixture, sample: Sample) -> list[tuple[Form, np.ndarray]]:
    """Start one more cluster on each side, where the rows most exceed what ``base`` expects."""
    r, _, weights = sample
    middle, scale, starts = base.theta[mx.LOCATION], np.exp(base.theta[mx.SCALE]), []
    offsets = scale * np.linspace(-1.25, 1.25, 6)
    for side in (-1, 1):
        far = side * (r - middle) > 2.6 * scale
        if np.count_nonzero(far) < 3:
            continue
        centres = np.quantile(r[far], np.linspace(0, 1, 30), method="nearest")[:, None]
        seen = (np.abs(r - centres) < 1.5 * scale) @ weights
        density = np.exp(base.log_bulk(centres + offsets))
        if base.form.skewed or base.form.clusters:
            density += np.exp(base.log_outliers(centres + offsets))
        expected = np.minimum(base.rows * density.sum(axis=1) * scale / 2 + 1e-3, seen)
        excess = (seen * np.log(seen / expected) - seen + expected) * (seen >= 3)
        if excess[k := excess.argmax()] > 1:
            theta = base.theta.copy()
            theta[mx.TAIL] = min(theta[mx.TAIL], 0.8)
            new = [special.logit(min(seen[k] / base.rows, 0.45)), centres[k, 0], np.log(scale)]
            starts.append((base.form._replace(clusters=base.form.clusters + 1), np.r_[theta, new]))
    return starts


def narrower(sample: Sample) -> list[tuple[Form, np.ndarray]]:
    """Try a bulk that is narrower than the pilot's, since large clusters inflate its scale."""
    r, _, weights = sample
    order = np.argsort(r, kind="stable")
    ordered, below = r[order], np.cumsum(weights[order]) / weights.sum()
    ends = np.searchsorted(below, below + 0.45)
    widths = ordered[ends[ends < len(r)]] - ordered[ends < len(r)]
    first = int(np.argmin(widths))
    centre, scale = ordered[first] + widths[first] / 2, max(widths[first] / 1.8, 0.02)
    theta, clusters = from_pilot(sample, 8), []
    theta[mx.LOCATION], theta[mx.SCALE] = centre, np.log(scale)
    for side in (-1, 1):
        far = side * (r - centre) > 3.5 * scale
        if (share := weights[far].sum() / weights.sum()) > 0.1:
            clusters += [special.logit(min(share, 0.45)), np.median(r[far]), np.log(scale)]
    if not clusters:
        return []
    return [(Form(clusters=len(clusters) // 3), np.r_[theta, clusters])]
