"""Save a small result in today's format: ``python -m tests.results.write_result STEM``.

When the format gains a version, add new files to tests/data and keep the old ones.
"""

import sys

import numpy as np
import pandas as pd
import pymc as pm

import pymc_rbetel as rb
from tests.helpers import classic, sample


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


if __name__ == "__main__":
    write(sys.argv[1])
