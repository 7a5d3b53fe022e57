"""Each argument of pm.sample works, or draws a warning."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_rbetel as rb
from tests.helpers import QUIET, contaminated, draws_of, linear_model, sample, screened_model

Y = contaminated(40, 8)


@pytest.fixture(scope="module")
def betel():
    return linear_model(Y * 1e-4, share=None, prior_sd=1e-3)


@pytest.fixture(scope="module")
def rbetel():
    return screened_model(Y)


@pytest.mark.filterwarnings("error:.*argument")
def test_a_sampler_takes_defaults_for_its_fits(rbetel):
    options = {"draws": 7, "chains": 1, "tune": 10, "store_inclusion": False, "progressbar": False}
    sampler = rb.Sampler(rbetel, discard_tuned_samples=False, **options)
    idata = sampler.sample()
    assert draws_of(idata, "theta").shape == (1, 7)
    assert idata.warmup_posterior["theta"].shape == (1, 10)
    assert "s" not in idata.posterior
    idata = sampler.sample(1000, chains=2, cores=1, store_inclusion=True)
    assert draws_of(idata, "s").shape == (2, 1000, 40)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nuts": {"target_acept": 0.99}}, "'target_acept'. Did you mean 'target_accept'"),
        ({"chain": 3}, "'chain'. Did you mean 'chains'"),
        ({"inclusion": {"moves": "blocks"}}, "argument 'inclusion'"),
        ({"target_accept": 0.9, "nuts": {"target_accept": 0.7}}, "given twice"),
        ({"max_treedepth": 3, "nuts": {"max_treedepth": 4}}, "given twice"),
        ({"target_accept": 0.9, "nuts_sampler_kwargs": {"target_accept": 0.7}}, "given twice"),
        ({"start": {"theta": 1e-4}}, "old name"),
        ({"init": "adapt_full", "nuts": {"scaling": np.array([1e9])}}, "no effect"),
    ],
)
def test_misspelt_or_contradictory(betel, options, message):
    with pytest.warns(UserWarning, match=message):
        sample(betel, 5, tune=5, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"var_names": ["theta", "s"], "store_inclusion": False}, "leaves out"),
        ({"init": "adapt_diag"}, "no effect"),
    ],
)
def test_contradictory_with_indicators(rbetel, options, message):
    with pytest.warns(UserWarning, match=message):
        sample(rbetel, 5, tune=5, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"var_names": ["thta"]}, "unknown name 'thta'"),
        ({"initvals": {"thta": 0.0}}, "initvals names the variable 'thta'"),
        ({"init": "map"}, "Leave init out"),
    ],
)
def test_refused(betel, options, message):
    with pytest.raises(ValueError, match=message):
        sample(betel, 5, tune=5, **options)


def test_idata_kwargs_without_the_draws_of_s(rbetel):
    labels = [f"r{i}" for i in range(40)]
    options = {"include_transformed": True, "coords": {"row": labels}, "dims": {"s": ["row"]}}
    idata = sample(rbetel, 20, tune=20, store_inclusion=False, idata_kwargs=options)
    groups = [idata.posterior, getattr(idata, "unconstrained_posterior", {})]
    assert any("v_interval__" in group for group in groups)
    assert set(rb.outlier_table(idata).index[:2]) == {"r0", "r1"}


@pytest.mark.parametrize("init", ["adapt_diag", "adapt_full", "adapt_diag_grad"])
def test_jitter_on_a_tight_model(betel, init):
    theta = draws_of(sample(betel, 200, tune=300, init=f"jitter+{init}"), "theta") * 1e4
    assert abs(theta.mean() - Y.mean()) < theta.std() < 2 * Y.std() / np.sqrt(40)


@pytest.mark.parametrize("name", ["betel", "rbetel"])
def test_nuts_sampler_kwargs(name, request):
    options = {"max_treedepth": 1, "early_max_treedepth": 1}
    idata = sample(request.getfixturevalue(name), 50, tune=50, nuts_sampler_kwargs=options)
    assert idata.sample_stats["tree_depth"].max() == 1


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_mode_as_initvals():
    with linear_model(Y, share=None) as model:
        pm.Deterministic("twice", 2 * model["theta"])
        mode = pm.find_MAP(start={"theta": 1.0}, method="BFGS", progressbar=False)
    assert abs(draws_of(sample(model, 50, tune=50, initvals=mode), "theta").mean() - Y.mean()) < 0.5


@pytest.mark.parametrize("loop", ["vectorize", "scan"])
@pytest.mark.slow
def test_a_term_inside_a_loop(loop):
    with pm.Model() as model:
        e = np.stack([Y + 50, Y[::-1] + 50]) - pm.Normal("mu", 0, 100)
        if loop == "scan":
            pm.Potential("terms", pytensor.scan(rb.log_etel, [e], return_updates=False).sum())
        else:
            pm.Potential("terms", pt.vectorize(rb.log_etel, "(n)->()")(e).sum())
    with pytest.raises(ValueError, match=r"inside pt\.vectorize, scan.*initvals"):
        rb.sample(model=model, **QUIET)
    mu = draws_of(sample(model, 50, tune=50, initvals={"mu": 51.0}), "mu")
    assert abs(mu.mean() - 50 - Y.mean()) < 0.5
