"""Any conditions and any likelihood, spoiled: ``python -m examples.studies.any_model``.

It needs the extra ``studies``. Each case is fitted in full from vague priors, as it is and spoiled
in two ways, and compared with the sandwich estimate on the rows that were not spoiled.
"""

import textwrap
import time

import numpy as np
import pandas as pd
import pymc as pm

import pymc_rbetel as rb
from examples.studies import aside_cases, condition_cases, likelihood_cases
from examples.studies.model_cases import WAYS, Conditions, Likelihood, spoil
from examples.studies.model_peer import peer
from examples.studies.running import QUIET, Study, print_table, with_warnings

PARTS = {
    "open-conditions": condition_cases.OPEN,
    "open-likelihoods": likelihood_cases.OPEN,
    "aside-conditions": aside_cases.CONDITIONS,
    "aside-likelihoods": aside_cases.LIKELIHOODS,
}
# In the peer's errors: the largest shift, the least and the greatest width, and a gross shift.
SHIFT, LEAST, GREATEST, FAR = 1.0, 0.7, 1.8, 3.0


def robust_model(case: Conditions | Likelihood, data: pd.DataFrame) -> pm.Model:
    """Return the model that a user would fit."""
    if isinstance(case, Likelihood):
        return rb.robustify(case.model(data))
    with pm.Model() as model:
        g, v = case.conditions(data), rb.TruncatedBeta("v", 2, 1)
        rb.RBETEL("s", g, v, log_odds="auto", regularize="auto", **case.options)
    return model


def compare(case: Conditions | Likelihood, way: str) -> dict:
    """Fit one case in one way. A fit that raises has an ``error`` in place of its figures."""
    (data, good), (estimates, errors) = spoil(case, way), peer(case, way)
    options, began = QUIET | {"compute_convergence_checks": True}, time.process_time()
    try:
        idata, warned = with_warnings(
            lambda: rb.sample(
                1000, chains=2, random_seed=1, model=robust_model(case, data), **options
            )
        )
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}", "seconds": time.process_time() - began}
    seconds, shifts, widths = time.process_time() - began, [], []
    for name, estimate in estimates.items():
        low, median, high = np.quantile(idata.posterior[name], [0.025, 0.5, 0.975], axis=(0, 1))
        shifts.extend(np.ravel(np.abs(median - estimate) / errors[name]))
        widths.extend(np.ravel((high - low) / (2 * 1.96 * errors[name])))
    flagged = rb.outlier_table(idata).sort_index().outlier_probability.to_numpy() > 0.5
    return {
        "figures": [np.max(shifts), np.min(widths), np.max(widths)],
        "spoiled": np.sum(~good),
        "flagged_spoiled": np.sum(flagged & ~good),
        "flagged_sound": np.sum(flagged & good),
        "seconds": seconds,
        "warnings": warned,
    }


def within(fit: dict) -> bool:
    """Tell whether every parameter is within the limits."""
    if "error" in fit:
        return False
    shift, least, greatest = fit["figures"]
    return shift <= SHIFT and least >= LEAST and greatest <= GREATEST


def _summary(fits: list[dict]) -> list:
    near, finished = [x for x in fits if within(x)], [x for x in fits if "error" not in x]
    silent = sum(x["figures"][0] > FAR and not x["warnings"] for x in finished)
    seconds = f"{np.median([x['seconds'] for x in fits]):.0f}"
    return [len(fits), len(near), silent, sum(bool(x["warnings"]) for x in near), seconds]


def _miss(fit: dict) -> list:
    if "error" in fit:
        return [""] * 5 + [_opening(fit["error"])]
    found = f"{fit['flagged_spoiled']} of {fit['spoiled']}"
    said = "; ".join(map(_opening, fit["warnings"]))
    return [*(f"{x:.2f}" for x in fit["figures"]), found, fit["flagged_sound"], said]


def _opening(message: str) -> str:
    return textwrap.shorten(message.replace("|", "/"), 90, placeholder=" …")


def main() -> None:
    """Run what is missing, and print the tables."""
    study, totals = Study("any_model", list(PARTS)), []
    for part in study.some(study.parts):
        fits = {
            (case.name, way): study.saved(f"{case.name} {way}", compare, case, way)
            for case in study.some(PARTS[part])
            for way in study.some(WAYS)
        }
        totals.append([part, *_summary(list(fits.values()))])
        figures = ["Shift", "Least width", "Greatest", "Spoiled rows flagged", "Sound rows flagged"]
        print_table(
            [f"Misses of {part}", "Way", *figures, "Warnings or error"],
            ([*key, *_miss(fit)] for key, fit in fits.items() if not within(fit)),
        )
    counts = ["Fits", "Within the limits", "Beyond 3 with no warning", "Within, but warn"]
    print_table(["Part", *counts, "Median CPU seconds"], totals)


if __name__ == "__main__":
    main()
