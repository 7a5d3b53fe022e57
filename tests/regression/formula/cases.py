import sys

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rbetel.regression.design import Design
from pymc_rbetel.regression.options import Options


def panel(firms=12, years=5):
    """Return a balanced panel, sorted by firm and year."""
    rng, n = np.random.default_rng(0), firms * years
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "y", "z"])
    data["firm"], data["year"] = np.arange(n) // years, 2001 + np.arange(n) % years
    return data.assign(w=rng.uniform(1, 3, n), g=rng.choice(list("abc"), n))


def design(formula, data, dropna=False, **options):
    """Evaluate a formula as `Regression` does, in the caller's scope, and build no model."""
    caller = sys._getframe(1)
    given = Options(**dict.fromkeys(Options._fields) | {"link": "identity"} | options)
    return Design(formula, data, given, dropna, {**caller.f_globals, **caller.f_locals})


def draws_at(reg, beta):
    """Return made-up results, in which every draw is ``beta``."""
    terms = {"term": list(reg.model.coords["term"])}
    draws = np.tile(np.asarray(beta, float), (1, 4, 1))
    posterior = xr.Dataset({"beta": (("chain", "draw", "term"), draws)}, terms)
    return xr.DataTree.from_dict({"posterior": posterior})
