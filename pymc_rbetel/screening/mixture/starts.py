"""Where the fit of each form of the mixture starts."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_rbetel.screening.mixture import densities as mx
from pymc_rbetel.screening.mixture.densities import Form, Mixture
from pymc_rbetel.screening.mixture.fitting import Sample

# These numbers only place a start. The fit moves on from it, and `forms` judges the result.
_MOST_SHARE = 0.45  # of the rows in one kind of outliers, so that the bulk starts as the largest
_SIZE, _RANGE = 3, 0.6  # wild rows' log size if there are none, and their range: mid-way values
_TAIL, _TAPER = 0.6, 0.1  # a bulk well away from normal, where the skew would have no gradient
_SHOULDERS = 0.15, 0.5, 0.85  # quantiles about one sd out, whose asymmetry gives the skew

# The search for a cluster, in the bulk's scales.
_BEYOND = 2.6  # 1% of a normal bulk lies further out
_CENTRES = 30  # the places tried on each side
_WINDOW = 1.5  # about a centre: it holds 87% of a cluster
_MIDPOINTS = np.linspace(-1.25, 1.25, 6)  # of cells half a scale wide that fill that window
_FEWEST = 3  # rows; one or two are wild rows
_LEAST_EXPECTED = 1e-3  # rows, so that the empty far tail does not always win
_LEAST_EXCESS = 1  # nats; a smaller gain could not pay a cluster's price

# The search for a narrower bulk.
_DENSEST = 0.45  # the share of the rows in the shortest interval: a bare majority still fills it
_DENSEST_WIDTH = 1.8  # in sds, if the bulk has 70% of the rows
_LEAST_SCALE = 0.02  # just above the limit on the bulk's scale
_APART, _LARGE_SHARE = 3.5, 0.1  # clear of that bulk, and enough rows to have inflated the scale
_WILD = 8  # robust sds: a cluster that inflated the scale lies nearer


class Start(NamedTuple):
    """A form, and the parameters from which to climb."""

    form: Form
    theta: np.ndarray


def _cluster(share: float, centre: float, scale: float) -> mx.Cluster:
    return mx.Cluster(special.logit(min(share, _MOST_SHARE)), centre, np.log(scale))


def from_pilot(sample: Sample, beyond: float) -> np.ndarray:
    """Start from the pilot's bulk, with the rows past ``beyond`` as the wild ones."""
    theta, far = np.zeros(mx.CLUSTERS), np.abs(sample.residuals) > beyond
    count, up = sample.weights[far].sum(), sample.weights[far & (sample.residuals > 0)].sum()
    theta[mx.WILD] = special.logit(min((count + mx.STRAY_ROWS) / sample.weights.sum(), _MOST_SHARE))
    theta[mx.SIZE] = np.median(np.log(np.abs(sample.residuals[far]))) if count else _SIZE
    theta[mx.RANGE], theta[mx.SIDE] = _RANGE, np.log((up + 1) / (count - up + 1))
    return theta


def skewed(theta: np.ndarray, sample: Sample) -> np.ndarray:
    """Give the bulk of ``theta`` a long tail, and the skew that the residuals show."""
    theta = theta.copy()
    low, middle, high = np.quantile(sample.residuals, _SHOULDERS)
    theta[mx.TAIL], theta[mx.TAPER] = _TAIL, _TAPER
    theta[mx.SKEW] = 2 * (high + low - 2 * middle) / (high - low + 1e-12)
    return theta


def with_cluster(base: Mixture, sample: Sample) -> list[Start]:
    """Start one more cluster on each side, where the rows most exceed what ``base`` expects."""
    r, weights = sample.residuals, sample.weights
    middle, scale, starts = base.theta[mx.LOCATION], np.exp(base.theta[mx.SCALE]), []
    offsets = scale * _MIDPOINTS
    for side in (-1, 1):
        far = side * (r - middle) > _BEYOND * scale
        if np.count_nonzero(far) < _FEWEST:
            continue
        centres = np.quantile(r[far], np.linspace(0, 1, _CENTRES), method="nearest")[:, None]
        seen = (np.abs(r - centres) < _WINDOW * scale) @ weights
        density = np.exp(base.log_bulk(centres + offsets))
        if base.form.skewed or base.form.clusters:
            density += np.exp(base.log_outliers(centres + offsets))
        expected = np.minimum(base.rows * density.sum(axis=1) * scale / 2 + _LEAST_EXPECTED, seen)
        excess = (seen * np.log(seen / expected) - seen + expected) * (seen >= _FEWEST)
        if excess[k := excess.argmax()] > _LEAST_EXCESS:
            new = _cluster(seen[k] / base.rows, centres[k, 0], scale)
            form = base.form._replace(clusters=base.form.clusters + 1)
            starts.append(Start(form, np.r_[base.theta, new]))
    return starts


def narrower(sample: Sample) -> list[Start]:
    """Try a bulk that is narrower than the pilot's, since large clusters inflate its scale."""
    r, weights = sample.residuals, sample.weights
    order = np.argsort(r, kind="stable")
    ordered, below = r[order], np.cumsum(weights[order]) / weights.sum()
    ends = np.searchsorted(below, below + _DENSEST)
    widths = ordered[ends[ends < len(r)]] - ordered[ends < len(r)]
    first = int(np.argmin(widths))
    centre = ordered[first] + widths[first] / 2
    scale = max(widths[first] / _DENSEST_WIDTH, _LEAST_SCALE)
    theta, clusters = from_pilot(sample, _WILD), []
    theta[mx.LOCATION], theta[mx.SCALE] = centre, np.log(scale)
    for side in (-1, 1):
        far = side * (r - centre) > _APART * scale
        if (share := weights[far].sum() / weights.sum()) > _LARGE_SHARE:
            clusters.append(_cluster(share, np.median(r[far]), scale))
    if not clusters:
        return []
    return [Start(Form(clusters=len(clusters)), np.r_[theta, np.ravel(clusters)])]
