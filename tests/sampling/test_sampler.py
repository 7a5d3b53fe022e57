import logging
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logit

import pymc_rbetel as rb
from tests.helpers import QUIET, assert_mean, contaminated, draws_of, sample, screened_model

Y = contaminated(60, 9)


@pytest.fixture(scope="module")
def model():
    return screened_model(Y)


@pytest.fixture(scope="module")
def idata(model):
    return sample(model)


def test_a_seed_repeats_the_draws(model, idata):
    assert sample(model).posterior.equals(idata.posterior)
    assert not np.array_equal(*draws_of(idata, "theta"))


def test_no_fit_depends_on_the_one_before():
    with pm.Model() as model:
        g = rb.moments.location(pm.Data("y", Y), pm.Normal("mu", 0, 10))
        rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), pm.Data("log_odds", rb.screen(Y)))
    sampler = rb.Sampler(model)

    def fit(y):
        pm.set_data({"y": y, "log_odds": rb.screen(y)}, model=model)
        return draws_of(sampler.sample(100, tune=100, random_seed=0, **QUIET), "mu")

    first, other, again = fit(Y), fit(50 - Y), fit(Y)
    assert_array_equal(again, first)
    assert other.mean() == pytest.approx(50 - first.mean(), abs=0.1)
    with pytest.raises(ValueError, match=r"rb\.Sampler\(\)"):
        sampler.sample(target_accept=0.9)


@pytest.mark.parametrize("context", ["fork", "forkserver", "spawn"])
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.slow
def test_chains_in_other_processes_without_the_draws_of_s(model, idata, context):
    parallel = sample(model, cores=2, mp_ctx=context, store_inclusion=False)
    assert "s" not in parallel.posterior
    for name in ("theta", "v"):
        expected = draws_of(idata, name)
        assert_mean(draws_of(parallel, name), expected.mean(), expected.std() / np.sqrt(1000))
    assert_mean(parallel.sample_stats["s_K"], idata.sample_stats["s_K"].mean(), 0.05)
    ours, theirs = (rb.outlier_table(result).sort_index() for result in (parallel, idata))
    gap = np.abs(ours.outlier_probability - theirs.outlier_probability)
    assert np.all(gap <= 5 * np.hypot(ours.mcse, theirs.mcse) + 1e-3)


def test_leaving_s_out_changes_nothing_else(model, idata):
    seen = []
    light = sample(model, store_inclusion=False, callback=lambda trace, draw: seen.append(draw))
    assert len(seen) == 2 * 1400
    assert set(light.posterior) == {"theta", "v"}
    assert_array_equal(light.sample_stats["s_K"], draws_of(idata, "s").sum(axis=-1))
    pd.testing.assert_frame_equal(rb.outlier_table(light), rb.outlier_table(idata))


@pytest.mark.slow
@pytest.mark.parametrize(
    "steps",
    [
        lambda m: None,
        lambda m: pm.Metropolis([m["theta"], m["v"]]),
        lambda m: [pm.NUTS([m["theta"]]), rb.InclusionStep([m["s"]])],
    ],
)
def test_lp_is_the_log_density(model, steps):
    with model:
        idata = sample(model, 10, tune=20, step=steps(model))
    log_density = model.compile_logp(mode="FAST_COMPILE")
    theta, v, s = (draws_of(idata, name)[1] for name in ("theta", "v", "s"))
    points = zip(theta, logit(2 * v - 1), s, strict=True)
    expected = [log_density({"theta": a, "v_interval__": b, "s": c}) for a, b, c in points]
    assert_allclose(idata.sample_stats["lp"][1], expected)


def test_the_checks_judge_k_and_not_each_indicator(model, monkeypatch, caplog):
    from pymc_rbetel.diagnostics import chains

    shapes, original = {}, chains.run_convergence_checks

    def spy(idata, model):
        shapes.update({name: draws.shape for name, draws in idata.posterior.items()})
        return original(idata, model)

    monkeypatch.setattr(chains, "run_convergence_checks", spy)
    with caplog.at_level(logging.INFO, "pymc"):
        sample(model, 100, compute_convergence_checks=True)
    assert shapes == dict.fromkeys(["theta", "v", "s"], (2, 100))
    assert "at least 4 chains" in caplog.text


