"""A quantile needs rows beyond it: for each term, and in each category."""

import re

import numpy as np
import pandas as pd
import pytest

import pymc_rbetel as rb
from pymc_rbetel.diagnostics import few_rows
from pymc_rbetel.inputs import vocabulary
from tests.diagnostics.cases import finished

DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(116, 3)), columns=["y", "x", "z"])
DATA = DATA.assign(k=np.repeat(["a", "b", "c"], [12, 50, 54]), w=np.exp(DATA.z / 4))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + z", {"quantile": 0.9}, "^$"),
        ("y ~ x + k", {"quantile": 0.5}, "^$"),
        ("y ~ x + z", {"quantile": 0.03, "weights": "w"}, "about 3.5 of 116, for 3 term"),
        ("y ~ k", {"quantile": 0.9}, r"1.2 of 12, for the baseline of terms 'k\[T.b\]', 'k\[T.c"),
        ("y ~ I(k == 'a')", {"quantile": 0.9}, "1.2 of 12, for term .I.k == 'a'"),
    ],
)
def test_the_rows_beyond_are_counted(formula, options, message):
    model = rb.Regression(formula, DATA, **options).model
    fit = finished(model, np.zeros(len(model.coords["term"])), 0.2)
    with vocabulary.speaking(vocabulary.of(model)):
        assert re.search(message, " ".join(few_rows.too_few(fit)))
