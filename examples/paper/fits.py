"""Carry out one fit. Each process compiles each model once, and swaps the data."""

import functools
import logging
import threading
import warnings
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import pytensor
from joblib.externals.loky import process_executor
from scipy import stats
from threadpoolctl import threadpool_limits

import pymc_rbetel as rb
from examples.paper.designs import KEYS, PLANS, Data, Task, data_for, seed_of

MOST_RHAT = 1.05
_ONE_AT_A_TIME = threading.Lock()  # the compiled models hold their data
# joblib would take the compiled models for a memory leak, and restart its workers.
process_executor._MAX_MEMORY_LEAK_SIZE = 4_000_000_000


@functools.cache
def _compiled(
    family: str, variant: str, n: int, p: int | None, share: tuple[float, float]
) -> tuple[pm.Model, rb.Sampler]:
    with pm.Model() as model:
        y = pm.Data("y", np.zeros(n))
        theta = pm.Normal("theta", 0, 10, shape=p or 1)
        if p is None:
            mean, conditions = theta[0], functools.partial(rb.moments.location, y, theta[0])
        else:
            X = pm.Data("X", np.vander(np.linspace(-1, 1, n), p))
            mean, conditions = X @ theta, functools.partial(rb.moments.regression, y, X, theta)
        if family == "student" and variant == "paper":
            pm.StudentT("errors", nu=pm.Gamma("nu", 10, 5), mu=mean, sigma=1, observed=y)
        elif family == "student":
            sigma = pm.HalfNormal("sigma", 10)
            pm.StudentT("errors", nu=pm.Gamma("nu", 2, 0.1), mu=mean, sigma=sigma, observed=y)
        elif family == "betel":
            rb.BETEL("etel", conditions())
        elif family == "screened":
            log_odds = pm.Data("log_odds", np.zeros(n))
            rb.RBETEL("s", conditions(), rb.TruncatedBeta("v", 2, 1), log_odds)
        else:
            keys = variant.split("+") if variant else KEYS
            g = conditions(keys, pm.Data("scale", 1.0), huber_threshold=1.5)
            rb.RBETEL("s", g, rb.TruncatedBeta("v", *share))
    return model, rb.Sampler(model)


def _classical(family: str, data: Data) -> dict[str, Any]:
    X = np.ones((len(data.y), 1)) if data.X is None else data.X
    freedom = len(X) - X.shape[1]
    if family == "mm":
        coef, _, se, _ = rb.mm_regression(data.y, X)
    else:
        coef, squares = np.linalg.lstsq(X, data.y)[:2]
        se = np.sqrt(squares / freedom * np.diag(np.linalg.inv(X.T @ X)))
    low, high = stats.t.interval(0.95, freedom, coef, se)
    return {"status": "converged", "mean": coef, "sd": se, "low": low, "high": high}


def _load(task: Task, data: Data) -> rb.Sampler:
    family, _, variant = task.method.partition(":")
    values: dict[str, Any] = {"y": data.y} if data.X is None else {"y": data.y, "X": data.X}
    if family == "screened":
        values["log_odds"] = rb.screen(data.y, data.X)
    elif family.startswith("rbetel") and data.X is None:
        values["scale"] = 1.4826 * stats.median_abs_deviation(data.y)
    elif family.startswith("rbetel"):
        values["scale"] = rb.mm_regression(data.y, data.X).scale
    p = None if data.X is None else data.X.shape[1]
    model, sampler = _compiled(family, variant, len(data.y), p, data.share)
    pm.set_data(values, model=model)
    return sampler


def _bayesian(task: Task, data: Data) -> dict[str, Any]:
    """Double the chains' length until θ and K have enough effective draws."""
    single = PLANS[task.study][2] == 1
    chains, tune, draws, least = (4, 1000, 2500, 2000) if single else (2, 150, 400, 200)
    if task.quick:
        chains, tune, draws, least = 2, 60, 60, 20
    sampler = _load(task, data)
    # Under heavy contamination the paper's posterior has several modes, and length is no cure.
    for doubling in range(2 if task.study == "trust" else 4):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            idata = sampler.sample(
                draws << doubling,
                tune=tune << doubling,
                chains=chains,
                cores=1,
                random_seed=seed_of(task.name, doubling),
                store_inclusion=False,
                progressbar=False,
                compute_convergence_checks=False,
            )
        theta = idata.posterior["theta"].to_numpy()
        judged = list(np.moveaxis(theta, -1, 0))
        if "s_K" in idata.sample_stats and idata.sample_stats["s_K"].std() > 0:
            judged.append(idata.sample_stats["s_K"].to_numpy().astype(float))
        ess = [float(az.ess(x)) for x in judged]
        doubts = [w for w in caught if "stuck" in str(w.message) or "limit" in str(w.message)]
        converged = min(ess) >= least and max(az.rhat(x) for x in judged) < MOST_RHAT and not doubts
        if converged:
            break

    low, high = np.quantile(theta, [0.025, 0.975], axis=(0, 1))
    result = {"status": "converged" if converged else "unconverged", "low": low, "high": high}
    result |= {"mean": theta.mean(axis=(0, 1)), "sd": theta.std(axis=(0, 1))}
    result["mcse"] = [float(np.squeeze(az.mcse(x))) for x in judged[: theta.shape[-1]]]
    if single:
        result["draws"] = theta.reshape(-1, theta.shape[-1]).round(4)
    if "v" in idata.posterior:
        v, table = idata.posterior["v"].to_numpy(), rb.outlier_table(idata).sort_index()
        flagged = table.outlier_probability.to_numpy() > 0.5
        result["v"] = [v.mean(), v.std(), float(np.squeeze(az.mcse(v)))]
        result["good_flagged"] = flagged[~data.outliers].mean()
        if data.outliers.any():
            result["outliers_flagged"] = flagged[data.outliers].mean()
        if single:
            result |= {"kept": 1 - table.outlier_probability, "kept_mcse": table.mcse}
    return result


def fit(task: Task) -> tuple[Task, dict[str, Any]]:
    """Return a fit's summary as plain numbers. A failure is a result too."""
    for logger in ("pymc", "pymc_rbetel"):
        logging.getLogger(logger).setLevel(logging.ERROR)
    data = data_for(task.study, task.design, task.replicate)
    # With fast-math, fresh and cached code round differently, and chains drift apart.
    with _ONE_AT_A_TIME, threadpool_limits(1), pytensor.config.change_flags(numba__fastmath=False):
        try:
            classical = task.method in ("ols", "mm")
            result = _classical(task.method, data) if classical else _bayesian(task, data)
        except (ValueError, RuntimeError) as error:
            result = {"status": "failed", "error": str(error)}
    return task, {key: np.asarray(value).tolist() for key, value in result.items()}