@pytest.mark.slow
def test_it_takes_the_arguments_of_pm_sample(model):
    options = {"target_accept": 0.99, "discard_tuned_samples": False, "var_names": ["theta", "s"]}
    idata = sample(model, 200, initvals={"theta": 1.2}, nuts={"max_treedepth": 2}, **options)
    assert set(idata.warmup_posterior) == {"theta", "s"}
    assert idata.sample_stats["acceptance_rate"].mean() > 0.96
    assert idata.sample_stats["tree_depth"].max() == 2
    with pytest.raises(ValueError, match="target_acept"):
        sample(model, target_acept=0.9)


@pytest.mark.parametrize("sampler", ["nutpie", "numpyro", "blackjax"])
def test_samplers_that_cannot_handle_s(model, sampler):
    with pytest.raises(ValueError, match=r"cannot sample.*Leave nuts_sampler out"):
        sample(model, nuts_sampler=sampler)


COLD = """
import os
os.environ["XDG_CACHE_HOME"] = os.path.abspath("cache")  # ArviZ 0 does not import without one
import numpy as np, pymc as pm
os.environ["XDG_CACHE_HOME"] = os.environ["CACHE_FOR_US"]
import pymc_rbetel as rb
if __name__ == "__main__":
    assert "read_only" in rb.__file__
    y = np.r_[np.linspace(0, 2, 30), 50]
    with pm.Model():
        rb.RBETEL("s", y - pm.Normal("mu", 0, 10), 0.9, log_odds=rb.screen(y))
        idata = rb.sample(200, tune=200, cores=2, mp_ctx="{}", progressbar=False, random_seed=0)
    assert abs(idata.posterior["mu"].mean() - 1) < 0.1
    assert rb.outlier_table(idata).index[0] == 30
"""


@pytest.mark.slow
@pytest.mark.parametrize("context", ["fork", "forkserver", "spawn"])
def test_a_cold_cache_and_a_read_only_install(tmp_path, context):
    package = tmp_path / "read_only" / "pymc_rbetel"
    shutil.copytree(Path(rb.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Permissions do not bind root, but nobody can make a directory where a file stands.
    for directory in [package, *filter(Path.is_dir, package.rglob("*"))]:
        (directory / "__pycache__").touch()
    (tmp_path / "run.py").write_text(COLD.format(context))
    environment = os.environ | {
        "PYTHONPATH": str(package.parent),
        "PYTENSOR_FLAGS": f"base_compiledir={tmp_path / 'pytensor'}",
        # Under spawn there is nowhere at all to cache.
        "CACHE_FOR_US": str(tmp_path / ("run.py" if context == "spawn" else "cache")),
    }
    environment.pop("NUMBA_CACHE_DIR", None)
    run = subprocess.run(
        [sys.executable, "run.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr


WARM = """
import numpy as np, pymc as pm, pymc_rbetel as rb
from numba.core import event
y = np.random.default_rng().normal(size=50)
with event.install_recorder("numba:compile") as recorder, pm.Model():
    rb.RBETEL("s", rb.moments.location(y, pm.Normal("mu"), ["scale"]), rb.TruncatedBeta("v", 9, 1))
    rb.sample(5, tune=5, chains=1, progressbar=False)
functions = [happening.data["dispatcher"].py_func for _, happening in recorder.buffer]
print(sorted({f.__name__ for f in functions if "pymc_rbetel" in (f.__module__ or "")}))
"""


@pytest.mark.slow
def test_with_a_warm_cache_nothing_of_ours_compiles():
    for _ in range(2):
        run = subprocess.run([sys.executable, "-c", WARM], capture_output=True, text=True)
        assert run.returncode == 0, run.stderr
    assert run.stdout.strip() == "[]"
