"""An endogenous regressor, with gross errors in 5% of y and in 1% of the regressor."""

import arviz as az
import numpy as np
import pymc as pm

import pymc_rbetel as rb


def main() -> None:
    """Compare two-stage least squares with screened RBETEL. The true slope is 2."""
    rng, n = np.random.default_rng(0), 1000
    Z = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
    confounder = rng.normal(size=n)
    X = np.column_stack([np.ones(n), Z[:, 1] + Z[:, 2] + confounder + rng.normal(size=n)])
    y = X @ [1, 2] + confounder + rng.normal(size=n)
    y[rng.choice(np.flatnonzero(Z[:, 1] > 0), n // 20, replace=False)] += 60
    X[:10, 1] += 40

    with pm.Model():
        beta = pm.Normal("beta", 0, 10, shape=2)
        g, log_odds = rb.moments.instrumental(y, X, Z, beta), rb.adaptive_screen(y, X, Z=Z)
        rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), log_odds)
        rb.instrument_prior("jeffreys", y, X, Z, beta, log_odds)
        idata = rb.sample(random_seed=1)
        print(rb.overid_test(idata))

    print("2SLS:", np.linalg.lstsq(Z @ np.linalg.lstsq(Z, X)[0], y)[0])
    print(az.summary(idata, var_names=["beta", "v"]))
    print("Rows flagged:", (rb.outlier_table(idata).outlier_probability > 0.5).sum())


if __name__ == "__main__":
    main()
