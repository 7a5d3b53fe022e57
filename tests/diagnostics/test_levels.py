"""Rows that decide a fit with pooled levels."""

import numpy as np
import pytest
import statsmodels.api as sm

from pymc_rbetel.diagnostics import levels
from pymc_rbetel.exceptions import ModelWarning
from pymc_rbetel.terms.structure import structure_of
from tests.helpers import sample
from tests.terms.test_pooled import model_of, simulate

BAD = [3, 40, 77]


def search(y, x, index, **options):
    model = model_of(y, x, index, "centred", **options)
    return levels.search(*structure_of(model).pooled, model)


def test_gross_errors_hold_the_pooled_variance():
    y, x, index = simulate()
    clean = sm.MixedLM(y, sm.add_constant(x), index).fit().bse[:2]
    y[BAD] += [60, 200, -100]
    found = search(y, x, index)
    assert found.rows.tolist() == [40, 77, 3]
    # The slope's error grows most. Ours is for the worst combination, and REML's for each alone.
    spoiled = sm.OLS(y, sm.add_constant(x)).fit().bse
    assert found.ratio == pytest.approx((spoiled / clean).max(), rel=0.15)


def test_wild_regressors_pin_the_slope():
    y, x, index = simulate()
    x[BAD] = 200, 300, 400
    found = search(y, x, index)
    assert sorted(found.rows) == BAD
    assert found.ratio < 0.1


def test_rows_that_the_log_odds_set_aside_do_not_count():
    y, x, index = simulate()
    y[BAD] += 100
    log_odds = np.where(np.isin(np.arange(len(y)), BAD[:2]), -20.0, 8.0)
    assert search(y, x, index, log_odds=log_odds).rows.tolist() == BAD[2:]


def test_skewed_errors_pass():
    y, x, index = simulate(100)
    assert search(y + 3 * np.random.default_rng(2).lognormal(size=len(y)), x, index) is None


@pytest.mark.slow
def test_a_fit_warns():
    y, x, index = simulate()
    y[40] += 200
    with pytest.warns(
        ModelWarning, match="One row decides the fit of the levels.*row 40 of 'etel'"
    ):
        sample(model_of(y, x, index), draws=50, tune=100)
