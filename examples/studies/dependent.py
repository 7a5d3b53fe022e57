"""Groups and lags, simulated and on real data: ``python -m examples.studies.dependent``.

It needs the extra ``studies``.
"""

import numpy as np
import pymc as pm
from formulaic import model_matrix
from scipy import signal

import pymc_rbetel as rb
from examples.studies import refits
from examples.studies.peers import CASES, load, peer
from examples.studies.running import QUIET, Study, print_table

# The number of groups of 10 rows (0 for a time series), the regulariser, and instruments.
DESIGNS = {
    "50 groups, plain": (50, False, False),
    "20 groups": (20, True, False),
    "50 groups, two instruments": (50, True, True),
    "500 rows with AR(1) errors of 0.5, 8 lags": (0, True, False),
}


def one(design: tuple, spoiled: bool, seed: int) -> dict:
    """Fit one data set. The coefficients are 1, and half of each variance is the group's."""
    (count, regularize, instruments), rng = design, np.random.default_rng([seed, *map(int, design)])
    groups = np.repeat(np.arange(count), 10) if count else None

    def draw() -> np.ndarray:
        if groups is None:
            return signal.lfilter([0.75**0.5], [1, -0.5], rng.normal(size=550))[50:]
        return (rng.normal(size=count)[groups] + rng.normal(size=len(groups))) / 2**0.5

    x, e, first, second = draw(), draw(), draw(), draw()
    n = len(x)
    if instruments:
        x = x + 0.5 * e + 0.7 * (first + second)
    y, X = 1 + x + e, np.column_stack([np.ones(n), x])
    Z = np.column_stack([np.ones(n), first, second]) if instruments else None
    if spoiled:
        bad = rng.permutation(n) < 0.03 * n
        y[bad] += np.exp(rng.uniform(np.log(10), np.log(1000), bad.sum()))
    form = {"groups": groups, "lags": None if count else 8, "regularize": regularize}
    prior = "auto" if regularize and not instruments else "ours"
    return refits.fit(y, X, Z, seed=seed, screen=spoiled, prior=prior, **form)


def real(name: str) -> list[str]:
    """Return the range of plain BETEL's sds over statsmodels' errors, then without the option."""
    case, cells = CASES[name], []
    data = load(case)
    (y, X), theirs = model_matrix(case.formula, data), peer(case, data)
    form = {key: data[x] if key == "groups" else x for key, x in case.options.items()}
    for options in (form, {}):
        with pm.Model():
            beta = pm.Normal("beta", 0, 100, shape=X.shape[1])
            rb.BETEL("etel", rb.moments.regression(y, X, beta), **options)
            idata = rb.sample(3000, tune=500, chains=2, random_seed=1, **QUIET)
        ratios = idata.posterior["beta"].std(("chain", "draw")).to_numpy() / theirs.se
        cells.append(f"{ratios.min():.2f} to {ratios.max():.2f}")
    return [
        f"`{case.data}`",
        ", ".join(f"`{key}={x!r}`" for key, x in case.options.items()),
        *cells,
    ]


def main() -> None:
    """Run what is missing, and print the tables."""
    study = Study("dependent", ["real", "coverage"])

    def row(name: str) -> list:
        both = [study.repeated(200, one, DESIGNS[name], spoiled) for spoiled in (False, True)]
        cells = (f"{refits.coverage(x, terms=0)}, {refits.coverage(x)}" for x in both)
        return [name, *cells, refits.warned(both[0] + both[1])]

    if "real" in study.parts:
        names = study.some(name for name in CASES if name.startswith(("Clusters", "Lags")))
        header = ["Data", "Option", "Sds over statsmodels' errors", "Without the option"]
        print_table(header, (study.saved(name, real, name) for name in names))
    if "coverage" in study.parts:
        header = ["Design", "Coverage: intercept, slope", "With 3% of gross errors, screened"]
        print_table([*header, "Fits that warn"], map(row, study.some(DESIGNS)))


if __name__ == "__main__":
    main()
