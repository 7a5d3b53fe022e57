"""Each warning about an exact but misleading posterior fires on its case, and not on sound ones."""

import logging
import warnings

import numba
import numpy as np
import pymc as pm
import pytest

import pymc_rbetel as rb
from pymc_rbetel.results.estimate import Estimate
from pymc_rbetel.sampling import notice
from pymc_rbetel.start.space import Space
from pymc_rbetel.terms.structure import structure_of
from tests.helpers import sample, with_intercept

E, X = np.random.default_rng(0).normal(size=(2, 400))


def messages(n=400, prior=(0, 10), extra=None, columns=(), **form):
    """Fit a hand-written regression, and return the warnings."""
    design = with_intercept(X, *columns)[:n]
    y = design.sum(axis=1) + E[:n]
    if form.get("regularize"):
        form["regularize"] = rb.Regularizer.small_sample(y, design, groups=form.get("groups"))
    with pm.Model() as model:
        e = y - design @ pm.Normal("beta", *prior, shape=design.shape[1])
        rb.BETEL(
            "etel",
            pm.math.stack([*(e * x for x in design.T), *([extra(e)] if extra else [])], axis=1),
            **form,
        )
    with warnings.catch_warnings(record=True, action="always") as caught:
        sample(model, 150, tune=100, theta_step="independence")
    return " ".join(str(x.message) for x in caught if issubclass(x.category, UserWarning))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": (0.5, 0.02)}, "far from where the conditions hold"),
        ({"extra": lambda e: e**2 - 0.6}, "overidentifying conditions are rejected"),
        ({"n": 16}, "too few rows for each condition in 'etel': 16 for 2"),
        ({"columns": [np.arange(400) < 4]}, "at most 5 in column 2"),
        ({"groups": np.arange(400) % 10}, "too few groups"),
        ({"groups": np.arange(400) % 2, "regularize": True}, "the regulariser decides"),
        ({"lags": 60}, "Use fewer lags"),
    ],
)
def test_each_fires(options, message):
    assert message in messages(**options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"prior": (0.9, 0.05)},
        {"extra": lambda e: e**2 - 1},
        {"n": 16, "regularize": True},
        {"groups": np.arange(400) % 10, "regularize": True},
        {"groups": np.arange(400) % 50},
        {"lags": 6},
    ],
)
def test_none_fires_on_a_sound_model(options):
    assert messages(**options) == ""


def test_a_chain_at_rest_does_not_shrink_the_standard_errors():
    design = with_intercept(X)
    y, solver = design.sum(axis=1) + E, np.linalg.pinv(design)
    with pm.Model() as model:
        rb.BETEL("etel", rb.moments.regression(y, design, pm.Normal("beta", 0, 10, shape=2)))
    # Equal draws can have a standard deviation of 1e-16.
    estimate = Estimate(Space(structure_of(model)), {"beta": np.ones(2)}, np.array([1e-16, 1e-16]))
    sandwich = np.linalg.norm(solver * (y - design @ solver @ y), axis=1)
    np.testing.assert_allclose(np.linalg.norm(estimate.spread, axis=1), sandwich, rtol=0.01)


def test_a_missed_tail_is_reported():
    from tests.steps.test_independence import weak_instrument

    y, design, Z, *_ = weak_instrument()
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 10, shape=2)
        rb.BETEL("etel", rb.moments.instrumental(y, design, Z, beta))
        step = pm.Metropolis([beta], scaling=0.001, tune_interval=10**6, mode="FAST_COMPILE")
    with pytest.warns(UserWarning, match="missed a long tail"):
        sample(model, 200, tune=0, step=step)


def test_a_hand_made_regulariser_is_told_of_mixed_columns():
    design = np.vander(2019.0 + np.arange(400) % 4, 3, increasing=True)
    g = rb.moments.regression(E, design, np.zeros(3))
    with pytest.warns(UserWarning, match="mixtures"):
        rb.log_etel(g, regularize=rb.Regularizer(np.eye(3)))
    with warnings.catch_warnings(action="error"):
        rb.log_etel(g, regularize=rb.Regularizer.small_sample(E, design))


@pytest.mark.parametrize(("compiles", "quiet"), [(True, False), (True, True), (False, False)])
def test_compiling_is_announced_once(compiles, quiet, monkeypatch, caplog):
    monkeypatch.setattr(notice, "PATIENCE", 0.01)
    caplog.set_level(logging.INFO, "pymc.rbetel")
    with notice.announcing_compilation(quiet):
        for k in range(8):
            assert (numba.njit(lambda x: x + 1) if compiles else lambda x: x + 1)(k) == k + 1
            np.sort(np.tile(E, 500))
    assert len({id(x) for x in caplog.records if "Compiling" in x.message}) == (
        compiles and not quiet
    )
