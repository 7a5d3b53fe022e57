"""Whole fits."""

import functools
import time
from collections.abc import Callable
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_rbetel as rb
from examples.paper.designs import KEYS

OPTIONS = {"chains": 1, "cores": 1, "progressbar": False, "random_seed": 1}


def simulate(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a normal regression with 3% of gross errors."""
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    return X.sum(axis=1) + rng.normal(size=n) + 20 * (rng.permutation(n) < 0.03 * n), X


def _frame(y: np.ndarray, X: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(X[:, 1:]).add_prefix("x").assign(y=y)


def build(kind: str, y: np.ndarray, X: np.ndarray) -> Callable[..., Any]:
    """Return a function that fits one of the three models."""
    if kind == "Regression":
        return rb.Regression("y ~ .", _frame(y, X)).fit
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 10, shape=X.shape[1])
        if kind == "Student-t":
            nu, sigma = pm.Gamma("nu", 2, 0.1), pm.HalfNormal("sigma", 10)
            pm.StudentT("y", nu=nu, mu=X @ beta, sigma=sigma, observed=y)
            return functools.partial(pm.sample, model=model, nuts_sampler="pymc")
        g = rb.moments.regression(y, X, beta)
        rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), rb.adaptive_screen(y, X))
    return rb.Sampler(model).sample


def _rate(fit: Callable[..., Any], seed: int) -> list[float]:
    """Return the least bulk and tail ESS per CPU second, from the first step to the last."""
    times = []

    def note(trace: Any, draw: Any) -> None:
        if draw.draw_idx in (0, 1499):
            times.append(time.process_time())

    idata = fit(1000, tune=500, callback=note, **OPTIONS | {"random_seed": seed})
    beta = idata.posterior["beta"].to_dataset()
    sizes = az.ess(beta), az.ess(beta, method="tail", prob=(0.05, 0.95))
    return [float(size["beta"].min()) / (times[1] - times[0]) for size in sizes]


def rates(kinds: list[str], shapes: list, repeats: int) -> list:
    """Return the median of those rates, by shape and kind. The kinds take turns."""
    results = []
    for shape in shapes:
        fits = [build(kind, *simulate(*shape)) for kind in kinds]
        for fit in fits:
            fit(5, tune=5, **OPTIONS)
        measured = [[_rate(fit, seed) for fit in fits] for seed in range(repeats)]
        results.append(np.median(measured, axis=0).tolist())
    return results


def first_fit(kind: str, n: int, p: int) -> dict[str, float]:
    """Time a process's first model and fit, and then another shape up to its first draw."""
    began, times = time.perf_counter(), []
    build(kind, *simulate(n, p))(1000, tune=500, **OPTIONS)
    middle = time.perf_counter()

    def note(trace: Any, draw: Any) -> None:
        times.append(time.perf_counter())

    if n > 1000:
        build(kind, *simulate(n + 300, p + 1))(1, tune=1, callback=note, **OPTIONS)
    return {"whole": middle - began, "next": times[0] - middle if times else np.nan}


def per_draw(n: int, forms: list[dict], draws: int) -> list[float]:
    """Return the seconds for a draw of a screened regression with 4 columns, in each form."""
    (y, X), seconds = simulate(n, 4), []
    log_odds = rb.adaptive_screen(y, X)
    for form in forms:
        if "groups" in form:
            form = {"groups": np.random.default_rng(0).permutation(n) // form["groups"]}
        with pm.Model():
            g = rb.moments.regression(y, X, pm.Normal("beta", 0, 10, shape=4))
            rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), log_odds, **form)
            idata = rb.sample(draws, tune=draws // 2, store_inclusion=False, **OPTIONS)
        seconds.append(idata.posterior.attrs["sampling_time"] / (1.5 * draws))
    return seconds


def regularising(n: int, p: int, repeats: int) -> list[list[float]]:
    """Return the seconds for a whole fit by hand, and for its draws: plain, then with "auto"."""
    (y, X), seconds = simulate(n, p), []
    log_odds = rb.adaptive_screen(y, X)
    for regularize in [None, "auto"] * (repeats + 1):
        began = time.perf_counter()
        with pm.Model():
            g = rb.moments.regression(y, X, pm.Normal("beta", 0, 10, shape=p))
            rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), log_odds, regularize=regularize)
            idata = rb.sample(1000, tune=500, **OPTIONS | {"chains": 2})
        seconds.append([time.perf_counter() - began, idata.posterior.attrs["sampling_time"]])
    return np.min(np.reshape(seconds[2:], (repeats, 2, 2)), axis=0).tolist()


def curve(n: int, repeats: int) -> list[list[float]]:
    """Return the CPU seconds and least ESS of whole default fits: of a parabola, and a decay."""
    rng, results = np.random.default_rng(0), []
    x = rng.uniform(0.1, 10, n)
    Z, errors = np.vander(x, 3), rng.normal(0, 0.5, n) + 200 * (rng.permutation(n) < 0.03 * n)
    for curved in [False, True] * (repeats + 1):
        began = time.process_time()
        with pm.Model():
            a, b, c = pm.Normal("a", 0, 100), pm.Normal("b", 0, 100), pm.HalfNormal("c", 10)
            truth = 2 + 5 * np.exp(-0.5 * x) if curved else 2 - x + 0.1 * x**2
            mean = a + b * pm.math.exp(-c * x) if curved else a + b * x + c * x**2
            g, v = (truth + errors - mean)[:, None] * Z, rb.TruncatedBeta("v", 2, 1)
            rb.RBETEL("s", g, v, log_odds="auto", regularize="auto")
            idata = rb.sample(**OPTIONS | {"chains": 2})
        seconds, sizes = time.process_time() - began, az.ess(idata, var_names=["a", "b", "c"])
        results.append([seconds, min(float(sizes[name]) for name in "abc")])
    return np.median(np.reshape(results[2:], (repeats, 2, 2)), axis=0).tolist()


def panel(n: int, absorb: bool) -> float:
    """Return the seconds for a `Regression` and two chains of 500 + 500 draws."""
    data, firm = _frame(*simulate(n, 4)), np.random.default_rng(1).integers(0, n // 10, n)
    data = data.assign(firm=firm, y=data.y + np.random.default_rng(2).normal(size=n // 10)[firm])
    began = time.perf_counter()
    reg = rb.Regression("y ~ x0 + x1 + x2", data, absorb="firm" if absorb else None)
    reg.fit(500, tune=500, **OPTIONS | {"chains": 2})
    return time.perf_counter() - began


def moves(draws: int) -> list[float]:
    """Return the least ESS per second under the default moves, and under the paper's alone."""
    y, results = np.random.default_rng(0).normal(1, 1, size=1000) + 5 * (np.arange(1000) < 50), []
    with pm.Model():
        g = rb.moments.location(y, pm.Normal("mu", 0, 10), KEYS, huber_threshold=1.5)
        rb.RBETEL("s", g, rb.TruncatedBeta("v", 500, 50))
        # The slow move needs a long chain before its effective sample size can be estimated.
        for chosen, length in [(None, draws), ("k_then_s", 8 * draws)]:
            idata = rb.sample(length, tune=draws // 5, inclusion={"moves": chosen}, **OPTIONS)
            s = idata.posterior["s"].to_numpy()
            series = idata.posterior["mu"].to_numpy(), s.sum(axis=-1), s[..., :50].sum(axis=-1)
            least = min(float(az.ess(1.0 * x)) for x in series)
            results.append(least / idata.posterior.attrs["sampling_time"])
    return results
