"""A doubly robust treatment effect, from stacked conditions, with slips and codes in the data."""

import arviz as az
import numpy as np
import pymc as pm
from scipy import special

import pymc_rbetel as rb


def main() -> None:
    """Estimate how far a drug, which the old get more often, lowers the pressure (truly by 5)."""
    rng = np.random.default_rng(0)
    age = rng.uniform(30, 80, size=500)
    treated = 1.0 * (rng.random(500) < special.expit((age - 55) / 15))
    pressure = 110 + 0.5 * age - 5 * treated + rng.gamma(4, 4, size=500)
    pressure[:8] *= 10  # a misplaced decimal point
    age[8:14] = 999  # a code for missing

    W = np.column_stack([np.ones(500), (age - 55) / 10])
    X = np.column_stack([W, treated])
    with pm.Model():
        a, b = pm.Normal("a", 0, 10, shape=2), pm.Normal("b", 0, 200, shape=3)
        effect = pm.Normal("effect", 0, 100)
        chance, e = pm.math.sigmoid(W @ a), pressure - X @ b
        weight = treated / chance - (1 - treated) / (1 - chance)
        g = pm.math.concatenate(
            [
                W * (treated - chance)[:, None],  # who is treated
                X * e[:, None],  # the outcome
                (b[2] + weight * e - effect)[:, None],  # right if either model is
            ],
            axis=1,
        )
        rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), log_odds="auto", regularize="auto")
        idata = rb.sample(random_seed=1)

    print(az.summary(idata, var_names=["effect", "v"]))
    print(rb.outlier_table(idata).head(16))


if __name__ == "__main__":
    main()
