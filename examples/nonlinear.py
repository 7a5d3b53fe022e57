"""A hand-written nonlinear g: Michaelis-Menten kinetics, with a few spoilt runs."""

import arviz as az
import numpy as np
import pymc as pm

import pymc_rbetel as rb


def main() -> None:
    """Estimate the top rate (truly 10) and the half-saturation constant (truly 2)."""
    rng = np.random.default_rng(0)
    dose = rng.uniform(0.2, 10, size=150)
    rate = 10 * dose / (2 + dose) + rng.normal(0, 0.3, size=150)
    rate[:8] *= 0.2

    with pm.Model():
        top, half = pm.HalfNormal("top", 50), pm.LogNormal("half", 0, 2)
        e = rate - top * dose / (half + dose)
        g = e[:, None] * np.column_stack([np.ones(150), np.log(dose), dose])
        # log_odds="auto" finds gross errors. With the residuals the screen sees nearer ones too.
        report = rb.screen_conditions(g, residuals=e)
        rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), report.log_odds, regularize="auto")
        idata = rb.sample(random_seed=1)

    print(report)
    print(az.summary(idata, var_names=["top", "half", "v"]))
    print(rb.outlier_table(idata).head(10))


if __name__ == "__main__":
    main()
