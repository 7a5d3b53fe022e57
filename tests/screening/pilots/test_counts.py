"""The pilot for the log link."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import pymc_rbetel as rb
from pymc_rbetel.screening.pilots import counts
from tests.helpers import with_intercept
from tests.screening.cases import problem


def visits(slope=0.5):
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    mean = np.exp(1 + slope * x)
    return rng.poisson(mean).astype(float), with_intercept(x), mean


def test_the_first_fit_resists_gross_errors_and_the_second_is_poissons():
    y, X, mean = visits()
    y[:20] = 1e5
    passes = counts.passes(problem(y, X))
    assert np.abs(np.log(passes.first.fitted / mean)).max() < np.log(2)
    theirs = sm.GLM(y[20:], X[20:], sm.families.Poisson()).fit()
    assert_allclose(passes.refit(np.arange(400) >= 20).fitted, theirs.predict(X), rtol=1e-6)


def test_a_remote_zero_goes_although_it_fits():
    y, X, _ = visits(slope=-0.5)
    y[:3], X[:3, 1] = 0, 100
    assert_array_equal(counts.passes(problem(y, X)).first.misplaced, np.arange(400) < 3)


def test_remote_rows_stay_if_a_category_has_no_other_counts():
    y, X, _ = visits(slope=0)
    y[:10], X[0, 1] = np.eye(10)[0], 100
    assert counts.passes(problem(y, np.c_[X, np.arange(400) < 10])).first.judged.all()


def test_a_category_whose_only_count_is_doubted_is_named():
    y, X, _ = visits()
    y[:10] = 1e6 * np.eye(10)[0]
    data = {"y": y, "x": X[:, 1], "rare": np.arange(400) < 10}
    with pytest.raises(ValueError, match=r"separation among the good rows.*rare"):
        rb.Regression("y ~ x + rare", data, link="log")
