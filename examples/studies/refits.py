"""Fit a linear model to many simulated data sets, with one sampler for each shape."""

import functools

import numpy as np
import pymc as pm

import pymc_rbetel as rb
from examples.studies.running import QUIET, with_warnings


@functools.lru_cache(4)
def _compiled(shapes: tuple, lags: int | None, prior: str | None) -> tuple[pm.Model, rb.Sampler]:
    rng = np.random.default_rng(0)
    values = {name: rng.normal(size=shape) for name, shape in shapes}
    (n, p), d = values["X"].shape, values["Z"].shape[1]
    values["Z"][:, : p - 1] = values["X"][:, :-1]  # the last regressor may be endogenous
    values |= {
        name: x for name, x in [("cov", np.eye(d)), ("groups", np.arange(n))] if name in values
    }
    with pm.Model() as model:
        data = {name: pm.Data(name, value) for name, value in values.items()}
        linear, log_odds = (data["y"], data["X"], data["Z"]), data.get("log_odds")
        beta = pm.Normal("beta", 0, 10, shape=p)
        g = rb.moments.instrumental(*linear, beta)
        form = {"groups": data.get("groups"), "lags": lags}
        form["regularize"] = rb.Regularizer(data["cov"], 2 * d) if "cov" in data else None
        if prior == "auto":
            form["regularize"] = "auto"
        if log_odds is None:
            rb.BETEL("etel", g, **form)
        else:
            rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), log_odds, **form)
        if prior == "ours":
            rb.instrument_prior("jeffreys", *linear, beta, log_odds)
    return model, rb.Sampler(model, chains=1, tune=100, store_inclusion=False, **QUIET)


def fit(
    y: np.ndarray,
    X: np.ndarray,
    Z: np.ndarray | None = None,
    *,
    seed: int,
    groups: np.ndarray | None = None,
    lags: int | None = None,
    screen: bool = False,
    regularize: bool = True,
    prior: str | None = "ours",
    test: bool = False,
) -> dict:
    """Return each coefficient's 95% interval and median, the warnings, and any test's p-value.

    Give each data set its own ``seed``, or their chains share proposals and so their luck.
    """
    data = {"y": y, "X": X, "Z": X if Z is None else Z, "groups": groups}
    data["log_odds"] = with_warnings(rb.adaptive_screen, y, X, Z=Z)[0] if screen else None
    if regularize and prior != "auto":
        options = {"Z": Z, "log_odds": data["log_odds"], "groups": groups, "lags": lags}
        data["cov"] = rb.Regularizer.small_sample(y, X, **options).cov
    data = {name: value for name, value in data.items() if value is not None}
    shapes = tuple((name, value.shape) for name, value in data.items())
    model, sampler = _compiled(shapes, lags, None if Z is None and prior == "ours" else prior)
    pm.set_data(data, model=model)
    idata, messages = with_warnings(sampler.sample, 500, random_seed=seed)
    lower, median, upper = np.quantile(idata.posterior["beta"][0], [0.025, 0.5, 0.975], axis=0)
    result = {"lower": lower, "median": median, "upper": upper, "warnings": messages}
    result["seconds"] = idata.posterior.attrs["sampling_time"]
    return result | ({"p": rb.overid_test(idata, model).p_value} if test else {})


def coverage(fits: list[dict], truth: float = 1.0, terms: int | slice = -1) -> str:
    """Return how often the intervals of some terms hold the truth."""
    lower, upper = (np.array([fit[end] for fit in fits])[:, terms] for end in ("lower", "upper"))
    return f"{np.mean((lower <= truth) & (truth <= upper)):.2f}"


def widths(fits: list[dict]) -> np.ndarray:
    """Return the intervals' widths, by data set and term."""
    return np.array([np.subtract(fit["upper"], fit["lower"]) for fit in fits])


def warned(fits: list[dict]) -> str:
    """Return the share of fits with any warning."""
    return f"{np.mean([bool(fit['warnings']) for fit in fits]):.1%}"
