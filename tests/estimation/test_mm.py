import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_rbetel as rb
from tests.helpers import classic, reference, with_intercept


@pytest.mark.parametrize("name", ["animals2", "stars_cyg", "phones", "hbk"])
def test_mm_matches_r(name):
    y, X = classic(name)
    fits, fit = reference("r_fits")["regression"][name], rb.mm_regression(y, X)
    for r in (fits["lmrob"], fits["rlm_mm"]):
        assert np.all(np.abs(fit.coef - r["coef"]) < 0.01 * np.array(r["se"]))
        assert fit.scale == pytest.approx(r["scale"], rel=0.02)
    assert_allclose(fit.se, fits["rlm_mm"]["se"], rtol=1e-3)
    assert_allclose(fit.residuals, y - X @ fit.coef, atol=1e-10)
    assert_array_equal(rb.mm_regression(y, X).coef, fit.coef)


def test_mm_gives_the_papers_animals_line():
    assert_allclose(rb.mm_regression(*classic("animals2")).coef, [2.1175, 0.7460], atol=1e-4)


def test_mm_resists_forty_percent_of_bad_leverage_points():
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(size=1200), rng.normal(10, 1, size=800)]
    y = np.r_[1 + 2 * x[:1200], np.full(800, -20)] + rng.normal(size=2000)
    fit = rb.mm_regression(y, with_intercept(x))
    assert np.all(np.abs(fit.coef - [1, 2]) < 4 / np.sqrt(1200))  # the good rows' standard error


@pytest.mark.parametrize("n", [100, 5000])
@pytest.mark.parametrize("seed", range(3))
def test_mm_gets_rare_categories_right(n, seed):
    rng = np.random.default_rng(seed)
    dummies = np.arange(n)[:, None] // 5 == np.arange(6)
    X = with_intercept(1e8 * rng.normal(size=n), dummies)
    y = X @ np.r_[1, 1e-8, 30 * np.arange(6)] + rng.normal(size=n)
    y[:30:5] = [1e12, -9999, 500, -200, 1e6, -40]
    log_odds = rb.screen(y, X)
    assert log_odds[:30:5].max() < -50
    assert np.delete(log_odds, np.s_[:30:5]).min() > -10


@pytest.mark.parametrize("offset", [0, 2000, 20_000])
def test_an_exact_fit_has_a_zero_scale(offset):
    x = np.arange(20.0)
    y, X = np.where(x < 17, 0.1 + 0.3 * x, x**2), with_intercept(x + offset)
    with pytest.warns(UserWarning, match="exact for 17 of 20"):
        fit = rb.mm_regression(y, X)
    assert_allclose(fit.coef, [0.1 - 0.3 * offset, 0.3])
    assert fit.scale == 0
    for needs_one in (rb.screen, lambda y, X: rb.moments.regression(y, X, fit.coef, "scale")):
        with pytest.raises(ValueError, match=r"scale is zero.*scale="):
            needs_one(y, X)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dummies", [False, True])
def test_a_year_and_its_square(dummies):
    rng = np.random.default_rng(0)
    t, half = rng.integers(0, 4, 80), np.arange(80) % 2
    y = 1 + t - 0.5 * t**2 + rng.normal(size=80) + 20 * (np.arange(80) < 4)
    raw, centred = np.vander(2019.0 + t, 3), np.vander(1.0 * t, 3)
    if dummies:
        raw, centred = (np.column_stack([X[:, :2], half, 1 - half]) for X in (raw, centred))
    ours, expected = rb.mm_regression(y, raw), rb.mm_regression(y, centred)
    assert_allclose(ours.residuals, expected.residuals, atol=1e-5)
    assert_allclose([ours.coef[0], ours.se[0]], [expected.coef[0], expected.se[0]], rtol=1e-5)
    ratios = [
        rb.log_etel(rb.moments.regression(y, X, fit.coef)).eval(mode="FAST_COMPILE")
        for X, fit in [(raw, ours), (centred, expected)]
    ]
    assert ratios[0] == pytest.approx(ratios[1], abs=1e-4)


@pytest.mark.parametrize("kind", ["float32", "float64"])
def test_columns_that_are_collinear_but_for_rounding(kind):
    a, b = np.random.default_rng(0).normal(5, size=(2, 50)).astype(kind)
    with pytest.raises(ValueError, match="collinear: column 3"):
        rb.mm_regression(a * b, with_intercept(a, b, a + b))


def test_a_day_number_and_its_square():
    rng = np.random.default_rng(0)
    t = 1.0 * rng.integers(0, 6, 80)
    y = 1 + t - 0.5 * t**2 + rng.normal(size=80) + 20 * (np.arange(80) < 4)
    raw, centred = (rb.mm_regression(y, np.vander(days, 3)) for days in (20_000 + t, t))
    assert_allclose(raw.residuals, centred.residuals, atol=1e-5)


def spoiled_categories(n, count, size, errors, slopes):
    """Return y, X and its mean. The first ``errors`` rows of each category are wrong."""
    rng = np.random.default_rng(0)
    x, dummies = rng.normal(size=n), np.arange(n)[:, None] // size == np.arange(count)
    X = with_intercept(x, dummies, *[dummies * x[:, None]] * slopes)
    mean = X @ np.r_[1, 1, 30 * np.arange(1, count + 1), [30] * count * slopes]
    y = mean + rng.normal(size=n)
    for first in range(errors):
        y[first : size * count : size] = rng.uniform(-9000, 9000, count)
    return y, X, mean


def test_mm_fits_more_spoiled_categories_than_a_random_subset_could_get_right():
    y, X, mean = spoiled_categories(200, 19, 10, errors=3, slopes=True)
    good = np.abs(y - mean) < 5
    assert np.abs(rb.mm_regression(y, X).residuals[good]).max() < 8


@pytest.mark.parametrize(
    ("count", "size", "errors", "slopes"), [(10, 5, 2, False), (4, 8, 1, True)]
)
def test_mm_fits_rare_categories_beside_bad_leverage_points(count, size, errors, slopes):
    y, X, mean = spoiled_categories(3000, count, size, errors, slopes)
    X[-600:, 1], y[-600:] = np.random.default_rng(1).normal(10, 1, 600), -20
    good = np.abs(y - mean) < 5
    assert np.abs(rb.mm_regression(y, X).residuals[good]).max() < 8
