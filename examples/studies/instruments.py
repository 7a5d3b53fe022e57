"""Instruments, on Card's data and in simulation: ``python -m examples.studies.instruments``.

It needs the extra ``studies``.
"""

import numpy as np
import pymc as pm
from formulaic import model_matrix
from scipy import stats

import pymc_rbetel as rb
from examples.studies import refits
from examples.studies.peers import CASES, load, peer
from examples.studies.running import QUIET, Study, print_table, with_warnings

# The first-stage F, the controls with the intercept, and the excluded instruments.
DESIGNS = [
    (10, 1, 1),
    (10, 15, 1),
    (10, 1, 10),
    (10, 15, 10),
    (30, 5, 3),
    (100, 15, 1),
    (100, 1, 10),
]
WEAK = [(4, 1, 1), (4, 5, 3)]


def card(prior: bool) -> dict:
    """Return the quantiles of the return to schooling, and the warnings."""
    case = CASES["Instruments, card"]
    data, controls = load(case), case.formula.partition("~")[2].partition("[")[0]
    y, (X, Z) = data.lwage, (model_matrix(controls + last, data) for last in ("educ", "nearc4"))
    with pm.Model():
        beta = pm.Normal("beta", 0, 10, shape=X.shape[1])
        rb.BETEL("etel", rb.moments.instrumental(y, X, Z, beta))
        if prior:
            rb.instrument_prior("jeffreys", y, X, Z, beta)
        idata, messages = with_warnings(rb.sample, tune=500, chains=2, random_seed=1, **QUIET)
    return {
        "ends": np.quantile(idata.posterior["beta"][..., -1], [0.5, 0.025, 0.975]),
        "warnings": messages,
    }


def simulate(
    design: tuple, seed: int, fan: bool = False, invalid: float = 0.0, n: int = 1000
) -> tuple:
    """Return y, X and Z. All coefficients are 1, and the two errors have a correlation of 0.6."""
    (strength, controls, count), rng = design, np.random.default_rng([seed, *design])
    W = np.column_stack([np.ones(n), rng.normal(size=(n, controls - 1))])
    z, (u, e) = rng.normal(size=(n, count)), rng.normal(size=(2, n))
    X = np.column_stack([W, np.sqrt((strength - 1) / n) * z.sum(axis=1) + 0.3 * W.sum(axis=1) + u])
    errors = (0.6 * u + 0.8 * e) * (np.sqrt((1 + z[:, 0] ** 2) / 2) if fan else 1)
    return X.sum(axis=1) + errors + invalid * z[:, 0], X, np.column_stack([W, z])


def anderson_rubin(y: np.ndarray, X: np.ndarray, Z: np.ndarray) -> list[float]:
    """Return whether their 95% set holds the truth, and its length."""
    both, controls = np.column_stack([y, X[:, -1]]), X[:, :-1]
    short, long = (both - part @ np.linalg.lstsq(part, both)[0] for part in (controls, Z))
    count, spare = Z.shape[1] - controls.shape[1], len(y) - Z.shape[1]
    form = short.T @ short - (1 + stats.f.isf(0.05, count, spare) * count / spare) * long.T @ long
    length = 2 * np.sqrt(max(-np.linalg.det(form), 0)) / form[1, 1] if form[1, 1] > 0 else np.inf
    return [float(form[0, 0] - 2 * form[0, 1] + form[1, 1] <= 0), length]


def interval(design: tuple, seed: int) -> dict:
    """Fit one data set, with the prior and the regulariser."""
    data = simulate(design, seed)
    return refits.fit(*data, seed=seed) | {"rubin": anderson_rubin(*data)}


def prior_form(design: tuple, prior: str | None, seed: int) -> dict:
    """Fit one heteroscedastic data set."""
    return refits.fit(*simulate(design, seed, fan=True), seed=seed, prior=prior)


def tested(count: int, n: int, invalid: float, seed: int) -> dict:
    """Fit one heteroscedastic data set with strong instruments, and test its conditions."""
    return refits.fit(*simulate((50, 2, count), seed, True, invalid, n), seed=seed, test=True)


def main() -> None:
    """Run what is missing, and print the tables."""
    study = Study("instruments", ["card", "coverage", "forms", "test"])
    if "card" in study.parts:
        coef, se = peer(CASES["Instruments, card"], load(CASES["Instruments, card"])).loc["educ"]
        rows = [["2SLS", f"{coef:.3f}", f"{coef - 1.96 * se:.3f} to {coef + 1.96 * se:.3f}", ""]]
        for prior in study.some([True, False]):
            fit = study.saved(f"card {prior}", card, prior)
            median, lower, upper = (f"{x:.3f}" for x in fit["ends"])
            name = f"BETEL {'with' if prior else 'without'} `instrument_prior`"
            rows.append([name, median, f"{lower} to {upper}", "yes" if fit["warnings"] else "no"])
        print_table(["Fit", "Estimate", "95% interval", "Warns"], rows)

    def covered(design: tuple) -> list:
        fits = study.repeated(200 if design[0] * design[2] > 15 else 100, interval, design)
        holds, lengths = np.transpose([fit["rubin"] for fit in fits])
        ours = refits.coverage(fits), f"{np.median(refits.widths(fits)[:, -1]):.2f}"
        theirs = f"{holds.mean():.2f}", f"{np.median(lengths):.2f}".replace("inf", "infinite")
        return [*design, len(fits), *ours, *theirs, refits.warned(fits)]

    def compared(design: tuple, prior: str) -> list:
        fits = study.repeated(50, prior_form, design, prior)
        width, seconds = (
            np.median(refits.widths(fits)[:, -1]),
            np.median([x["seconds"] for x in fits]),
        )
        return [*design, prior, refits.coverage(fits), f"{width:.2f}", f"{seconds:.2f}"]

    def rejected(count: int, n: int, invalid: float) -> list:
        fits = study.repeated(50 if invalid else 300, tested, count, n, invalid)
        rate = np.mean([fit["p"] < 0.05 for fit in fits])
        return [n, count, invalid, len(fits), f"{rate:.1%}", refits.warned(fits)]

    design = ["F", "Controls", "Instruments"]
    if "coverage" in study.parts:
        header = [
            *design,
            "Data sets",
            "Coverage",
            "Width",
            "Anderson-Rubin: coverage",
            "Width",
            "Fits that warn",
        ]
        print_table(header, map(covered, study.some(DESIGNS + WEAK)))
    if "forms" in study.parts:
        cases = [(x, prior) for x in [(14, 5, 3), (10, 15, 10)] for prior in ("ours", "auto")]
        header = [*design, "Form", "Coverage", "Width", "Seconds"]
        print_table(header, (compared(*case) for case in study.some(cases)))
    if "test" in study.parts:
        header = [
            "Rows",
            "Instruments",
            "Direct effect of one",
            "Data sets",
            "Rejected at 5%",
            "Fits that warn",
        ]
        cases = [(2, 300, 0.0), (5, 1000, 0.0), (3, 1000, 0.2)]
        print_table(header, (rejected(*case) for case in study.some(cases)))


if __name__ == "__main__":
    main()
