"""A censored Weibull model of lifetimes that are not Weibull, with 3% of the times in error."""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_rbetel as rb


def main() -> None:
    """Compare the likelihood with its robust form. Treatment adds 0.5 to the log of a lifetime."""
    rng, n = np.random.default_rng(0), 600
    treated, age = rng.integers(0, 2, n), rng.normal(size=n)
    life = rng.gamma(3, 100 * np.exp(0.5 * treated - 0.2 * age))
    end = rng.uniform(400, 1200, n)
    days, died = np.minimum(life, end), life < end
    wrong = rng.choice(np.flatnonzero(treated == 0), 18, replace=False)
    days[wrong] *= 24  # written down in hours

    coords = {"patient": [f"P{k:03}" for k in range(n)], "term": ["Intercept", "treated", "age"]}
    with pm.Model(coords=coords) as model:
        beta = pm.Normal("beta", 0, 10, dims="term")
        scale = pm.math.exp(beta[0] + beta[1] * treated + beta[2] * age)
        lifetime = pm.Weibull.dist(pm.HalfNormal("shape", 10), scale)
        limit = np.where(died, np.inf, days)
        pm.Censored("days", lifetime, lower=None, upper=limit, observed=days, dims="patient")

    start = {"beta": [np.log(days.mean()), 0, 0], "shape": 1}
    ordinary = pm.find_MAP(start, model=model, progressbar=False)["beta"]
    idata = rb.sample(model=rb.robustify(model), random_seed=1)

    draws = idata.posterior["beta"]
    robust = {"robust": draws.mean(("chain", "draw")), "sd": draws.std(("chain", "draw"))}
    print(pd.DataFrame({"likelihood's mode": ordinary} | robust, coords["term"]).round(2))
    flagged = rb.outlier_table(idata).query("outlier_probability > 0.5").index
    found = flagged.isin([coords["patient"][k] for k in wrong]).sum()
    print(f"Flagged {len(flagged)} patients, {found} of them among the {len(wrong)} in error.")


if __name__ == "__main__":
    main()
