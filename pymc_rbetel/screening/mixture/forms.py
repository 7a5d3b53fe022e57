"""Choose the mixture's form: fit the candidates, and compare them by BIC."""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_rbetel.screening.mixture import densities as mx
from pymc_rbetel.screening.mixture import fitting, starts
from pymc_rbetel.screening.mixture.densities import Form, Mixture
from pymc_rbetel.screening.mixture.fitting import Sample

_VALLEY = 0.15  # its greatest height, relative to the bulk's
_NEAREST, _NEAREST_LUMP = 2.85, 5.0  # the least normal score of a cluster's centre
# Prices in nats, on top of BIC's. That for each row of a cluster keeps a large sample from
# patching a slight misfit of the bulk with one.
_SKEW, _VARYING, _CLUSTER, _MEMBER = 3.0, 3.0, 0.5, 0.2


def _separate(fit: Mixture, sample: Sample, nearest: float) -> bool:
    """Tell whether the bulk holds most rows, and a valley parts it from each cluster."""
    middle, window = fit.theta[mx.LOCATION], np.exp(fit.theta[mx.SCALE]) / 2
    for _, centre, _ in fit.clusters():
        between = np.linspace(middle, centre, 60)
        density = np.logaddexp(fit.log_bulk(between), fit.log_outliers(between))
        places = np.array([[middle], [between[density.argmin()]]])
        peak, valley = (np.abs(sample.residuals - places) < window) @ sample.weights
        deep = density.min() < density[0] + np.log(_VALLEY) and valley <= _VALLEY * peak
        if not deep or abs(fit.normal_score(centre)) < nearest:
            return False
    return bool(fit.shares()[0] > 0.5) or not fit.form.clusters


def _merit(fit: Mixture, sample: Sample, lumpy: bool) -> float:
    """Return BIC on the scale of the log likelihood, with a further price on each liberty."""
    # Among few rows, chance alone makes gaps.
    nearest = (_NEAREST_LUMP if lumpy else _NEAREST) + 45 / fit.rows
    if not (fit.converged and _separate(fit, sample, nearest)):
        return -np.inf
    form, members, each = fit.form, fit.rows * fit.shares()[2:], 0.5 * np.log(fit.rows)
    price = 0 if lumpy else form.skewed * (2 * each + _SKEW)
    if form.degree:
        # Thinning keeps the residuals' distribution, but adds noise to their link with u.
        noise = sample.weights @ sample.weights / fit.rows
        price += noise * (each * (form.degree + 1.5 * form.skewed) + _VARYING)
    price += (each + 0.5 * np.log1p(members) + _CLUSTER + _MEMBER * members).sum()
    return float(fit.value - price)


def _search(sample: Sample, lumpy: bool) -> list[tuple[float, Mixture]]:
    """Fit the simple forms, then add to the best. Return every fit with its merit."""
    tried: list[tuple[float, Mixture]] = []
    may_vary = len(sample.scores) >= 50 and np.ptp(sample.scores) > 0

    def attempt(form: Form, start: np.ndarray) -> Mixture:
        fit = fitting.fit(form, start, sample)
        tried.append((_merit(fit, sample, lumpy), fit))
        return fit

    def best(wanted: Callable[[Form], object] = lambda form: True) -> Mixture:
        among = [pair for pair in tried if wanted(pair[1].form)]
        return max(among, key=lambda pair: (pair[0], pair[1].value))[1]

    def vary(base: Mixture) -> None:
        if may_vary and not base.form.degree:
            linear = attempt(base.form._replace(degree=1), base.theta)
            attempt(base.form._replace(degree=2), linear.theta)

    normal = attempt(Form(), starts.from_pilot(sample, 4))
    attempt(Form(skewed=True), starts.skewed(starts.from_pilot(sample, 20), sample))
    if np.any((np.abs(sample.residuals) > 6) & (np.abs(sample.residuals) < 20)):
        attempt(Form(skewed=True), starts.skewed(starts.from_pilot(sample, 6), sample))
    vary(normal)
    vary(best(lambda form: form.skewed))
    bases = [normal, best(lambda form: form.skewed)]
    if (fan := best(lambda form: not form.skewed)) is not normal:
        bases.append(fan)
    for start in starts.narrower(sample) + [
        s for base in bases for s in starts.with_cluster(base, sample)
    ]:
        attempt(*start)
    if (split := best()).form.clusters and not split.form.skewed:
        attempt(split.form._replace(skewed=True), starts.skewed(split.theta, sample))
    if best().form.clusters:
        vary(best())
    if any(fit.form.clusters == 1 for _, fit in tried):
        for start in starts.with_cluster(best(lambda form: form.clusters == 1), sample):
            attempt(*start)
    return tried


def choose(residuals: np.ndarray, scores: np.ndarray, lumpy: bool) -> list[tuple[float, Mixture]]:
    """Return the plausible mixtures with their probabilities, the best first.

    The residuals are in units of a robust scale. ``lumpy`` says that y has large ties. Then
    its errors are not normal, so skew costs nothing, and a heap nearby is no cluster.
    """
    tried = _search(fitting.thinned(residuals, scores), lumpy)
    tried.sort(key=lambda pair: -pair[0])
    if tried[0][0] == -np.inf:
        raise RuntimeError(
            "No mixture converged on the residuals, so there are no log odds to give. Plot the "
            "residuals of rb.mm_regression; if they form one symmetric bulk, use rb.screen."
        )
    leaders: dict[Form, tuple[float, Mixture]] = {}
    for merit, fit in tried:
        if merit > tried[0][0] - 8:
            leaders.setdefault(fit.form, (merit, fit))
    merits, fits = zip(*leaders.values(), strict=True)
    return list(zip(special.softmax(merits), fits, strict=True))
