"""A hand-written nonlinear g: Michaelis-Menten kinetics, with a few spoilt runs."""

import arviz as az
import numpy as np
import pymc as pm
from scipy import optimize

import pymc_rbetel as rb


def main() -> None:
    """Estimate the top rate (truly 10) and the half-saturation constant (truly 2)."""
    rng = np.random.default_rng(0)
    dose = rng.uniform(0.2, 10, size=150)
    rate = 10 * dose / (2 + dose) + rng.normal(0, 0.3, size=150)
    rate[:8] *= 0.2

    # Any robust fit can feed the screen: pass it the predictions.
    pilot = optimize.least_squares(
        lambda p: rate - p[0] * dose / (p[1] + dose), [5, 1], loss="cauchy", f_scale=0.5
    )

    with pm.Model():
        top, half = pm.HalfNormal("top", 50), pm.LogNormal("half", 0, 2)
        e = rate - top * dose / (half + dose)
        g = pm.math.stack([e, e * np.log(dose), e * dose], axis=1)
        v = rb.TruncatedBeta("v", 2, 1)
        s = rb.Inclusion("s", v, log_odds=rb.adaptive_screen(rate, fitted=rate - pilot.fun))
        pm.Potential("s_etel", rb.log_etel(g, s))
        idata = rb.sample(random_seed=1)

    print(az.summary(idata, var_names=["top", "half", "v"]))
    print(rb.outlier_table(idata).head(10))


if __name__ == "__main__":
    main()
