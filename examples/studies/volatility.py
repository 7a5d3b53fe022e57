"""Stochastic volatility, simulated and on the S&P 500: ``python -m examples.studies.volatility``.

It needs the extra ``studies``.
"""

import functools
import time

import arviz as az
import numpy as np
import pymc as pm
from scipy import signal

import pymc_rbetel as rb
from examples.studies import refits
from examples.studies.running import QUIET, Study, print_table, with_warnings

PHI, SIGMA, LAGS = 0.95, 0.26, 50


def _priors() -> tuple:
    return pm.Normal("level", 0, 20), pm.Uniform("phi", 0, 1), pm.HalfNormal("sigma", 1)


def from_moments(returns: np.ndarray, lags: int) -> pm.Model:
    """Build our model."""
    with pm.Model() as model:
        g = rb.moments.stochastic_volatility(pm.Data("returns", returns), *_priors())
        rb.BETEL("etel", g, lags=lags, regularize="auto")
    return model


def from_states(returns: np.ndarray) -> pm.Model:
    """Build the usual model, with a latent state for each day and Student-t shocks."""
    with pm.Model() as model:
        level, phi, sigma = _priors()
        first = pm.Normal.dist(0, sigma / pm.math.sqrt(1 - phi**2))
        h = pm.AR("h", phi[None], sigma, init_dist=first, ar_order=1, shape=len(returns))
        scale = pm.math.exp((level + h) / 2)
        pm.StudentT("returns", nu=pm.Gamma("nu", 2, 0.1), sigma=scale, observed=returns)
    return model


def simulate(messy: bool, seed: int) -> np.ndarray:
    """Return 4,000 returns with Student-t shocks. Messy ones have zeros, and five bad prices."""
    rng = np.random.default_rng(seed)
    h = signal.lfilter([SIGMA], [1, -PHI], rng.normal(size=4300))[300:]
    returns = 0.01 * np.exp(h / 2) * rng.standard_t(5, 4000)
    return returns.round(3) + np.diff(0.5 * (rng.permutation(4001) < 5)) if messy else returns


@functools.cache
def _compiled(lags: int) -> tuple[pm.Model, rb.Sampler]:
    model = from_moments(simulate(False, 0), lags)
    return model, rb.Sampler(model, tune=150, chains=1, theta_step="independence", **QUIET)


def one(lags: int, messy: bool, seed: int) -> dict:
    """Fit one series."""
    returns = simulate(messy, seed)
    model, sampler = _compiled(lags)
    pm.set_data({"returns": returns}, model=model)
    idata, messages = with_warnings(sampler.sample, 500, random_seed=seed)
    draws = np.stack([idata.posterior[name][0] for name in ("phi", "sigma")])
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=1)
    return {"lower": lower, "upper": upper, "warnings": messages}


def real(latent: bool, draws: int) -> list[str]:
    """Fit the daily returns from 1999 to 2018, and take the whole fit's processor time."""
    from arch.data import sp500

    returns, began = 100 * np.diff(np.log(sp500.load()["Adj Close"])), time.process_time()
    options = {"tune": draws, "chains": 2, "random_seed": 1, **QUIET}
    if latent:
        kept = {"var_names": ["phi", "sigma"], "nuts_sampler": "pymc"}
        idata, messages = pm.sample(draws, model=from_states(returns), **kept, **options), []
    else:
        idata, messages = with_warnings(
            rb.sample, draws, model=from_moments(returns, LAGS), **options
        )
    seconds, both = (
        time.process_time() - began,
        [idata.posterior[x].to_numpy() for x in ("phi", "sigma")],
    )
    cells = ["{:.3f} ({:.3f} to {:.3f})".format(*np.quantile(x, [0.5, 0.025, 0.975])) for x in both]
    return [*cells, f"{min(map(az.ess, both)):.0f}", f"{seconds:.0f}", str(len(messages))]


def main() -> None:
    """Run what is missing, and print the tables."""
    study = Study("volatility", ["lags", "real"])

    def row(lags: int, messy: bool) -> list:
        fits = study.repeated(100, one, lags, messy)
        cells = refits.coverage(fits, PHI, 0), refits.coverage(fits, SIGMA, 1)
        width = ", ".join(f"{x:.3f}" for x in np.median(refits.widths(fits), axis=0))
        return [
            lags,
            "zeros and bad prices" if messy else "clean",
            *cells,
            width,
            refits.warned(fits),
        ]

    if "lags" in study.parts:
        cases = [(LAGS, False), (LAGS, True)]
        header = ["Lags", "Returns", "Coverage of φ", "Of σ", "Widths", "Fits that warn"]
        print_table(header, (row(*case) for case in study.some(cases)))
    if "real" in study.parts:
        models = study.some([("Moment conditions", False), ("Latent states", True)])
        rows = ([name, *study.saved(name, real, latent, 1000)] for name, latent in models)
        print_table(["Model", "φ", "σ", "Least ESS", "Seconds", "Warnings"], rows)


if __name__ == "__main__":
    main()
