"""Both screens on textbook regressions: ``python -m examples.studies.real_data``.

It needs the extra ``studies``. Each figure is the largest shift of a coefficient from OLS on
the unspoiled rows, in that fit's sandwich standard errors.
"""

import warnings

import numpy as np
import pymc as pm

import pymc_rbetel as rb
from examples.studies.running import Study, print_table
from examples.studies.stand_in import least_squares, stand_in
from examples.studies.textbook import DEVELOPMENT, SET_ASIDE, SPOILINGS, load, spoil

FORMULAS = DEVELOPMENT | SET_ASIDE
# Full RBETEL fits check the stand-in on these.
CONFIRMED = [
    ("wage1", "as is"),
    ("401ksubs", "as is"),
    ("smoke", "as is"),
    ("ceosal1", "as is"),
    ("mroz", "times 100"),
    ("charity", "times 100"),
    ("cps91", "code"),
    ("fringe", "as is"),
    ("kielmc", "times 100"),
    ("recid", "code"),
]


def case(name: str, how: str) -> tuple[np.ndarray, ...]:
    """Return y and X, and the oracle's coefficients and standard errors."""
    y, X = load(name, FORMULAS[name])
    y, good = spoil(name, y, how)
    return y, X, *least_squares(y[good], X[good])


def shifts(name: str, how: str) -> list[float]:
    """Return the shift under each screen. A refusal counts as infinite."""
    y, X, coef, errors = case(name, how)
    results = []
    for screen in (rb.screen, rb.adaptive_screen):
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                mean = stand_in(y, X, screen(y, X))[0]
        except ValueError:
            mean = np.inf
        results.append(float(np.max(np.abs(mean - coef) / errors)))
    return results


def sampled(name: str, how: str, draws: int) -> list[float]:
    """Return a full fit's shift, its least and greatest sd over the oracle's, and its R-hat."""
    y, X, coef, errors = case(name, how)
    with pm.Model():
        # Flat on the data's scale, so that the prior moves nothing.
        prior_sd = pm.Data("prior_sd", 100 * (np.abs(coef) + errors))
        g = rb.moments.regression(y, X, pm.Normal("beta", 0, prior_sd, shape=X.shape[1]))
        rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), log_odds=rb.adaptive_screen(y, X))
        idata = rb.sample(draws, tune=draws, chains=2, cores=1, random_seed=1, progressbar=False)
    beta = idata.posterior["beta"]
    shift, widths = (beta.mean(("chain", "draw")) - coef) / errors, beta.std(("chain", "draw"))
    r_hat = pm.stats.rhat(idata, var_names=["beta"])["beta"]
    figures = abs(shift).max(), (widths / errors).min(), (widths / errors).max(), r_hat.max()
    return [float(figure) for figure in figures]


def _cell(values: np.ndarray) -> str:
    return "refused" if np.isinf(values).all() else ", ".join(f"{x:.1f}" for x in values)


def main() -> None:
    """Run what is missing, and print the tables."""
    study = Study("real_data")

    totals, results = [], {}
    for title, formulas in [("Development", DEVELOPMENT), ("Set aside", SET_ASIDE)]:
        names = list(formulas)[: 2 if study.quick else None]
        for name in names:
            cases = [study.saved(f"{name} {how}", shifts, name, how) for how in SPOILINGS]
            results[name] = np.transpose(cases)
        rows = [[f"`{name}`", formulas[name], *map(_cell, results[name])] for name in names]
        print_table([title, "Model", f"`screen`: {', '.join(SPOILINGS)}", "Adaptive"], rows)
        for k, screen in enumerate(["`screen`", "`adaptive_screen`"]):
            every = np.ravel([results[name][k] for name in names])
            refused = np.isinf(every)
            counts = f"{np.mean(every <= 1):.0%}", np.sum(every[~refused] > 3), refused.sum()
            totals.append([title, screen, len(every), *counts])
    print_table(["Data", "Screen", "Cases", "Within 1", "Beyond 3", "Refused"], totals)

    rows, draws = [], 100 if study.quick else 1000
    for name, how in CONFIRMED[: 1 if study.quick else None]:
        shift, low, high, r_hat = study.saved(f"{name} {how} full", sampled, name, how, draws)
        quick = f"{results[name][1, SPOILINGS.index(how)]:.1f}"
        rows.append([f"`{name}`", how, quick, f"{shift:.1f}", f"{low:.2f} to {high:.2f}"])
        rows[-1].append(f"{r_hat:.2f}")
    print_table(["Data", "Case", "Stand-in", "Full fit", "Sd over the oracle's", "R-hat"], rows)


if __name__ == "__main__":
    main()
