"""Joint tests, against Wald's and against their own level."""

import warnings

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import signal

import pymc_rbetel as rb
from pymc_rbetel.regression.questions.anova import joint_test
from tests.helpers import MOST_ERRORS
from tests.regression.cases import workers
from tests.regression.questions.cases import like, made_up, with_draws

DATA = workers(300)


def test_normal_draws_give_walds_tests():
    formula, draws = "y ~ x * region + C(year) + np.log(w)", 20_000
    reg, peer = (
        rb.Regression(formula, DATA, robust=False),
        smf.ols(formula, DATA).fit(cov_type="HC3"),
    )
    with warnings.catch_warnings(action="error", category=rb.RBETELWarning):
        ours = reg.anova(like(reg, peer, draws))
    theirs = peer.wald_test_terms(scalar=True).table
    assert sorted(ours.index) == sorted(theirs.index)
    theirs = theirs.loc[ours.index].astype(float)
    assert_allclose(ours.df, theirs.df_constraint)
    assert_allclose(ours.statistic, theirs.statistic, rtol=0.01)
    error = np.sqrt(theirs.pvalue * (1 - theirs.pvalue) / draws) * np.sqrt(2)  # of twice a tail
    assert (abs(ours.p_value - theirs.pvalue) <= MOST_ERRORS * error + 1 / draws).all()
    assert ours.p_value["x"] == 1 / (draws + 1)


def test_a_skewed_coefficient_agrees_with_its_interval():
    reg = rb.Regression("y ~ 0 + x", DATA, robust=False)
    idata = with_draws(reg, np.random.default_rng(0).exponential(size=(4000, 1)) - 0.01)
    statistic, p = reg.anova(idata).loc["x", ["statistic", "p_value"]]
    assert statistic < 2 and p < 0.05
    assert reg.summary(idata, prob=1 - 1.2 * p).lower["x"] > 0
    assert reg.summary(idata, prob=1 - 0.8 * p).lower["x"] < 0


def test_many_df_and_few_draws_keep_the_level():
    """An ellipsoid fitted to all of these draws would reject four times in ten."""
    rng, df, count, repeats = np.random.default_rng(0), 40, 300, 200
    tests = []
    for _ in range(repeats):
        chain = signal.lfilter([np.sqrt(0.75)], [1, -0.5], rng.normal(size=(count, df)), axis=0)
        tests.append(joint_test(chain + rng.normal(size=df)))
    statistics, beyond, _ = np.transpose(tests)
    assert abs(np.mean(beyond / count) - 0.5) < MOST_ERRORS * np.sqrt(1 / 12 / repeats)
    assert np.mean(beyond / count < 0.05) < 0.05 + MOST_ERRORS * np.sqrt(0.05 * 0.95 / repeats)
    assert abs(statistics.mean() - df) < MOST_ERRORS * statistics.std() / np.sqrt(repeats)


@pytest.mark.parametrize(("draws", "known"), [(20, False), (40, True)])
def test_too_few_draws_warn(draws, known):
    reg, idata = made_up("y ~ x + C(year)", DATA, draws, absorb="firm")
    with pytest.warns(rb.SamplingWarning, match=r"too few draws to test the term 'C\(year\)'"):
        table = reg.anova(idata)
    assert table.p_value.notna().to_dict() == {"x": True, "C(year)": known}
