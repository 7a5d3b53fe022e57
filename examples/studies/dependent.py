"""Coverage with groups and with lags: ``python -m examples.studies.dependent``."""

import numpy as np
from scipy import signal

from examples.studies import refits
from examples.studies.running import Study, print_table

# The number of groups of 10 rows (0 for a time series), the regulariser, and instruments.
DESIGNS = {
    "50 groups": (50, False, False),
    "20 groups, regularised": (20, True, False),
    "50 groups, two instruments, regularised": (50, True, True),
    "500 rows with AR(1) errors of 0.5, 8 lags": (0, False, False),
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
    return refits.fit(y, X, Z, screen=spoiled, **form)


def main() -> None:
    """Run what is missing, and print the table."""
    study = Study("dependent")

    def row(name: str) -> list:
        both = [study.repeated(200, one, DESIGNS[name], spoiled) for spoiled in (False, True)]
        cells = (f"{refits.coverage(x, terms=0)}, {refits.coverage(x)}" for x in both)
        return [name, *cells, refits.warned(both[0] + both[1])]

    header = ["Design", "Coverage: intercept, slope", "With 3% of gross errors, screened"]
    print_table([*header, "Fits that warn"], map(row, study.some(DESIGNS)))


if __name__ == "__main__":
    main()
