"""Regressions drawn blindly, beside OLS on all rows: ``python -m examples.studies.blind``.

It needs the extra ``studies``. Each fit is `rb.Regression` with its defaults, on two chains.
"""

import itertools
import logging
import logging.handlers

import numpy as np

import pymc_rbetel as rb
from examples.studies.blind_cases import Case, cases
from examples.studies.running import QUIET, Study, print_table, with_warnings

PARTS = {"open": 0, "aside": 1}
SHIFT, NARROWEST, WIDEST = 1.0, 0.7, 1.5  # in HC3's standard errors
SIZES = {"15 to 29 rows": (15, 30), "30 to 99": (30, 100), "100 or more": (100, np.inf)}


def compare(case: Case) -> dict:
    """Fit one case, and keep all that the user is told."""
    import statsmodels.api as sm
    from formulaic import model_matrix

    log, lines = logging.getLogger("pymc_rbetel"), logging.handlers.BufferingHandler(100)
    log.setLevel(logging.INFO)
    log.handlers, log.propagate = [lines], False
    reg, early = with_warnings(rb.Regression, case.formula, case.data)
    options = QUIET | {"compute_convergence_checks": True}
    idata, late = with_warnings(reg.fit, chains=2, random_seed=1, **options)
    table, (y, X) = reg.summary(idata), model_matrix(case.formula, case.data)
    theirs = sm.OLS(np.asarray(y, float), np.asarray(X, float)).fit(cov_type="HC3")
    shifts = np.abs(table["mean"] - theirs.params) / theirs.bse
    widths = (table.upper - table.lower) / (2 * 1.96 * theirs.bse)
    return {
        "case": [case.name, case.formula.replace("`", "")],
        "rows": len(y),
        "figures": [shifts.max(), widths.min(), widths.max()],
        "lines": [record.getMessage() for record in lines.buffer],
        "warnings": early + late,
    }


def agrees(fit: dict) -> bool:
    """Tell whether every term is within the limits."""
    shift, least, most = fit["figures"]
    return shift <= SHIFT and least >= NARROWEST and most <= WIDEST


def _summary(name: str, fits: list[dict]) -> list:
    near = sum(fit["figures"][0] <= SHIFT for fit in fits)
    good, others = ([fit for fit in fits if agrees(fit) == side] for side in (True, False))
    told = sum(bool(fit["lines"] or fit["warnings"]) for fit in others)
    warned = sum(bool(fit["warnings"]) for fit in good)
    within = (f"{count} ({count / len(fits):.1%})" for count in (near, len(good)))
    return [name, len(fits), *within, f"{told} of {len(others)}", f"{warned} of {len(good)}"]


def main() -> None:
    """Run what is missing, and print the tables."""
    study = Study("blind", list(PARTS))
    for part in study.some(study.parts):
        drawn = itertools.islice(cases(PARTS[part]), 1 if study.quick else None)
        fits = [study.saved(case.name, compare, case) for case in drawn]
        sizes = {k: [x for x in fits if a <= x["rows"] < b] for k, (a, b) in SIZES.items()}
        print_table(
            [part.title(), "Fits", "Within 1", "And the width", "Others told", "Agree and warn"],
            (_summary(name, own) for name, own in (sizes | {"All": fits}).items() if own),
        )
        print_table(
            ["Data", "Formula", "Rows", "Shift", "Least width", "Greatest", "The user is told"],
            (
                [*x["case"], x["rows"], *(f"{figure:.2f}" for figure in x["figures"]), told]
                for x in fits
                for told in [" / ".join(x["lines"] + x["warnings"])]
                if x["warnings"] or not agrees(x)
            ),
        )


if __name__ == "__main__":
    main()
