"""Whole fits. Each function runs in a process of its own, so that its memory can be read."""

import json
import logging
import sys
import time
import warnings
from typing import Any

import arviz as az
import numpy as np
import pymc as pm

import pymc_rbetel as rb
from examples.paper.designs import KEYS, data_for

OPTIONS = {"cores": 1, "progressbar": False, "random_seed": 1}


def location_model(n: int) -> pm.Model:
    """Build the paper's location design, with the outliers, at 6, in the first 5% of rows."""
    y = np.random.default_rng(0).normal(1, 1, size=n)
    y[: n // 20] += 5
    with pm.Model() as model:
        g = rb.moments.location(y, pm.Normal("mu", 0, 10), KEYS, huber_threshold=1.5)
        rb.RBETEL("s", g, rb.TruncatedBeta("v", n / 2, n / 20))
    return model


def _timed(sampler: rb.Sampler, draws: int, tune: int, **options: Any) -> tuple[Any, float]:
    """Return a result, and the seconds spent on tuning and drawing. A short run compiles first."""
    sampler.sample(2, tune=2, chains=1, **OPTIONS, **options)
    idata = sampler.sample(draws, tune=tune, chains=2, **OPTIONS, **options)
    return idata, idata.posterior.attrs["sampling_time"]


def location(n: int, draws: int, tune: int, moves: str | None, store: bool) -> dict[str, float]:
    """Fit the location design. Return the time and the effective sample sizes."""
    sampler = rb.Sampler(location_model(n), inclusion={"moves": moves})
    idata, seconds = _timed(sampler, draws, tune, store_inclusion=store)
    series = {name: idata.posterior[name].to_numpy() for name in ("mu", "v")}
    series["K"] = idata.sample_stats["s_K"].to_numpy()
    if store:
        series["outliers"] = idata.posterior["s"].to_numpy()[..., : n // 20].sum(axis=-1)
    return {"seconds": seconds} | {name: float(az.ess(x * 1.0)) for name, x in series.items()}


def regression(draws: int) -> dict[str, float]:
    """Return effective draws of the slope per second, on the paper's regression design."""
    y, X, *_ = data_for("regression", "0.95")
    results = {}
    for name in ("rbetel", "screened"):
        with pm.Model() as model:
            beta = pm.Normal("beta", 0, 10, shape=2)
            if name == "rbetel":
                g = rb.moments.regression(y, X, beta, KEYS, huber_threshold=1.5)
                rb.RBETEL("s", g, rb.TruncatedBeta("v", 500, 50))
            else:
                g = rb.moments.regression(y, X, beta)
                rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), rb.screen(y, X))
        results[name] = _timed(rb.Sampler(model), draws, 1000)[0]
    with pm.Model():
        beta, sigma = pm.Normal("beta", 0, 10, shape=2), pm.HalfNormal("sigma", 10)
        pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.1), mu=X @ beta, sigma=sigma, observed=y)
        results["student"] = pm.sample(draws, tune=1000, chains=2, nuts_sampler="pymc", **OPTIONS)
    return {
        name: float(az.ess(idata.posterior["beta"].to_numpy()[..., 1]))
        / idata.posterior.attrs["sampling_time"]
        for name, idata in results.items()
    }


def wide(draws: int) -> dict[str, float]:
    """Fit a screened regression with 30 conditions and 10,000 rows."""
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(10_000), rng.normal(size=(10_000, 29))])
    y = X.sum(axis=1) + rng.normal(size=10_000) + 6 * (np.arange(10_000) < 500)
    with pm.Model() as model:
        g = rb.moments.regression(y, X, pm.Normal("beta", 0, 10, shape=30))
        rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), rb.screen(y, X))
    idata, seconds = _timed(rb.Sampler(model), draws, draws, store_inclusion=False)
    beta = idata.posterior["beta"].to_numpy()
    return {"seconds": seconds, "beta": min(float(az.ess(beta[..., j])) for j in range(30))}


def first_draw() -> dict[str, float]:
    """Return the seconds from building the model to its first draw."""
    began, times = time.perf_counter(), []

    def note(trace: Any, draw: Any) -> None:
        times.append(time.perf_counter())

    rb.sample(1, tune=1, chains=1, model=location_model(1000), callback=note, **OPTIONS)
    return {"seconds": times[0] - began}


if __name__ == "__main__":
    import resource

    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")  # K-then-s is expected to be stuck
    measured = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        json.dumps(
            measured | {"gigabytes": peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)}
        )
    )
