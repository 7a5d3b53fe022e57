"""Which factors go by level, and what is too large to build."""

import numpy as np
import pandas as pd
import pytest

import pymc_rbetel as rb
from pymc_rbetel.inputs import memory
from pymc_rbetel.regression.formula import matrices
from tests.regression.levels.cases import pupils

DATA = pupils(600, 45)


@pytest.mark.parametrize(
    ("formula", "options", "by_level"),
    [
        ("y ~ x + track + school", {}, True),
        ("y ~ 0 + school", {}, True),
        ("y ~ x + C(school, Sum)", {}, True),
        ("y ~ x + C(town)", {}, False),
        ("y ~ x * school", {}, False),
        ("y ~ x + school", {"weights": "tries"}, False),
        ("y ~ x + school", {"lags": 2}, False),
    ],
)
def test_a_main_effect_with_many_levels_goes_by_level(formula, options, by_level):
    reg = rb.Regression(formula, DATA, robust=False, **options)
    assert ("etel_pooled" in reg.model.named_vars) == by_level
    assert [rv.name for rv in reg.model.free_RVs] == ["beta"]


def test_too_many_columns_are_refused_before_they_are_built(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 8e9)
    built = []
    encode = matrices._encoded
    monkeypatch.setattr(matrices, "_encoded", lambda *x: built.append(x) or encode(*x))
    data = pd.DataFrame({"y": np.arange(40_000.0), "g": np.arange(40_000) % 5001})
    with pytest.raises(ValueError, match=r"5,001 dense conditions.*absorb.*\(1 \| g\)"):
        rb.Regression("y ~ C(g)", data)
    assert len(built) == 1  # the response
