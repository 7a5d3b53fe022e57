"""Small real analyses beside statsmodels: ``python -m examples.studies.small_real``.

It needs the extra ``studies``. Each fit is `rb.Regression` with its defaults, on two chains.
"""

import numpy as np

import pymc_rbetel as rb
from examples.studies.running import QUIET, Study, print_table, with_warnings
from examples.studies.small_cases import OPEN, SET_ASIDE, Case, load, peer

PARTS = {"open": OPEN, "aside": SET_ASIDE}
# The largest shift, and the least and the greatest width, in the peer's errors.
LIMITS, QUANTILE_LIMITS = (0.6, 0.75, 1.6), (1.5, 0.6, 2.0)


def compare(case: Case) -> dict:
    """Fit one case. The peer gets the rows that the posterior keeps."""
    data = load(case)
    reg, early = with_warnings(rb.Regression, case.formula, data, **case.options)
    options = QUIET | {"compute_convergence_checks": True}
    idata, late = with_warnings(reg.fit, 2000, chains=2, random_seed=1, **options)
    flagged = []
    if reg.log_odds is not None:
        flagged = rb.outlier_table(idata).query("outlier_probability > 0.5").index
    table = reg.summary(idata)
    theirs = peer(case.formula, data.drop(flagged), case.options).loc[table.index]
    medians = idata.posterior["beta"].median(("chain", "draw")).to_numpy()
    widths = (table.upper - table.lower) / (2 * 1.96 * theirs.se)
    return {
        "figures": [np.abs((medians - theirs.coef) / theirs.se).max(), widths.min(), widths.max()],
        "flagged": len(flagged),
        "ess": table.ess_bulk.min(),
        "warnings": early + late,
    }


def agrees(case: Case, fit: dict) -> bool:
    """Tell whether every term is within the limits."""
    shift, least, most = QUANTILE_LIMITS if "quantile" in case.options else LIMITS
    return fit["figures"][0] <= shift and least <= fit["figures"][1] and fit["figures"][2] <= most


def _summary(name: str, fits: list[tuple[Case, dict]]) -> list:
    shifts, least, most = np.transpose([fit["figures"] for _, fit in fits])
    counts = len(fits), sum(agrees(*x) for x in fits)
    widths = f"{least.min():.2f} to {most.max():.2f}"
    return [name, *counts, f"{shifts.max():.2f}", widths, sum(bool(x["warnings"]) for _, x in fits)]


def main() -> None:
    """Run what is missing, and print the tables."""
    study = Study("small_real", list(PARTS))
    for part in study.some(study.parts):
        kinds = {
            kind: [(x, study.saved(x.name, compare, x)) for x in study.some(PARTS[part][kind])]
            for kind in study.some(PARTS[part])
        }
        every = [fit for fits in kinds.values() for fit in fits]
        header = [part.title(), "Fits", "Within the limits", "Largest shift", "Widths", "Warn"]
        print_table(header, (_summary(*x) for x in (kinds | {"All": every}).items()))
        print_table(
            ["Beyond the limits", "Shift", "Least width", "Greatest", "Warns"],
            (
                [case.name, *(f"{x:.2f}" for x in fit["figures"]), bool(fit["warnings"])]
                for case, fit in every
                if not agrees(case, fit)
            ),
        )


if __name__ == "__main__":
    main()
