"""A location with outliers: they strain BETEL, and screened RBETEL drops them."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_rbetel as rb


def main() -> None:
    """Fit both, show which condition strains the data, and save location.png."""
    y = np.random.default_rng(0).normal(1, 1, size=200)
    y[::25] += 7

    with pm.Model():
        rb.BETEL("etel", rb.moments.location(y, pm.Normal("mu", 0, 10), keys=["scale"]))
        plain = rb.sample(random_seed=1)
        implied = rb.implied_weights(plain, thin=10).mean(("chain", "draw"))
    print(az.summary(plain), implied.strain.to_series(), sep="\n")
    print("The rows with the least weight:", np.sort(np.argsort(implied.weights.values)[:8]))

    with pm.Model():
        g = rb.moments.location(y, pm.Normal("mu", 0, 10))
        rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), log_odds=rb.adaptive_screen(y))
        robust = rb.sample(random_seed=1)
    print(az.summary(robust, var_names=["mu", "v"]), rb.outlier_table(robust).head(10), sep="\n")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    rb.plot_k_trace(robust, ax=right)
    rb.plot_outliers(robust, ax=left)
    figure.savefig("location.png", dpi=100)


if __name__ == "__main__":
    main()
