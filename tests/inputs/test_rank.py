"""Which columns count as redundant, whatever their units."""

import numpy as np
import pytest

from pymc_rbetel.inputs import rank
from tests.helpers import with_intercept

X, Z, W = np.random.default_rng(0).normal(size=(3, 50))


@pytest.mark.parametrize("units", [[1, 1, 1, 1, 1], [1e-9, 1e9, 1, 1e5, 1e-5]])
@pytest.mark.parametrize("gross", [0, 1e9])
def test_a_combination_is_found_beside_a_gross_error(units, gross):
    x = np.r_[gross, X[1:]]
    assert rank.collinear_columns(with_intercept(x, Z, x - 2 * Z, W) * units) == [3]
    assert rank.collinear_columns(with_intercept(x, Z, Z**2, W) * units) == []


def test_a_year_and_its_square_are_independent_and_get_a_mix():
    year = 2000 + np.arange(50) % 3
    design = with_intercept(year, year**2)
    assert rank.collinear_columns(design) == []
    mixed = design @ rank.separating_mix(design)
    assert np.linalg.cond(mixed / np.linalg.norm(mixed, axis=0)) < 1e4


def test_the_columns_that_instruments_span():
    spanned = rank.spanned_columns(with_intercept(X + Z, W), with_intercept(X, Z))
    assert spanned.tolist() == [True, True, False]
