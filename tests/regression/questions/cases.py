import warnings

import numpy as np
import pandas as pd  # noqa: F401, as formulas call it
import xarray as xr

import pymc_rbetel as rb
from pymc_rbetel import compat, names
from pymc_rbetel.regression.levels.groupings import spread_names


def with_draws(reg, beta):
    """Return results with these draws in two chains, the screen's verdict, and made-up levels."""
    design, rng, shape = reg._design, np.random.default_rng(0), (2, len(beta) // 2)
    posterior = xr.Dataset(coords={"chain": range(2), "draw": range(shape[1])})

    def add(name, values, **coords):
        posterior.coords.update(coords)
        posterior[name] = ("chain", "draw", *coords), values

    add("beta", beta.reshape(*shape, -1), term=design.terms)
    if (log_odds := reg._prepared.log_odds) is not None:
        add("v", np.full(shape, 0.9))
        add("s", np.tile(log_odds > 0, (*shape, 1)), row=range(len(log_odds)))
    if spreads := spread_names(design.groupings):
        add(names.SPREAD, rng.random((*shape, len(spreads))), **{names.SPREAD_TERM: spreads})
    for place, own in enumerate(design.groupings):
        name, term, level = names.random_effects(place)
        size = len(own.terms), own.size
        values = rng.normal(rng.normal(0, 0.5, size), 0.3, (*shape, *size))
        add(name, values, **{term: own.terms, level: own.levels.texts})
    return compat.from_groups(posterior=posterior)


def made_up(formula, data, draws=40, spread=0.1, **options):
    """Return a model, and draws around its ordinary estimate. They need nothing compiled."""
    with warnings.catch_warnings(action="ignore", category=rb.DataWarning):
        reg = rb.Regression(formula, data, **{"robust": False} | options)
    coef = reg._prepared.fit.coef
    noise = np.random.default_rng(1).normal(size=(draws, len(coef)))
    return reg, with_draws(reg, coef * (1 + spread * noise))


def like(reg, peer, draws=2000):
    """Return draws with exactly the mean and the covariance of a fit by statsmodels."""
    noise = np.random.default_rng(2).normal(size=(draws, len(peer.params)))
    noise = np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(draws - 1)
    terms = reg._design.terms
    root = np.linalg.cholesky(peer.cov_params().loc[terms, terms])
    return with_draws(reg, peer.params[terms].to_numpy() + noise @ root.T)
