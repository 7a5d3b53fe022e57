"""`rb.Regression` on real data, beside its peers: ``python -m examples.studies.regression``.

It needs the extra ``studies``. Each fit has two chains of 500 + 500 draws.
"""

import zlib

import numpy as np

import pymc_rbetel as rb
from examples.studies.peers import CASES, load, peer
from examples.studies.running import QUIET, Study, print_table, with_warnings


def compare(name: str, robust: bool, spoiled: tuple[str, ...] = ()) -> dict:
    """Fit with 3% of each ``spoiled`` column multiplied by 100. The peer gets the other rows."""
    case, rng = CASES[name], np.random.default_rng(zlib.crc32(name.encode()))
    data = load(case).astype(dict.fromkeys(spoiled, float))
    good = np.ones(len(data), bool)
    for column in spoiled:
        bad = rng.permutation(len(data)) < 0.03 * len(data)
        good &= ~bad | (data[column] == 0)
        data.loc[bad, column] *= 100
    reg, early = with_warnings(rb.Regression, case.formula, data, robust=robust, **case.options)
    idata, late = with_warnings(reg.fit, 500, tune=500, chains=2, random_seed=1, **QUIET)
    table = reg.summary(idata)
    theirs = peer(case, data[good]).loc[table.index]
    medians = idata.posterior["beta"].median(("chain", "draw")).to_numpy()
    return {
        "shift": np.abs((medians - theirs.coef) / theirs.se).max(),
        "widths": (table.sd / theirs.se).to_numpy(),
        "ess": table.ess_bulk.min(),
        "warnings": early + late,
    }


def main() -> None:
    """Run what is missing, and print the tables."""
    study = Study("regression", ["plain", "default"])

    def plain(name: str) -> list:
        fit = study.saved(f"{name} plain", compare, name, False)
        widths = f"{min(fit['widths']):.2f} to {max(fit['widths']):.2f}"
        cells = f"{fit['shift']:.2f}", widths, f"{fit['ess']:.0f}", len(fit["warnings"])
        return [name, f"`{CASES[name].data}`", *cells]

    def default(name: str) -> list:
        case = CASES[name]
        response, regressor = (side.strip(" `").split()[0] for side in case.formula.split("~")[:2])
        ways = [(), (response,)] + [(response, regressor)] * ("absorb" in case.options)
        fits = [study.saved(f"{name} {way}", compare, name, True, way) for way in ways]
        shifts = [f"{fit['shift']:.2f}" for fit in fits] + [""] * (3 - len(fits))
        return [name, *shifts, sum(len(fit["warnings"]) for fit in fits)]

    if "plain" in study.parts:
        header = ["Model", "Data", "Shift", "Sd over the peer's", "Least ESS", "Warnings"]
        print_table(header, map(plain, study.some(CASES)))
    if "default" in study.parts:
        screened = [name for name in CASES if not name.startswith(("Logit", "Quantile"))]
        header = ["Model", "Shift, as is", "y spoiled", "y and a regressor", "Warnings"]
        print_table(header, map(default, study.some(screened)))


if __name__ == "__main__":
    main()
