import logging

import numpy as np
import xarray as xr

from pymc_rbetel.results.points import checked_points
from pymc_rbetel.sampling import aside
from pymc_rbetel.start.space import Space
from pymc_rbetel.terms.structure import structure_of


def line_data(n=80):
    """Return x and y. The first four rows lie far above the line, at its right end."""
    x, e = np.random.default_rng(0).normal(size=(2, n))
    x[:4] = 2 + x[:4] / 4
    return x, 0.3 + 0.3 * x + e + 20 * (np.arange(n) < 4), np.arange(n) >= 4


def made_up(kept=None, sd=0.1, **means):
    """Return results that hold normal draws, and the same rows in each draw of the indicators."""
    rng, draws = np.random.default_rng(0), {}
    for name, mean in means.items():
        z = rng.normal(size=(2, 20, *np.shape(mean)))
        draws[name] = mean + sd * (z - z.mean(axis=(0, 1))) / z.std(axis=(0, 1), ddof=1)
    draws |= {name: np.tile(x.astype("int8"), (2, 20, 1)) for name, x in (kept or {}).items()}
    own = {k: [f"{k}_dim_{j}" for j in range(x.ndim - 2)] for k, x in draws.items()}
    posterior = xr.Dataset({k: (["chain", "draw", *own[k]], x) for k, x in draws.items()})
    return xr.DataTree.from_dict({"posterior": posterior})


def lines(caplog):
    return [x.getMessage() for x in caplog.records if x.name == "pymc_rbetel"]


def announced(caplog, idata, model, kept):
    """Return the line that a fit with these results would log."""
    space = Space(structure_of(model))
    with caplog.at_level(logging.INFO, "pymc_rbetel"):
        aside.announce(idata, space, [checked_points(idata, space)], kept)
    return lines(caplog)[-1]
