"""Test a doubtful condition, symmetry, by marginal likelihood (Chib, Shin and Simoni).

Both models have the same two conditions. One imposes symmetry; the other gives it a free
offset, so that it restricts nothing.
"""

from typing import Any

import numpy as np
import pymc as pm

import pymc_rbetel as rb


def log_marginal_likelihoods(idata: Any) -> np.ndarray:
    """Return each SMC run's estimate. PyMC stores it at the last stage, after NaNs."""
    stages = idata.sample_stats["log_marginal_likelihood"].to_numpy().ravel()
    values = np.concatenate([np.ravel(stage) for stage in stages]).astype(float)
    return values[~np.isnan(values)]


def evidence(y: np.ndarray, free: bool) -> np.ndarray:
    """Estimate the log marginal likelihood four times."""
    with pm.Model():
        # The priors are proper and not much wider than is plausible: their mass where the
        # likelihood is zero counts against the model.
        e = pm.Data("y", y) - pm.Normal("mu", 0, 2)
        offset = pm.Normal("offset", 0, 3) if free else 0
        rb.BETEL("etel", pm.math.stack([e, e**3 - offset], axis=1))
        idata = pm.sample_smc(1000, chains=4, cores=1, random_seed=1, progressbar=False)
    return log_marginal_likelihoods(idata)


def main() -> None:
    """Compare the two models on symmetric and on skewed data."""
    rng = np.random.default_rng(0)
    samples = {"symmetric": rng.normal(size=500), "skewed": rng.gamma(3, size=500) / np.sqrt(3)}
    for name, y in samples.items():
        imposed, free = evidence(y, free=False), evidence(y, free=True)
        error = np.sqrt((imposed.var(ddof=1) + free.var(ddof=1)) / len(free))
        difference = imposed.mean() - free.mean()
        print(f"{name} data: log Bayes factor for symmetry {difference:.2f} ± {error:.2f}")


if __name__ == "__main__":
    main()
