"""The paper's regression of brain weight on body weight, and the screened fit beside it."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_rbetel as rb


def main() -> None:
    """Fit both models, print their summaries, and save animals.png."""
    animals = rb.datasets.animals()
    y, x = np.log(animals.brain).rename("log brain weight"), np.log(animals.body)
    X = np.column_stack([np.ones(len(x)), x])
    coords = {"species": animals.species}

    with pm.Model(coords=coords):
        delta = pm.Normal("delta", 0, 10, shape=2)
        v = rb.TruncatedBeta("v", alpha=30, beta=15)
        keys = ("symmetry", "huber", "scale")
        g = rb.moments.regression(y, X, delta, keys=keys, huber_threshold=1.5)
        rb.RBETEL("s", g, v, dims="species")
        paper = rb.sample(2000, chains=4, random_seed=1)

    with pm.Model(coords=coords):
        delta = pm.Normal("delta", 0, 10, shape=2)
        v = rb.TruncatedBeta("v", alpha=2, beta=1)
        g = rb.moments.regression(y, X, delta)
        rb.RBETEL("s", g, v, log_odds=rb.adaptive_screen(y, X), dims="species")
        screened = rb.sample(chains=4, random_seed=1)

    figure, axes = plt.subplots(1, 2, figsize=(12, 4.4), layout="constrained")
    fits = {"Screened": screened, "The paper's posterior": paper}
    for ax, (title, idata) in zip(axes, fits.items(), strict=True):
        print(f"\n{title}\n{az.summary(idata, var_names=['delta', 'v'], round_to=3)}")
        print(rb.outlier_table(idata).head().round(3))
        rb.plot_fit(idata, y, x.rename("log body weight"), ax=ax).set_title(title)
    figure.savefig("animals.png", dpi=100)
    print("Saved animals.png.")


if __name__ == "__main__":
    main()
