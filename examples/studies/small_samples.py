"""Coverage of `rb.Regression` in small samples: ``python -m examples.studies.small_samples``.

It needs the extra ``studies``.
"""

import zlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import pymc_rbetel as rb
from examples.studies import refits
from examples.studies.running import QUIET, Study, print_table, with_warnings
from examples.studies.small_cases import peer


class Design(NamedTuple):
    """The rows, the columns with the intercept, what is unusual, and the number of data sets."""

    n: int
    p: int
    kind: str = ""
    sets: int = 150


_UNSCREENED = ", with `robust=False`"
DESIGNS = [
    Design(20, 2),
    Design(30, 5),
    Design(50, 3, "a fan"),
    Design(50, 3, "a fan" + _UNSCREENED),
    Design(40, 2, "lognormal x"),
    Design(24, 7, "six blocks"),
    Design(80, 3, "a logit"),
    Design(40, 3, "overdispersed counts"),
    Design(100, 2, "10 groups"),
    Design(200, 2, "20 groups"),
    Design(300, 2, "lognormal errors", 300),
    Design(60, 2, "the 0.9 quantile"),
]


def simulate(design: Design, seed: int) -> tuple[pd.DataFrame, dict[str, Any], np.ndarray]:
    """Return the data, the options, and the true coefficients."""
    (n, p, kind, _), options = design, {}
    if kind.endswith(_UNSCREENED):
        kind, options["robust"] = kind.removesuffix(_UNSCREENED), False
    rng = np.random.default_rng([seed, zlib.crc32(f"{n} {p} {kind}".encode())])
    X, e, truth = rng.normal(size=(n, p)), rng.normal(size=n), np.ones(p)
    X[:, 0], groups = 1, np.arange(n) // 10
    if kind == "a fan":
        e *= np.exp(X[:, -1] / 2)
    elif kind == "lognormal x":
        X[:, -1] = np.exp(X[:, -1])
    elif kind == "six blocks":
        X[:, 1:] = np.column_stack([np.repeat(np.eye(6)[:, 1:], 4, axis=0), np.arange(n) % 2])
    elif kind.endswith("groups"):  # which share half of each variance
        X[:, -1], e = ((x + rng.normal(size=n // 10)[groups]) / 2**0.5 for x in (X[:, -1], e))
        options["groups"] = "group"
    elif kind == "lognormal errors":
        e = np.exp(e) - np.exp(0.5)
    elif kind.endswith("quantile"):
        e, options["quantile"] = e - stats.norm.ppf(0.9), 0.9
    y = X @ truth + e
    if kind == "a logit":
        truth, options["link"] = np.array([-0.5, 1, 0.5]), "logit"
        y = 1.0 * (X @ truth + rng.logistic(size=n) > 0)
    elif kind == "overdispersed counts":
        truth, options["link"] = np.array([1, 0.5, 0.3]), "log"
        y = rng.poisson(np.exp(X @ truth) * rng.gamma(2, 0.5, n))
    return pd.DataFrame(X[:, 1:]).add_prefix("x").assign(y=y, group=groups), options, truth


def one(design: Design, seed: int) -> dict:
    """Fit one data set with the defaults. The intervals are given less the truth."""
    data, options, truth = simulate(design, seed)
    formula = "y ~ " + " + ".join(data.columns[:-2])
    reg, early = with_warnings(rb.Regression, formula, data, **options)
    # NUTS samples the same posterior, but would compile for each data set.
    chain = {"tune": 150, "chains": 1, "random_seed": seed, "theta_step": "independence"}
    idata, late = with_warnings(reg.fit, 600, **chain, **QUIET)
    lower, upper = np.quantile(idata.posterior["beta"][0], [0.025, 0.975], axis=0) - truth
    result = {"lower": lower, "upper": upper, "warnings": early + late}
    if "quantile" not in options:
        coef, se = peer(formula, data, options).to_numpy().T
        result["hc3"] = {"lower": coef - truth - 1.96 * se, "upper": coef - truth + 1.96 * se}
    return result


def _row(design: Design, fits: list[dict]) -> list:
    name, every = f"n = {design.n}, p = {design.p}", slice(None)
    ours, theirs = f"{refits.coverage(fits, 0, every)}, {refits.coverage(fits, 0)}", ["", ""]
    if "hc3" in fits[0]:
        peers = [fit["hc3"] for fit in fits]
        ratio = np.median(refits.widths(fits) / refits.widths(peers))
        theirs = [f"{ratio:.2f}", refits.coverage(peers, 0, every)]
    return [name + f", {design.kind}" * bool(design.kind), ours, *theirs, refits.warned(fits)]


def main() -> None:
    """Run what is missing, and print the table."""
    study = Study("small_samples")
    header = ["Design", "Coverage: all terms, last slope", "Width over HC3's", "HC3's coverage"]
    rows = (_row(x, study.repeated(x.sets, one, x)) for x in study.some(DESIGNS))
    print_table([*header, "Fits that warn"], rows)


if __name__ == "__main__":
    main()
