import json
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_rbetel as rb

DATA = Path(__file__).parent / "data"
KEYS = ("symmetry", "huber", "scale")
QUIET = {"progressbar": False, "cores": 1, "chains": 2, "compute_convergence_checks": False}

# A few hundred comparisons share this limit. An exact sampler passes all of them with a
# probability above 99%.
MOST_ERRORS = 4.5


def reference(name):
    return json.loads((DATA / f"{name}.json").read_text())


def table(name):
    return pd.read_csv(DATA / f"{name}.csv")


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def classic(name):
    """Return y and X of a classic data set; X is None for a location."""
    if name == "animals2":
        animals = rb.datasets.animals()
        return np.log(animals.brain.to_numpy()), with_intercept(np.log(animals.body))
    data = table(name)
    if data.shape[1] == 1:
        return data.iloc[:, 0].to_numpy(float), None
    return data.iloc[:, -1].to_numpy(), with_intercept(data.iloc[:, :-1])


def linear_model(y, X=None, share=(2, 1), log_odds=None, prior_sd=10.0, **conditions):
    """Return BETEL if ``share`` is None, and RBETEL otherwise."""
    # Shared parameters, unlike constants, let the tests reuse one another's compiled code.
    with pm.Model() as model:
        sd = pm.Data("prior_sd", float(prior_sd))
        if X is None:
            g = rb.moments.location(y, pm.Normal("theta", 0, sd), **conditions)
        else:
            theta = pm.Normal("theta", 0, sd, shape=X.shape[1])
            g = rb.moments.regression(y, X, theta, **conditions)
        if share is None:
            rb.BETEL("etel", g)
        else:
            rb.RBETEL("s", g, rb.TruncatedBeta("v", *share), log_odds=log_odds)
    return model


def screened_model(y, X=None, **options):
    return linear_model(y, X, log_odds=rb.screen(y, X), **options)


def sample(model, draws=1000, tune=400, **options):
    return rb.sample(draws, tune=tune, model=model, **{**QUIET, "random_seed": 1, **options})


def draws_of(idata, name):
    return idata.posterior[name].to_numpy()


def assert_mean(draws, expected, reference_error=0.0):
    """Compare the mean of (chain, draw, ...) values, within the Monte Carlo error of both sides."""
    draws = np.asarray(draws, dtype=float)
    flat = draws.reshape(*draws.shape[:2], -1)
    for k, (target, extra) in enumerate(np.broadcast(np.ravel(expected), reference_error)):
        x = flat[:, :, k]
        error = np.hypot(float(np.squeeze(az.mcse(x))) if x.std() else 1 / x.size, extra)
        assert abs(x.mean() - target) < MOST_ERRORS * error, (k, x.mean(), target, error)
        # A chain that hardly moves has a large error, and would pass anything.
        assert x.std() == 0 or az.ess(x, method="mean") > 100


def assert_moments(draws, mean, sd, reference_error=0.0):
    assert_mean(draws, mean, reference_error)
    sd = np.asarray(sd)
    assert_mean((draws - np.asarray(mean)) ** 2, sd**2, 2 * sd * np.asarray(reference_error))


def contaminated(n, at, seed=0):
    """Return the paper's location design, with the first 5% of rows moved to ``at``."""
    y = 1 + np.random.default_rng(seed).normal(size=n)
    y[: n // 20] += at - 1
    return y


def in_new_process(code, *arguments):
    run = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout


def assert_quantiles(draws, grid, log_density, levels=(0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)):
    """Compare the shares of (chain, draw) values below some quantiles of a density on a grid."""
    mass = np.exp(log_density - log_density.max()) * np.gradient(grid)
    below = (np.cumsum(mass) - mass / 2) / mass.sum()
    assert_mean(draws[..., None] < np.interp(levels, below, grid), levels)
    assert_mean(draws, mass @ grid / mass.sum())
