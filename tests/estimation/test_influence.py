"""The step without a row or a group is that of a refit, wherever g is linear."""

import numpy as np
import pytest

from pymc_rbetel.estimation.influence import Influence
from pymc_rbetel.estimation.rows import summed_by
from tests.helpers import with_intercept

Y, X = np.random.default_rng(0).normal(size=(2, 24))
DESIGN = with_intercept(np.r_[9, X[1:]])


@pytest.mark.parametrize(("size", "most"), [(1, None), (1, 0), (3, None)])
def test_the_step_is_a_refits(size, most):
    codes, coef = np.arange(24) // size, np.linalg.lstsq(DESIGN, Y)[0]
    form, axes = summed_by(codes, 0), np.array([[0.2, 0], [0.1, 0.3]])

    def rows(x):
        return [(Y - DESIGN @ x)[:, None] * DESIGN]

    influence = Influence(rows, coef, axes, [np.array([[1.0, 2], [0, 3]])])
    found = influence.left_out(0, influence.sets(0, rows(coef)[0], form), form, most)
    refits = [np.linalg.lstsq(DESIGN[codes != k], Y[codes != k])[0] for k in np.unique(codes)]
    np.testing.assert_allclose(coef + found.steps @ axes.T, refits, atol=1e-9)
    assert found.leverage.sum() == pytest.approx(2)
