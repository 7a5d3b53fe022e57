"""A saved `Regression` is the one that was saved."""

import copy
import pickle
import sys
import threading
import types
import warnings

import cloudpickle
import joblib
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import scipy.special as sp  # noqa: F401

import pymc_rbetel as rb
from pymc_rbetel.regression import pickling, preparation
from tests.helpers import in_new_process
from tests.regression.cases import fit, log_density_near, workers
from tests.regression.formula.cases import draws_at

DATA = workers(120)


def reloaded(reg):
    return pickle.loads(pickle.dumps(reg))


def assert_alike(twin, reg, new=DATA[:5]):
    assert type(twin) is type(reg) and twin.model is not reg.model
    assert repr(twin) == repr(reg)
    assert set(twin.model.named_vars) == set(reg.model.named_vars)
    if not reg._design.groupings:
        idata = draws_at(reg, np.linspace(0.1, 0.5, len(reg.model.coords["term"])))
        pd.testing.assert_frame_equal(twin.predict(idata, new), reg.predict(idata, new))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ bs(x, df=4) + C(region, contr.sum) + np.log(w) + I(z - z.mean())", {"robust": True}),
        ("y ~ sp.expit(x) + pd.cut(z, [-9, 0, 9]) + I(union ^ hired)", {}),
        ("y ~ x + z", {"priors": {"x": pm.Laplace.dist(0, 1)}, "weights": "w"}),
        ("wage ~ x + [educ ~ z + z2]", {"absorb": ["year", "region"]}),
        ("visits ~ x + (1 | year)", {"link": "log", "offset": "log_w"}),
        ("y ~ x", {"quantile": 0.7, "lags": 2}),
    ],
)
def test_every_way_to_copy(formula, options, monkeypatch):
    reg = rb.Regression(formula, DATA, **{"robust": False} | options)
    monkeypatch.delattr(preparation, "prepare")  # nothing is screened or built again
    with warnings.catch_warnings(action="error", category=rb.RBETELWarning):
        for twin in (reloaded(reg), pickle.loads(cloudpickle.dumps(reg)), copy.deepcopy(reg)):
            assert_alike(twin, reg)
    assert copy.copy(reg).model is reg.model


def test_changes_to_the_model_are_kept():
    reg = rb.Regression("y ~ x", pl.DataFrame(DATA[["y", "x"]].to_dict("list")), robust=False)
    before = log_density_near(reg, [1, 1])[0]
    with reg.model as model:
        pm.Potential("mine", -3 * model["beta"][1])
    model.set_initval(model["beta"], [2, 3])
    for twin in (reloaded(reg), copy.deepcopy(reg)):
        assert log_density_near(twin, [1, 1])[0] == pytest.approx(before - 3)
        assert list(twin.model.rvs_to_initial_values[twin.model["beta"]]) == [2, 3]


def test_it_takes_what_the_formula_uses_and_no_more():
    secret = "of no concern to the model"
    settings = types.SimpleNamespace(unit=4, secret=secret, lock=threading.Lock())
    data = DATA.assign(notes=secret)

    def halved(x):  # it refers back to the model
        return x / 2 if reg is None else x * 0.5

    reg = None
    reg = rb.Regression("y ~ halved(x) + I(z / settings.unit)", data, robust=False)
    assert settings.secret.encode() not in pickle.dumps(reg)
    assert_alike(reloaded(reg), reg)


def test_a_function_that_does_not_pickle_is_named():
    lock = threading.Lock()

    def guarded(x):
        with lock:
            return x + 1

    reg = rb.Regression("y ~ z + guarded(x)", DATA, robust=False)
    with pytest.raises(pickle.PicklingError, match=r"term 'guarded\(x\)'.*_thread.lock.*a column"):
        pickle.dumps(reg)
    assert_alike(copy.deepcopy(reg), reg)


def test_a_module_that_has_gone_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "mine", mine := types.ModuleType("mine"))
    exec("def twice(x): return 2 * x", vars(mine))
    saved = pickle.dumps(rb.Regression("y ~ mine.twice(x)", DATA, robust=False))
    monkeypatch.delitem(sys.modules, "mine")
    with pytest.raises(pickle.UnpicklingError, match=r"No module named 'mine'.*importable"):
        pickle.loads(saved)


def test_other_versions():
    _, (packed, versions) = rb.Regression("y ~ x", DATA, robust=False).__reduce_ex__(5)
    with pytest.warns(rb.UsageWarning, match="saved under pymc 4.0, and here is pymc"):
        pickling.load(packed, versions | {"pymc": "4.0"})
    with pytest.raises(pickle.UnpicklingError, match=r"pandas 1.0.*does not load.*build the"):
        pickling.load(packed[:50], versions | {"pandas": "1.0"})
    with pytest.raises(pickle.UnpicklingError, match="runs under that Python only"):
        pickling.load(packed, versions | {"Python": "3.1"})


SAVE = """
import pickle, sys, joblib, numpy as numbers, pymc_rbetel as rb
from tests.regression.cases import fit, workers
data, power = workers(120), 2
data.loc[:2, "y"] += 100
bent = lambda x: numbers.abs(x) ** power
reg = rb.Regression("y ~ bent(z) + scale(x) + numbers.log(w) + region", data)
idata = fit(reg, 30, tune=30)
joblib.dump((reg, idata, reg.predict(idata, data[:5]), reg.report(idata)), sys.argv[1])
"""


@pytest.mark.slow
def test_a_model_from_another_process_predicts_and_fits_as_it_did(tmp_path):
    in_new_process(SAVE, tmp_path / "saved")
    reg, idata, predictions, report = joblib.load(tmp_path / "saved")
    pd.testing.assert_frame_equal(reg.predict(idata, DATA[:5]), predictions)
    assert reg.report(idata) == report
    assert len(reg.plot(idata).axes) == 5
    np.testing.assert_allclose(fit(reg, 30, tune=30).posterior["beta"], idata.posterior["beta"])
