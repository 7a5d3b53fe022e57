"""`screen_conditions` and ``log_odds="auto"`` on conditions by level."""

import tracemalloc

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_rbetel as rb
from pymc_rbetel.graphs.interpreter import Interpreted
from pymc_rbetel.inputs import memory
from pymc_rbetel.screening.conditions import LOST
from pymc_rbetel.screening.models import kept_rows
from pymc_rbetel.terms.automatic import refresh
from tests.terms.test_pooled import conditions, simulate

pytestmark = pytest.mark.filterwarnings("error::pymc_rbetel.RBETELWarning")
BAD = [3, 40, 77]


def predictor(x, index):
    """Return a function, so that the same effects can be indexed twice."""
    a, b, sd = pm.Normal("a", 0, 20), pm.Normal("b", 0, 20), pm.HalfNormal("sd", 20)
    z = pm.Normal("z", shape=int(index.max()) + 1)
    return lambda: a + b * x + sd * z[index]


def doubted(log_odds):
    return np.flatnonzero(~kept_rows(log_odds)).tolist()


def test_auto_follows_the_data():
    y, x, index = simulate(60, 3)
    with pm.Model() as model:
        g = conditions(pm.Data("y", y) - predictor(x, index)(), x, index)
        rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), log_odds="auto", regularize="auto")
        assert not doubted(model["s_log_odds"].get_value())
        pm.set_data({"y": y + 50 * np.isin(np.arange(len(y)), BAD)})
    refresh(model)
    assert doubted(model["s_log_odds"].get_value()) == BAD


def test_residuals_may_index_the_effects_again():
    y, x, index = simulate(60, 3)
    y[BAD] += 50
    with pm.Model():
        mean = predictor(x, index)
        report = rb.screen_conditions(conditions(y - mean(), x, index), residuals=y - mean())
    assert doubted(report.log_odds) == BAD


def test_a_row_that_overflows_leaves_the_gradient_finite():
    y, x, index = simulate(60, 3)
    y, x[40] = np.random.default_rng(0).poisson(np.exp(y / 2)), 1e6
    with pm.Model() as model:
        g = conditions(y - pt.exp(predictor(x, index)()), x, index)
        s = rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), log_odds="auto", regularize="auto")
    lost = model["s_log_odds"].get_value() == LOST
    assert np.flatnonzero(lost).tolist() == [40]
    free = [model[name] for name in ("a", "b", "sd", "z")]
    slope = pt.grad(pt.add(*model.potentials), model["b"], consider_constant=[s])
    point = map(np.asarray, (0.5, 0.25, 0.4, np.zeros(60), (~lost).astype(s.dtype)))
    assert np.isfinite(Interpreted([*free, s], [slope])(*point)[0])


def test_the_dummies_are_never_built():
    y, x, index = simulate(2500, 3)
    y[BAD] += 50
    with pm.Model():
        g = conditions(y - predictor(x, index)(), x, index)
        tracemalloc.start()
        report = rb.screen_conditions(g)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert doubted(report.log_odds) == BAD
    assert peak < 8 * len(y) * 2500 / 4


def test_levels_without_effects_are_dense_if_there_is_room(monkeypatch):
    y, x, index = simulate(6, 40)
    y[3] += 50
    with pm.Model():
        g = conditions(y - pm.Normal("a", 0, 20) - pm.Normal("b", 0, 20) * x, x, index)
        assert doubted(rb.screen_conditions(g).log_odds) == [3]
        monkeypatch.setattr(memory, "available", lambda: 8 * 12 * len(y) * 5)
        with pytest.raises(ValueError, match="takes conditions by_level for dense"):
            rb.screen_conditions(g)
