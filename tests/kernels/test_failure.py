"""The warning that the solver gave up is an ordinary Python warning, on every path."""

import importlib.util
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_rbetel as rb
from pymc_rbetel.kernels.moves import sweep
from pymc_rbetel.kernels.moves.site import Site
from pymc_rbetel.kernels.moves.stream import new_stream
from pymc_rbetel.kernels.moves.target import try_flips
from pymc_rbetel.kernels.solver import entries, failure
from pymc_rbetel.likelihood.form import read_form
from tests import oracle
from tests.helpers import QUIET

N = 20
REGULARIZER = rb.Regularizer(np.eye(2))
FORM = read_form((N, 2), None, REGULARIZER, None, None)
EASY = np.random.default_rng(0).normal(size=(N, 2))
# A regulariser ensures an optimum, but beside these two rows the others vanish in rounding.
HARD = np.r_[[[1e12, 1e12], [-1e12, -1e12]], EASY[2:]]
GAVE_UP = "The ETEL solver reached"


def needs(module):
    return pytest.mark.skipif(not importlib.util.find_spec(module), reason=f"{module} is optional")


def without_two_rows(g):
    site, s = Site(g.shape, FORM), (np.arange(N) >= 2).astype(np.int8)
    site.propose(g, s)
    site.accept()
    return site, s


def flip(site, s):
    try_flips(site.target(), s, np.arange(2), -np.inf)


def run_sweep(site, s):
    chance, rows = np.r_[1, 1, np.full(N - 2, 0.8)], np.arange(N)
    proposal = (np.zeros(N), chance, np.zeros(N), rows[2:], rows[:2])
    plan, stream = sweep.Plan(5, 0, 0.7, 0.99, 3, 1, 0), new_stream(np.random.default_rng(0))
    sweep.sweep(site.target(), s, N - 2, *proposal, plan, np.zeros((5, 3)), stream)


def op(mode):
    g = pt.dmatrix()
    return pytensor.function([g], rb.log_etel(g, regularize=REGULARIZER), mode=mode)


PATHS = {
    "solve_etel": lambda: lambda g: rb.solve_etel(g, regularize=REGULARIZER),
    "value": lambda: lambda g: entries.value(g, settings=FORM.settings),
    "gradient": lambda: lambda g: entries.value_and_gradient(g, settings=FORM.settings),
    "propose": lambda: lambda g: Site(g.shape, FORM).propose(g, np.ones(N, np.int8)),
    "try_flips": lambda: lambda g: flip(*without_two_rows(g)),
    "sweep": lambda: lambda g: run_sweep(*without_two_rows(g)),
    "python_op": lambda: op("FAST_COMPILE"),
    "c_op": lambda: op(pytensor.compile.mode.Mode(linker="cvm", optimizer="fast_run")),
    "numba_op": lambda: op("NUMBA"),
}


@pytest.mark.parametrize(
    "path", [pytest.param(x, marks=[pytest.mark.slow] * (x == "numba_op")) for x in PATHS]
)
def test_the_warning_obeys_the_filters(path):
    solve = PATHS[path]()
    with pytest.warns(RuntimeWarning, match=GAVE_UP):
        solve(HARD)
    with warnings.catch_warnings(action="error"):
        with pytest.raises(RuntimeWarning, match=GAVE_UP):
            solve(HARD)
        solve(EASY)
        with failure.exploring():
            solve(HARD)


@pytest.mark.parametrize(
    "move", [flip, run_sweep, lambda site, s: site.propose(HARD, np.ones(N, np.int8))]
)
def test_the_error_leaves_a_site_solved_for_its_rows(move):
    site, s = without_two_rows(HARD)
    with warnings.catch_warnings(action="error"):
        with pytest.raises(RuntimeWarning, match=GAVE_UP):
            move(site, s)
        assert not s[:2].any()
        for _ in range(2):
            exact = oracle.general_etel(EASY, s, regularize=REGULARIZER)
            assert site.log_ratio == pytest.approx(exact, abs=1e-9)
            assert try_flips(site.target(), s, np.array([5]), -np.inf)
        assert not try_flips(site.target(), s, np.array([5]), 1e3)


@pytest.mark.slow
@needs("jax")
def test_under_jax():
    solve = op("JAX")
    with pytest.warns(RuntimeWarning, match=GAVE_UP):
        float(solve(HARD))
    with warnings.catch_warnings(action="error"):
        float(solve(EASY))
        with pytest.raises(Exception, match=GAVE_UP):  # JAX wraps it in an error of its own
            float(solve(HARD))


def failing_above(limit):
    """Return a model in which the solver gives up wherever b exceeds ``limit``."""
    with pm.Model() as model:
        b = pm.Normal("b")
        g = pt.switch(b > pm.Data("limit", limit), HARD, EASY - b / 10)
        pm.Potential("e", rb.log_etel(g, regularize=REGULARIZER))
    return model


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_from_forked_chains():
    def fit(limit):
        with failing_above(limit):
            step = pm.Metropolis(compile_kwargs={"mode": "FAST_COMPILE"})
            rb.sample(30, tune=0, step=step, random_seed=1, mp_ctx="fork", **QUIET | {"cores": 2})

    with pytest.warns(RuntimeWarning, match=GAVE_UP):
        fit(0.5)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", GAVE_UP)
        fit(100.0)
        with pytest.raises(Exception, match=GAVE_UP):
            fit(0.5)


@pytest.mark.slow
@needs("nutpie")
def test_from_nutpie_which_takes_errors_for_divergences(capfd):
    import nutpie

    compiled = nutpie.compile_pymc_model(failing_above(0.5), jitter_rvs=set())

    def fit():
        nutpie.sample(compiled, draws=20, tune=20, chains=1, seed=1, progress_bar=False)

    with pytest.warns(RuntimeWarning, match=GAVE_UP):
        fit()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", GAVE_UP)
        with pytest.raises(RuntimeWarning, match=GAVE_UP), failure.relaying():
            fit()
        assert GAVE_UP not in capfd.readouterr().err
        fit()
        assert GAVE_UP in capfd.readouterr().err
