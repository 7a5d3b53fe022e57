"""Choose the mixture's form: fit the candidates, and compare them by BIC."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_rbetel.inputs import vocabulary
from pymc_rbetel.screening.mixture import densities as mx
from pymc_rbetel.screening.mixture import fitting, starts
from pymc_rbetel.screening.mixture.densities import Form, Mixture
from pymc_rbetel.screening.mixture.fitting import Sample

# A cluster must stand apart, or it would cut the shoulder off a sound bulk. Laxer limits find
# outliers that lie closer, and trim more clean data.
_VALLEY = 0.15  # its greatest height, relative to the bulk's
_NEAREST = 2.85  # the least normal score of a cluster's centre: 0.2% of the bulk lies beyond
_NEAREST_LUMP = 5.0  # the same where y has large ties, whose heaps have valleys between them
_CHANCE_GAP = 45  # over the number of rows, is added to both: among few, chance alone makes gaps
_VALLEY_POINTS = 60  # at which its floor is sought

# Prices in nats, on top of BIC's. A skewed bulk or a varying scale can swallow outliers, so each
# needs odds of 20 to 1. That for each row of a cluster keeps a large sample from patching a slight
# misfit of the bulk with one.
_SKEW, _VARYING, _CLUSTER, _MEMBER = 3.0, 3.0, 0.5, 0.2
_DRIFT_PARAMETERS = 1.5  # a skewed bulk's two for its location; the second has a tight prior
_PLAUSIBLE = 8  # nats below the best; a form further down has under 1/3000 of its weight
_ROWS_TO_VARY = 50  # with fewer, a varying scale cannot be told from a few outliers at one end

# The robust sds beyond which rows start as wild ones: for a normal bulk, and a long-tailed one.
_PAST_NORMAL, _PAST_LONG_TAIL = 4, 20


class _Candidate(NamedTuple):
    merit: float
    mixture: Mixture


class Choice(NamedTuple):
    """A plausible mixture."""

    probability: float
    mixture: Mixture


def _separate(fit: Mixture, sample: Sample, nearest: float) -> bool:
    """Tell whether the bulk holds most rows, and a valley parts it from each cluster."""
    middle, window = fit.theta[mx.LOCATION], np.exp(fit.theta[mx.SCALE]) / 2
    for cluster in mx.clusters(fit.theta):
        between = np.linspace(middle, cluster.centre, _VALLEY_POINTS)
        density = np.logaddexp(fit.log_bulk(between), fit.log_outliers(between))
        places = np.array([[middle], [between[density.argmin()]]])
        peak, valley = (np.abs(sample.residuals - places) < window) @ sample.weights
        if valley > _VALLEY * peak or abs(fit.normal_score(cluster.centre)) < nearest:
            return False
    return bool(fit.shares()[0] > 0.5) or not fit.form.clusters


def _merit(fit: Mixture, sample: Sample, lumpy: bool) -> float:
    """Return BIC on the scale of the log likelihood, with a further price on each liberty."""
    nearest = (_NEAREST_LUMP if lumpy else _NEAREST) + _CHANCE_GAP / fit.rows
    if not (fit.converged and _separate(fit, sample, nearest)):
        return -np.inf
    form, members, each = fit.form, fit.rows * fit.shares()[2:], 0.5 * np.log(fit.rows)
    price = 0 if lumpy else form.skewed * (2 * each + _SKEW)
    if form.degree:
        # Thinning keeps the residuals' distribution, but adds noise to their link with u.
        noise = sample.weights @ sample.weights / fit.rows
        price += noise * (each * (form.degree + _DRIFT_PARAMETERS * form.skewed) + _VARYING)
    price += (each + 0.5 * np.log1p(members) + _CLUSTER + _MEMBER * members).sum()
    return float(fit.value - price)


def _search(sample: Sample, lumpy: bool) -> list[_Candidate]:
    """Fit the simple forms, then add to the best. Return every fit with its merit."""
    tried: list[_Candidate] = []
    may_vary = len(sample.scores) >= _ROWS_TO_VARY and np.ptp(sample.scores) > 0

    def attempt(form: Form, start: np.ndarray) -> Mixture:
        fit = fitting.fit(form, start, sample)
        tried.append(_Candidate(_merit(fit, sample, lumpy), fit))
        return fit

    def best(wanted: Callable[[Form], object] = lambda form: True) -> Mixture:
        among = [each for each in tried if wanted(each.mixture.form)]
        return max(among, key=lambda each: (each.merit, each.mixture.value)).mixture

    def vary(base: Mixture) -> None:
        if may_vary and not base.form.degree:
            linear = attempt(base.form._replace(degree=1), base.theta)
            attempt(base.form._replace(degree=2), linear.theta)

    normal = attempt(Form(), starts.from_pilot(sample, _PAST_NORMAL))
    attempt(Form(skewed=True), starts.skewed(starts.from_pilot(sample, _PAST_LONG_TAIL), sample))
    vary(normal)
    vary(best(lambda form: form.skewed))
    bases = [normal, best(lambda form: form.skewed)]
    if (fan := best(lambda form: not form.skewed)) is not normal:
        bases.append(fan)
    clustered = [start for base in bases for start in starts.with_cluster(base, sample)]
    for start in starts.narrower(sample) + clustered:
        attempt(start.form, start.theta)
    if (split := best()).form.clusters and not split.form.skewed:
        attempt(split.form._replace(skewed=True), starts.skewed(split.theta, sample))
    if any(each.mixture.form.clusters == 1 for each in tried):
        for start in starts.with_cluster(best(lambda form: form.clusters == 1), sample):
            attempt(start.form, start.theta)
    return tried


def choose(residuals: np.ndarray, scores: np.ndarray, lumpy: bool) -> list[Choice]:
    """Return the plausible mixtures with their probabilities, the best first.

    The residuals are in units of a robust scale. ``lumpy`` says that y has large ties. Then
    its errors are not normal, so skew costs nothing, and a heap nearby is no cluster.
    """
    tried = _search(fitting.thinned(residuals, scores), lumpy)
    tried.sort(key=lambda each: -each.merit)
    if tried[0].merit == -np.inf:
        words = vocabulary.current()
        raise RuntimeError(
            "No mixture converged on the residuals, so the screen has no verdict. "
            f"{vocabulary.sentence(words.screen_plainly)}, or to keep all rows {words.keep_all}."
        )
    leaders: dict[Form, _Candidate] = {}
    for each in tried:
        if each.merit > tried[0].merit - _PLAUSIBLE:
            leaders.setdefault(each.mixture.form, each)
    weights = special.softmax([each.merit for each in leaders.values()])
    return [Choice(p, each.mixture) for p, each in zip(weights, leaders.values(), strict=True)]
