"""Save a small result in today's format: ``python -m tests.results.write_result STEM``.

When the format gains a version, add new files to tests/data and keep the old ones.
"""

import sys

import numpy as np
import pandas as pd
import pymc as pm

import pymc_rbetel as rb
from tests.helpers import QUIET, classic, sample, table
from tests.regression.cases import workers


def write(stem):
    y, X = classic("phones")
    with pm.Model(coords={"year": [f"19{year:.0f}" for year in X[:, 1]]}) as model:
        g = rb.moments.regression(y, X, pm.Normal("beta", 0, 100, shape=2))
        rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), rb.screen(y, X), dims="year")
    idata = sample(model, 50)
    idata.to_netcdf(f"{stem}.nc")
    s = idata.posterior["s"]
    pd.Series(1 - np.mean(s.to_numpy(), axis=(0, 1)), s["year"].values).to_csv(f"{stem}.csv")
    return idata


def regression():
    data = table("phones").set_axis(["year", "calls"], axis=1)
    index = [pd.period_range("1950", periods=len(data), freq="Y", name="when"), ["BE"] * len(data)]
    return rb.Regression("calls ~ center(year)", data.set_index(index))


def panel():
    options = {"absorb": "firm", "weights": "w"}
    return rb.Regression("wage ~ scale(x) + region + [educ ~ z + z2]", workers(320), **options)


def write_regression(stem, build=regression):
    reg = build()
    idata = reg.fit(50, tune=200, random_seed=1, **QUIET)
    idata.to_netcdf(f"{stem}.nc")
    idata.posterior["beta"].mean(("chain", "draw")).to_series().to_csv(f"{stem}.csv")
    return reg, idata


def write_panel(stem):
    reg, idata = write_regression(stem, panel)
    reg.predict(idata, workers(320)[:5]).to_csv(f"{stem}_predicted.csv")


if __name__ == "__main__":
    write(sys.argv[1])
    write_regression(sys.argv[1] + "_regression")
    write_panel(sys.argv[1] + "_panel")
