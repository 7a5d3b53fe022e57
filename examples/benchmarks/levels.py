"""Random intercepts: beside a Student-t model, and as the levels grow."""

import functools
import time
from collections.abc import Callable
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_rbetel as rb
from examples.benchmarks.fits import OPTIONS, simulate
from examples.benchmarks.tables import measure
from examples.studies.running import print_table

KINDS = ("Regression", "Student-t, centred", "Student-t, non-centred")
ROWS_EACH, SD = 20, 0.5


def _frame(levels: int) -> pd.DataFrame:
    (y, X), rng = simulate(ROWS_EACH * levels, 3), np.random.default_rng(1)
    g = rng.integers(levels, size=len(y))
    return pd.DataFrame(
        {"y": y + SD * rng.normal(size=levels)[g], "x": X[:, 1], "w": X[:, 2], "g": g}
    )


def _build(kind: str, data: pd.DataFrame) -> Callable[..., Any]:
    if kind == "Regression":
        return rb.Sampler(rb.Regression("y ~ x + w + (1 | g)", data).model).sample
    with pm.Model() as model:
        beta, sd = pm.Normal("beta", 0, 10, shape=3), pm.HalfNormal("spread", 10)
        size = int(data["g"].max()) + 1
        if kind.endswith("non-centred"):
            effects = beta[0] + sd * pm.Normal("z", shape=size)
        else:
            effects = pm.Normal("effects", beta[0], sd, shape=size)
        mean = effects[data["g"].to_numpy()] + data[["x", "w"]].to_numpy() @ beta[1:]
        nu, sigma = pm.Gamma("nu", 2, 0.1), pm.HalfNormal("sigma", 10)
        pm.StudentT("y", nu=nu, mu=mean, sigma=sigma, observed=data["y"])
    return functools.partial(pm.sample, model=model, nuts_sampler="pymc")


def _timed(fit: Callable[..., Any], draws: int, **options: Any) -> tuple[Any, float]:
    """Return the posterior, and the processor's time from the first draw to the last."""
    times = []
    note = lambda trace, draw: times.append(time.process_time())  # noqa: E731
    idata = fit(draws, tune=draws // 2, callback=note, **OPTIONS | options)
    return idata.posterior, times[-1] - times[0]


def rates(levels: int, draws: int, repeats: int) -> list[list[float]]:
    """Return each kind's least bulk and tail ESS per second, among the coefficients and the sd."""
    fits, measured = [_build(kind, _frame(levels)) for kind in KINDS], []
    for seed in range(repeats):
        for fit in fits:
            posterior, seconds = _timed(fit, draws, random_seed=seed)
            own = xr.Dataset({name: posterior[name] for name in ("beta", "spread")})
            sizes = az.ess(own), az.ess(own, method="tail", prob=(0.05, 0.95))
            measured.append([min(float(x[k].min()) for k in own) / seconds for x in sizes])
    return np.median(np.reshape(measured, (repeats, -1, 2)), axis=0).tolist()


def cost(levels: int, draws: int) -> list[float]:
    """Return the processor's seconds for a whole fit with two chains, and for its draws."""
    data, began = _frame(levels), time.process_time()
    seconds = _timed(rb.Regression("y ~ x + w + (1 | g)", data).fit, draws, chains=2)[1]
    return [time.process_time() - began, seconds]


def table(quick: bool) -> None:
    """Print both tables."""
    ours, *peers = measure("levels.rates", *((10, 50, 1) if quick else (300, 1000, 3)))[0]
    rows = [
        [name, f"{ours[k]:,.0f}", *(f"{x[k]:,.0f} ({ours[k] / x[k]:.2f})" for x in peers)]
        for k, name in enumerate(["Least ESS per second", "Least tail ESS per second"])
    ]
    print_table(["Measure", *KINDS], rows)
    rows = []
    for levels in [] if quick else [500, 5000]:
        (whole, drawing), memory = measure("levels.cost", levels, 1000)
        each = (f"{1e3 * x / ROWS_EACH / levels:.2f}" for x in (whole, drawing))
        rows.append(
            [f"{levels:,}", f"{ROWS_EACH * levels:,}", f"{whole:.0f}", *each, f"{memory:.2f}"]
        )
    print_table(["Levels", "Rows", "Whole fit, s", "ms per row", "Of which drawing", "GB"], rows)
