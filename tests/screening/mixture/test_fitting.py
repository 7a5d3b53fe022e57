import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from pymc_rbetel.screening.mixture import densities as mx
from pymc_rbetel.screening.mixture import fitting
from tests.screening.cases import mixture, normal_quantiles

THETA = np.array([0.1, 0.2, -0.1, 0.3, 0.2, 0.1, 0.7, 0.5, 0.1, -3, 2, 0.6, 0.3, -2, 4, 0.1])
FORM = mx.Form(skewed=True, degree=2, clusters=1)


def test_without_a_taper_the_bulk_is_johnsons_su():
    theta, r = np.zeros(mx.CLUSTERS), np.linspace(-9, 30, 40)
    theta[[mx.TAIL, mx.SKEW, mx.TAPER]] = 0.7, 0.5, 1e-12
    su = stats.johnsonsu(-0.5 / 0.7, 1 / 0.7, -np.tanh(0.5) / 0.7, 1 / (0.7 * np.cosh(0.5)))
    assert_allclose(
        mx.bulk(theta, mx.Form(skewed=True), r, 0.0).log_density, su.logpdf(r), rtol=1e-8
    )


def test_the_parts_are_densities():
    fit = mx.Mixture(FORM, THETA, rows=1e12)
    r = np.sinh(np.linspace(-20, 20, 200_001))
    masses = [
        integrate.trapezoid(np.exp(f), r) for f in (fit.log_bulk(r, 1.0), fit.log_outliers(r))
    ]
    odds = np.exp(-3) + np.exp(-2)
    assert_allclose(masses, np.array([1, odds]) / (1 + odds), rtol=1e-5)


@pytest.mark.parametrize("form", [FORM, FORM._replace(skewed=False)])
def test_the_gradient(form):
    rng = np.random.default_rng(0)
    sample = fitting.Sample(rng.standard_t(2, 200), rng.normal(size=200), 1 + rng.random(200))
    expected = optimize.approx_fprime(
        THETA, lambda theta: fitting.objective(theta, form, sample)[0]
    )
    assert_allclose(fitting.objective(THETA, form, sample)[1], expected, rtol=1e-4, atol=1e-3)


def test_thinning_keeps_the_tails_and_the_distribution():
    r = np.random.default_rng(0).lognormal(size=50_001)
    sample = fitting.thinned(r, r)
    assert len(sample.weights) < 2000
    assert sample.weights.sum() == len(r)
    assert_allclose(sample.residuals[-20:], np.sort(r)[-20:])
    assert sample.weights @ sample.residuals == pytest.approx(r.sum(), rel=1e-3)


def test_a_clean_sample_still_allows_for_a_stray_row():
    r = np.sinh(np.linspace(-20, 20, 20_001))
    rows = 100 * integrate.trapezoid(np.exp(mixture(100, wild=-50).log_outliers(r)), r)
    assert rows == pytest.approx(0.3, rel=1e-3)


def test_a_few_close_rows_do_not_shrink_a_normal_bulk():
    sample = fitting.thinned(normal_quantiles(8) / 3, np.zeros(8))
    assert np.exp(fitting.fit(mx.Form(), mixture(8).theta, sample).log_scale(0)) > 0.5
