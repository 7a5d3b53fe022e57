"""Coverage with few rows for each coefficient: ``python -m examples.studies.small_samples``."""

import numpy as np
import pandas as pd
from formulaic import model_matrix

import pymc_rbetel as rb
from examples.studies import refits
from examples.studies.running import QUIET, Study, print_table, with_warnings

# The rows, the columns, and what is unusual.
DESIGNS = [
    (20, 2, ""),
    (30, 5, ""),
    (50, 5, "heteroscedastic"),
    (50, 2, "lognormal x"),
    (60, 16, "15 categories"),
]


def hc3(y: np.ndarray, X: np.ndarray) -> dict:
    """Return OLS's 95% intervals, with HC3 errors."""
    solver = np.linalg.pinv(X)
    coef, leverage = solver @ y, np.einsum("ij,ji->i", X, solver)
    reach = 1.96 * np.linalg.norm(solver * (y - X @ coef) / (1 - leverage), axis=1)
    return {"lower": coef - reach, "upper": coef + reach}


def by_hand(design: tuple, seed: int) -> dict:
    """Fit one data set with the small-sample regulariser. All coefficients are 1."""
    (n, p, kind), rng = design, np.random.default_rng([seed, *design[:2]])
    X = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    if kind == "lognormal x":
        X[:, -1] = np.exp(X[:, -1])
    if kind == "15 categories":
        X[:, :-1] = np.repeat(np.eye(15), 4, axis=0)
    scale = np.sqrt((1 + X[:, -1] ** 2) / 2) if kind == "heteroscedastic" else 1
    y = X.sum(axis=1) + scale * rng.normal(size=n)
    return refits.fit(y, X, seed=seed) | {"hc3": hc3(y, X)}


def by_default(seed: int) -> dict:
    """Fit 40 rows in 8 categories, with a skewed regressor, by `rb.Regression`'s defaults."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"c": np.repeat(list("abcdefgh"), 5), "x": rng.lognormal(size=40)})
    X = model_matrix("c + x", data).to_numpy(float)
    data["y"] = X.sum(axis=1) + rng.normal(size=40)
    reg, early = with_warnings(rb.Regression, "y ~ c + x", data)
    idata, late = with_warnings(reg.fit, 500, tune=100, chains=1, random_seed=seed, **QUIET)
    table = reg.summary(idata)
    ends = {end: table[end].to_numpy() for end in ("lower", "upper")}
    return ends | {"warnings": early + late, "hc3": hc3(data.y.to_numpy(), X)}


def _row(name: str, fits: list[dict]) -> list:
    theirs, every = [fit["hc3"] for fit in fits], slice(None)
    ratio = np.median(refits.widths(fits) / refits.widths(theirs), axis=0)
    ours = refits.coverage(fits, terms=every), refits.coverage(fits)
    width = f"{np.median(ratio):.2f}, {ratio[-1]:.2f}"
    return [name, ", ".join(ours), width, refits.coverage(theirs, terms=every), refits.warned(fits)]


def main() -> None:
    """Run what is missing, and print the table."""
    study = Study("small_samples")
    rows = [
        _row(f"n = {x[0]}, p = {x[1]}" + f", {x[2]}" * bool(x[2]), study.repeated(200, by_hand, x))
        for x in study.some(DESIGNS)
    ]
    rows.append(
        _row("`Regression`: n = 40, 8 categories, lognormal x", study.repeated(150, by_default))
    )
    header = ["Design", "Coverage: all terms, slope", "Width over HC3's", "HC3's coverage"]
    print_table([*header, "Fits that warn"], rows)


if __name__ == "__main__":
    main()
