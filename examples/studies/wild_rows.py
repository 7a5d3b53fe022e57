"""Alarms of the check for rows that decide a parameter: ``python -m examples.studies.wild_rows``.

It needs the extra ``studies``. Each data set runs as it is, and with 3% of the response, or of a
regressor, multiplied by 100 or set to a code. Nothing is sampled or screened: the check's private
search gets the ordinary estimate, and conditions written in NumPy, so that nothing is compiled.
"""

import zlib
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from examples.studies.running import Study, print_table
from examples.studies.stand_in import least_squares
from examples.studies.wild_cases import DESIGNS, Case, data_sets, draw_regression
from pymc_rbetel.diagnostics.dominance import search
from pymc_rbetel.estimation.glm import Separated, fit_glm
from pymc_rbetel.estimation.rows import Rows
from pymc_rbetel.families import LINKS
from pymc_rbetel.kernels.solver.sums import Form
from pymc_rbetel.results.estimate import Estimate

SEED = 7_340_519  # the check's limits were chosen on other draws
REPEATS, SPOILED_REPEATS = 25, 4  # of each design at each size
SHARE = 0.03
SHIFT, FACTOR = 2, 3  # errors do harm if they move an estimate, or change its error, so much
FAR = 10  # standard errors
HEADER = ["Warns as they are", "Warns if spoiled", f"And if over {FAR} errors off"]


class Fit(NamedTuple):
    """Moment conditions, their root, and its sandwich standard errors."""

    conditions: Callable[[np.ndarray], np.ndarray]
    coef: np.ndarray
    errors: np.ndarray
    affine: bool = False


def _mean_and_log_variance(y: np.ndarray) -> Fit:
    def conditions(coef: np.ndarray) -> np.ndarray:
        return np.column_stack([y - coef[0], (y - coef[0]) ** 2 - np.exp(coef[1])])

    coef = np.array([y.mean(), np.log(y.var())])
    return Fit(conditions, coef, np.linalg.norm(conditions(coef), axis=0) / [1, y.var()] / len(y))


def fit(case: Case) -> Fit | None:
    """Return the ordinary fit, or None if it has no finite estimate or the response is constant."""
    y, n = case.y, len(case.y)
    if not np.ptp(y):
        return None
    if case.model == "variance":
        return _mean_and_log_variance(y)
    X = np.column_stack([np.ones(n), *case.regressors])
    if case.model == "linear":
        return Fit(lambda coef: (y - X @ coef)[:, None] * X, *least_squares(y, X), affine=True)
    link = LINKS[case.model]
    try:
        coef = fit_glm(Rows(y, X, X, np.ones(n), np.zeros(n)), link).coef
    except Separated:
        return None

    def conditions(coef: np.ndarray) -> np.ndarray:
        return link.errors(y, X @ coef)[:, None] * X

    steps = np.linalg.solve((X.T * link.slopes(X @ coef)) @ X, conditions(coef).T)
    return Fit(conditions, coef, np.linalg.norm(steps, axis=1))


def named_rows(own: Fit, n: int) -> np.ndarray:
    """Return the rows that the check names, the worst first."""
    space = SimpleNamespace(  # the part of a model's `Space` that the search reads
        parameters=["coef"],
        terms=[SimpleNamespace(form=Form)],
        masks=lambda point: [np.ones(n)],
        moments=lambda point: [own.conditions(point["coef"])],
        jumps=False,
        affine=own.affine,
    )
    found = search(Estimate(space, {"coef": own.coef}, own.errors / 2), 0)
    return found[0].units if found else np.array([], int)


def spoiled(case: Case, rng: np.random.Generator) -> Iterator[tuple[Case, np.ndarray]]:
    """Yield up to four spoiled copies, each with its changed rows. A column of 0 and 1 is left."""
    columns = [case.y, *case.regressors]
    for k, column in enumerate(columns[:2]):
        if len(np.unique(column)) < 3:
            continue
        nines = 10 ** (np.ceil(np.log10(np.abs(column).max() + 1)) + 1) - 1  # one digit more
        for wrong in (100 * column, nines):
            chosen = rng.permutation(len(column)) < max(round(SHARE * len(column)), 1)
            y, *regressors = *columns[:k], np.where(chosen, wrong, column), *columns[k + 1 :]
            yield Case(case.model, y, tuple(regressors)), chosen & (wrong != column)


