"""What programs written against a release may use. Add to this file, and never remove."""

import functools
import importlib
import inspect
import pickle

import numpy as np
import pymc as pm
import pytest

import pymc_rbetel as rb
from tests.helpers import DATA

# fmt: off
SIGNATURES = {
    "BETEL": lambda name, g, *, regularize=None, groups=None, lags=None: 0,
    "ETEL.make_node": lambda g, s=None: 0,
    "Inclusion.dist": lambda v, log_odds=None, **kwargs: 0,
    "InclusionStep.__init__": lambda vars, moves=None, tau=None, c=0.99, *, model=None, initial_point=None, compile_kwargs=None, blocked=False, rng=None: 0,
    "RBETEL": lambda name, g, v, log_odds=None, dims=None, *, regularize=None, groups=None, lags=None: 0,
    "Regression": lambda formula, data, *, link="identity", quantile=None, robust=True, groups=None, lags=None, absorb=None, weights=None, offset=None, trials=None, priors=None, dropna=False: 0,
    "Regression.anova": lambda idata: 0,
    "Regression.contrast": lambda idata, expressions, *, prob=0.95, exponentiate=False: 0,
    "Regression.effects": lambda idata, variables=None, *, prob=0.95: 0,
    "Regression.fit": lambda draws=1000, **kwargs: 0,
    "Regression.outliers": lambda idata: 0,
    "Regression.plot": lambda idata, terms=None, *, prob=0.95: 0,
    "Regression.plot_effect": lambda idata, variable, by=None, *, prob=0.95: 0,
    "Regression.plot_random_effects": lambda idata, terms=None, *, prob=0.95: 0,
    "Regression.predict": lambda idata, new_data=None, *, prob=0.95: 0,
    "Regression.random_effects": lambda idata, *, prob=0.95: 0,
    "Regression.report": lambda idata, *, prob=0.95, exponentiate=False: 0,
    "Regression.sensitivity": lambda idata: 0,
    "Regression.summary": lambda idata, *, prob=0.95, exponentiate=False: 0,
    "Regularizer": lambda cov, tau=1.0, mean=None: 0,
    "Regularizer.small_sample": lambda y, X=None, *, Z=None, log_odds=None, groups=None, lags=None: 0,
    "Sampler": lambda model=None, **options: 0,
    "Sampler.sample": lambda draws=1000, *, store_inclusion=True, **kwargs: 0,
    "TruncatedBeta.dist": lambda alpha, beta, **kwargs: 0,
    "adaptive_screen": lambda y, X=None, *, Z=None, fitted=None: 0,
    "datasets.animals": lambda : 0,
    "find_start": lambda model=None, chains=None, random_seed=None: 0,
    "implied_weights": lambda idata, var_name=None, *, model=None, thin=1: 0,
    "instrument_prior": lambda name, y, X, Z, beta, log_odds=None: 0,
    "log_etel": lambda g, s=None, *, regularize=None, groups=None, lags=None: 0,
    "mm_regression": lambda y, X: 0,
    "moments.by_level": lambda columns, labels: 0,
    "moments.glm": lambda y, X, beta, link, offset=None: 0,
    "moments.quantile": lambda y, X, beta, q: 0,
    "moments.instrumental": lambda y, X, Z, beta, keys=(), scale=None, huber_threshold=None: 0,
    "moments.location": lambda y, mu, keys=(), scale=None, huber_threshold=None: 0,
    "moments.regression": lambda y, X, beta, keys=(), scale=None, huber_threshold=None: 0,
    "moments.stochastic_volatility": lambda returns, level, phi, sigma: 0,
    "outlier_table": lambda idata, var_name=None: 0,
    "overid_test": lambda idata, model=None: 0,
    "sensitivity": lambda idata, model=None: 0,
    "plot_fit": lambda idata, y, X, coef=None, var_name=None, *, column=None, prob=0.95, max_labels=10, ax=None: 0,
    "plot_k_trace": lambda idata, var_name=None, *, ax=None: 0,
    "plot_outliers": lambda idata, var_name=None, *, max_labels=10, ax=None: 0,
    "robustify": lambda model, var_name=None, *, robust=True, groups=None, lags=None: 0,
    "sample": lambda draws=1000, *, store_inclusion=True, **kwargs: 0,
    "screen": lambda y, X=None, cutoff=2.0, *, scale=None: 0,
    "screen_conditions": lambda g, *, residuals=None: 0,
    "solve_etel": lambda g, s=None, *, regularize=None, groups=None, lags=None: 0,
    "screen_report": lambda y, X=None, *, Z=None, fitted=None: 0,
}
# fmt: on
WARNINGS = {
    f"{cause}Warning" for cause in ("RBETEL", "Data", "Screen", "Model", "Sampling", "Usage")
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_released_arguments_keep_their_names_places_and_defaults(name):
    signature = inspect.signature(functools.reduce(getattr, name.split("."), rb))
    now = {key: value for key, value in signature.parameters.items() if key != "self"}
    released = inspect.signature(SIGNATURES[name]).parameters
    for place, (key, old) in enumerate(released.items()):
        assert (now[key].kind, now[key].default) == (old.kind, old.default)
        assert old.kind != old.POSITIONAL_OR_KEYWORD or list(now)[place] == key
    assert all(now[key].default is not inspect.Parameter.empty for key in now.keys() - released)


def test_every_public_name_is_pinned():
    assert set(rb.__all__) == {name.split(".")[0] for name in SIGNATURES} | WARNINGS
    assert {f"moments.{name}" for name in rb.moments.__all__} <= set(SIGNATURES)


@pytest.mark.parametrize(
    ("module", "name", "fields"),
    [
        ("robust", "MMResult", ("coef", "scale", "se", "residuals")),
        ("etel", "ETELResult", ("log_ratio", "tilt", "weights", "status")),
    ],
)
def test_the_result_types_stay_where_the_manual_showed_them(module, name, fields):
    kind = getattr(importlib.import_module(f"pymc_rbetel.{module}"), name)
    assert kind._fields == fields
    assert getattr(getattr(rb, module), name) is kind
    assert pickle.loads(f"cpymc_rbetel.{module}\n{name}\n.".encode()) is kind


def test_the_submodules_import():
    from pymc_rbetel.etel import Status, solve_etel
    from pymc_rbetel.robust import mm_regression, screen

    from pymc_rbetel.datasets import animals
    from pymc_rbetel.moments import regression

    assert (animals, regression) == (rb.datasets.animals, rb.moments.regression)
    assert (solve_etel, mm_regression, screen) == (rb.solve_etel, rb.mm_regression, rb.screen)
    assert list(Status) == ["converged", "infeasible", "failed"]


def test_released_attributes():
    y = np.random.default_rng(0).normal(size=40)
    reg, report = rb.Regression("y ~ 1", {"y": y}), rb.screen_report(y)
    assert set(reg.model.named_vars) == {"beta", "v", "s", "s_etel", "s_jeffreys"}
    assert reg.log_odds.shape == report.log_odds.shape == (40,)
    assert {"form", "share_doubted", "plot"} <= set(dir(report))
    with pm.Model():
        pseudo = rb.Regularizer.small_sample(pm.Data("y", y))
    assert (type(pseudo.cov), pseudo.tau, pseudo.mean.tolist()) == (np.ndarray, 2, [0])


@pytest.mark.parametrize(
    "path",
    [
        "distributions.inclusion Inclusion",
        "distributions.truncated_beta TruncatedBeta",
        "likelihood.op ETEL",
        "likelihood.regularizer Regularizer",
        "likelihood.solve ETELResult",
        "likelihood.solve Status",
        "regression.formula.pitfalls exclusive_or",
        "regression.model Regression",
        "regression.pickling load",
        "results.overid OveridResult",
        "sampling.sampler Sampler",
        "screening.mm MMResult",
        "screening.report ScreenReport",
        "steps.inclusion InclusionStep",
    ],
)
def test_the_paths_that_pickles_name(path):
    module, name = path.split()
    assert pickle.loads(f"cpymc_rbetel.{module}\n{name}\n.".encode()).__name__ == name


def test_objects_that_7b3eb61_pickled():
    old = pickle.loads((DATA / "objects.pickle").read_bytes())
    assert repr(old["report"]) == old["printed"]
    assert len(old["report"].plot().lines) == 2
    assert np.flatnonzero(old["report"].log_odds < -3).tolist() == [0, 1]
    assert np.argsort(old["mm"].residuals)[-2:].max() == 1
    assert (old["etel"].status, old["overid"].df) == ("converged", 1)
    assert rb.solve_etel(np.ones((1, 2)), regularize=old["regularizer"]).status == "converged"
