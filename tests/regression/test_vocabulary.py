"""Under a Regression, warnings and errors speak only of what the user wrote."""

import re
import warnings

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_rbetel as rb
from pymc_rbetel.inputs import vocabulary
from tests.diagnostics.cases import findings, finished, hc3
from tests.helpers import QUIET, with_intercept

FORBIDDEN = re.compile(
    r"θ|\bg\b|\bK\b|'s'|etel|indicator|condition|log.odds|Regularizer|regularize|instrument|"
    r"beta|counting from|rb\.screen",
    re.IGNORECASE,
)
N = 60
X, E = np.random.default_rng(0).normal(size=(2, N))
ROW = np.arange(N)
APART = np.random.default_rng(0).normal(size=400) + 30 * (np.arange(400) < 160)
DATA = pd.DataFrame(
    {
        "wage": X + E,
        "x": X,
        "remote": np.where(ROW == 7, 15, X),
        "coded": np.where(ROW < 20, -999, E),
        "grade": ROW % 3,
        "half": ROW % 2,
        "firm": [f"firm {k}" for k in ROW // 3],
    },
    index=[f"r{k}" for k in ROW],
)


def model(formula, data=DATA, **options):
    return rb.Regression(formula, data, **options).model


def too_wide(**options):
    coef, se = hc3(DATA.wage.to_numpy(), with_intercept(DATA.remote))
    return findings(model("wage ~ remote", robust=False, **options), coef, [0.1, 3] * se)


def crawl():
    # A copy, as from a pickle, and sampled without the Regression's help.
    with cloudpickle.loads(cloudpickle.dumps(model("wage ~ x", robust=False))) as copy:
        step = pm.Metropolis([copy["beta"]], scaling=1e-4, tune_interval=10**6, mode="FAST_COMPILE")
    options = QUIET | {"compute_convergence_checks": True}
    rb.sample(100, tune=20, model=copy, step=step, random_seed=1, **options)


CASES = {
    "rest of 'coded'.*pass robust=False": lambda: model("coded ~ x"),
    "doubts 40%.*pass robust=False": lambda: model("apart ~ 1", pd.DataFrame({"apart": APART})),
    "values of 'grade'": lambda: model("grade ~ x", DATA.assign(grade=ROW % 3 + 999 * (ROW == 4))),
    "too few to learn.*pass robust=False": lambda: model("wage ~ x", DATA[:6]),
    "2 for 2 term": lambda: findings(model("wage ~ x", groups="half"), [0, 1], 0.1),
    "far from the ordinary.*term 'x'": lambda: findings(model("wage ~ x"), [0, 3], 0.1),
    "term 'remote'.*rests on row 'r7'": too_wide,
    "rests on group 'firm 2' of 'firm'": lambda: too_wide(groups="firm"),
    "beyond the quantile": lambda: findings(model("wage ~ x", quantile=0.97), [2, 1], 0.1),
    "cannot sample the discrete outlier": lambda: rb.sample(
        model=model("wage ~ x"), nuts_sampler="nutpie"
    ),
    "not converged for the terms.*'x'": crawl,
}


@pytest.mark.parametrize("expected", CASES)
def test_no_message_has_a_word_that_the_user_did_not_write(expected):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = CASES[expected]()
        except ValueError as error:
            result = str(error)
    messages = [str(x.message) for x in caught if issubclass(x.category, rb.RBETELWarning)]
    text = " ".join([*messages, *[result] * isinstance(result, str)])
    assert re.search(expected, text), text
    assert not FORBIDDEN.search(text), text
    assert vocabulary.current().hand_written


def test_a_short_scale_needs_no_warning():
    with warnings.catch_warnings(action="error"):
        assert rb.Regression("grade ~ x", DATA).log_odds.min() > 10


def test_terms_keep_their_names_beside_priors_of_any_family():
    built = model("wage ~ x + half", priors={"x": pm.Laplace.dist(0, 1)})
    with vocabulary.speaking(vocabulary.of(built)):
        assert finished(built, [0], 1).named(range(3)) == "terms 'x', 'Intercept', 'half'"
