import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_rbetel as rb
from tests.helpers import with_intercept


def random_regression(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.choice([25, 80, 700]), rng.integers(1, 4)
    X = with_intercept(rng.normal(size=(n, p)))
    y = X.sum(axis=1) + rng.normal(size=n)
    y[: n // 6] += rng.normal(10, 5, size=n // 6)
    return rng, y, X


@pytest.mark.parametrize("seed", range(12))
def test_screen_follows_the_rows_and_ignores_the_units(seed):
    rng, y, design = random_regression(seed)
    order = rng.permutation(len(y))
    for X in (None, design):
        log_odds = rb.screen(y, X)
        permuted = rb.screen(y[order], None if X is None else X[order])
        assert_allclose(permuted, log_odds[order], atol=1e-10)
        for shift, factor in [(5000, 1), (0, 1e8), (0, 1e-8), (-3, -7)]:
            assert_allclose(rb.screen(shift + factor * y, X), log_odds, rtol=1e-5, atol=1e-5)


def test_screen_is_its_formula():
    y = np.array([1.0, 2, 4, 7, 100])
    assert_allclose(rb.screen(y, cutoff=2.5), (2.5**2 - ((y - 4) / (3 * 1.4826)) ** 2) / 2)
    assert_allclose(rb.screen(y, scale=2), (4 - ((y - 4) / 2) ** 2) / 2)


@pytest.mark.parametrize("X", [None, with_intercept(np.arange(20.0))])
def test_a_zero_scale_asks_for_one(X):
    y = np.r_[np.full(11, 3.0), 3 + np.linspace(-1, 1.2, 8), 50]
    with pytest.raises(ValueError, match=r"scale is zero.*scale="):
        rb.screen(y, X)
    assert list(np.flatnonzero(rb.screen(y, X, scale=1.0) < 0)) == [19]


@pytest.mark.parametrize("options", [{"cutoff": 0}, {"cutoff": np.nan}, {"scale": -1}])
def test_bad_settings(options):
    with pytest.raises(ValueError, match="positive"):
        rb.screen(np.arange(9.0), **options)
