"""Each warning has a class for its cause, and points at the user's line."""

import re
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_rbetel as rb
from tests.helpers import linear_model, sample, screened_model

Y = np.random.default_rng(0).normal(size=200)


def missed_mode():
    with pm.Model() as model:
        rb.BETEL("e", 1 + Y - pm.Normal("b", 0.5, 1) ** 2)
        sample(model, 300, chains=1, step=pm.Slice(w=0.05))


@pytest.mark.parametrize(
    ("category", "cause"),
    [
        (rb.DataWarning, lambda: rb.Regression("y ~ 1", {"y": np.r_[np.nan, Y]}, dropna=True)),
        (rb.ScreenWarning, lambda: rb.screen(np.exp(2 * Y))),
        (rb.ModelWarning, lambda: sample(linear_model(Y[:8], share=None), 5, tune=5)),
        (rb.UsageWarning, lambda: sample(screened_model(Y), 5, tune=5, init="adapt_diag")),
        pytest.param(rb.SamplingWarning, missed_mode, marks=pytest.mark.slow),
    ],
)
def test_a_filter_by_cause_catches_that_cause_alone(category, cause):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", rb.RBETELWarning)
        cause()
    assert {warning.category for warning in caught} == {category}
    assert issubclass(category, UserWarning)
    assert {Path(warning.filename).parent for warning in caught} == {Path(__file__).parent}


def test_only_the_kernels_warn_without_a_class_of_ours():
    package = Path(rb.__file__).parent
    direct = [
        p for p in package.rglob("*.py") if re.search(r"warnings\.warn\(", p.read_text("utf-8"))
    ]
    assert {path.relative_to(package).parts[0] for path in direct} == {"exceptions.py", "kernels"}