@np.errstate(all="ignore")
def examine(case: Case | None, rng: np.random.Generator, spoil: bool = True) -> list[dict]:
    """Return the check's verdict on a data set, and on each spoiled copy that has an estimate."""
    if case is None or (good := fit(case)) is None:
        return []
    n, results = len(case.y), []
    common = {"model": case.model, "rows": n}
    results.append(common | {"spoiled": False, "warns": len(named_rows(good, n)) > 0})
    for copy, changed in spoiled(case, rng) if spoil else ():
        if (own := fit(copy)) is None:
            continue
        shift = np.max(np.abs(own.coef - good.coef) / good.errors)
        factor = np.max([own.errors / good.errors, good.errors / own.errors])
        named = named_rows(own, n)
        verdict = {"warns": len(named) > 0, "first right": changed[named[:1]].any()}
        harm = {"harmed": shift >= SHIFT or factor >= FACTOR, "far": shift > FAR}
        results.append(common | {"spoiled": True} | verdict | harm)
    return results


def _generator(name: str, *numbers: int) -> np.random.Generator:
    return np.random.default_rng([SEED, zlib.crc32(name.encode()), *numbers])


def simulated(design: str, n: int, seed: int) -> list[dict]:
    """Examine one simulated data set."""
    rng = _generator(design, n, seed)
    return examine(DESIGNS[design][0](rng, n), rng, seed < SPOILED_REPEATS)


def real(name: str) -> list[dict]:
    """Examine one regression on a real data set."""
    rng = _generator(name)
    return examine(draw_regression(name, rng), rng)


def _count(results: list[dict], key: str = "warns") -> str:
    return f"{sum(x[key] for x in results):,} of {len(results):,}"


def _rates(results: list[dict]) -> list[str]:
    harmed = [x for x in results if x.get("harmed")]
    as_is = [x for x in results if not x["spoiled"]]
    return [_count(as_is), _count(harmed), _count([x for x in harmed if x["far"]])]


def report(title: str, results: list[dict], groups: dict[str, list[dict]]) -> None:
    """Print the rates over all results, by size and by group, and then what they leave out."""
    small = {"Under 100 rows": [x for x in results if x["rows"] < 100]}
    rows = {"All": results} | small | groups
    print_table([title, *HEADER], ([name, *_rates(own)] for name, own in rows.items()))
    copies = [x for x in results if x["spoiled"]]
    harmless = [x for x in copies if not x["harmed"]]
    alarms = [x for x in copies if x["harmed"] and x["warns"]]
    print_table(
        ["Warns if spoiled with less harm", "The first row named is a spoiled one"],
        [[_count(harmless), _count(alarms, "first right")]],
    )


def main() -> None:
    """Run what is missing, and print the tables."""
    study = Study("wild_rows", ["simulated", "real"])
    if "simulated" in study.parts:
        designs = {
            design: [
                x
                for n in study.some(DESIGNS[design][1])
                for results in study.repeated(REPEATS, simulated, design, n)
                for x in results
            ]
            for design in study.some(DESIGNS)
        }
        results = [x for own in designs.values() for x in own]
        longest = [x for name, own in designs.items() if "lognormal(1.5)" in name for x in own]
        report("Simulated", results, {"With a lognormal(1.5)": longest} | designs)
    if "real" in study.parts:
        names = ["datasets::trees"] if study.quick else data_sets()
        results = [x for name in names for x in study.saved(name, real, name)]
        models = {"Linear": "linear", "Poisson": "log", "Logit": "logit"}
        groups = {k: [x for x in results if x["model"] == v] for k, v in models.items()}
        report("Real", results, groups)


if __name__ == "__main__":
    main()
