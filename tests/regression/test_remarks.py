"""What a sound fit tells without a warning, against statsmodels' HC3."""

import logging
import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.formula.api as smf

import pymc_rbetel as rb
from tests.helpers import QUIET
from tests.regression.questions.cases import made_up

X, E = np.random.default_rng(0).normal(size=(2, 60))
DATA = pd.DataFrame({"x": X, "y": X + E}, index=[f"r{k}" for k in range(60)])
REMOTE = DATA.assign(x=np.r_[25, X[1:]], y=np.r_[18, (X + E)[1:]])


def note(data, shift=0.0, width=1.0, **options):
    """Return the report's note for normal draws, which are placed in HC3's errors."""
    theirs = smf.ols("y ~ x", data).fit(cov_type="HC3")
    reg, idata = made_up("y ~ x", data, draws=4000, **options)
    beta = idata.posterior["beta"]
    z = np.random.default_rng(1).normal(size=beta.shape)
    beta.values[:] = theirs.params.values + theirs.bse.values * ([0, shift] + z * [1, width])
    return " ".join(re.findall("^Note +(.*)", reg.report(idata), re.MULTILINE))


def test_a_fit_that_agrees_has_no_note():
    assert not note(DATA)


def test_a_narrow_interval_names_the_row_of_high_leverage():
    leverage = smf.ols("y ~ x", REMOTE).fit().get_influence().hat_matrix_diag[0]
    found = note(REMOTE, width=0.5)
    assert found.startswith("x has 0.5 times the width")
    assert f"row 'r0' has a leverage of {leverage:.2f}" in found


def test_a_shift_is_told_unless_a_prior_may_explain_it():
    assert re.match(r"x lies 1\.[123] of HC3's errors.*rows carry", note(DATA, shift=1.2))
    assert not note(DATA, shift=1.2, priors={"x": pm.Normal.dist(2, 0.1)})


@pytest.mark.parametrize("quiet", [False, True])
def test_a_fit_logs_the_tail_that_it_kept(quiet, caplog):
    counts = [3, 9, 14, 2, 31, 6, 160, 11, 1, 22, 5, 85, 8, 4, 47, 17, 2, 240, 7, 13]
    reg = rb.Regression("visits ~ x", {"visits": counts, "x": np.tile([0, 1], 10)})
    with caplog.at_level(logging.INFO, "pymc_rbetel"):
        reg.fit(50, tune=50, random_seed=1, quiet=quiet, **QUIET)
    lines = [x.getMessage() for x in caplog.records if x.name == "pymc_rbetel"]
    assert ["far rows kept" in line for line in lines] == [True] * (not quiet)
