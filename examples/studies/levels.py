"""Partial pooling: real data beside lme4, and coverage on skewed and unequal errors."""

import functools
import json
import re

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

import pymc_rbetel as rb
from examples.studies import level_cases
from examples.studies.running import QUIET, Study, print_table, with_warnings

SPOILED, FACTOR = 0.03, 100
# A fixed effect within so many of lme4's errors, and its sd between these multiples of them.
MOST_SHIFT, NARROWEST, WIDEST = 0.7, 0.75, 1.4
SIZES = np.round(np.geomspace(1, 30, 40)).astype(int)  # half of the levels have under six rows
TRUTH = {"Intercept": 0.0, "x": 0.5, "w": -0.3, "sd(1 | g)": 0.6}


def _key(name: str) -> tuple:
    """Let ``a:b`` and ``b:a`` name one factor."""
    term, factor = re.fullmatch(r"sd\((.*) \| (.*)\)", name).groups()
    return term, frozenset(factor.split(":"))


def fit_real(name: str, spoiled: bool, draws: int) -> dict:
    """Fit a case with the defaults, after multiplying a few responses if ``spoiled``."""
    case, data = level_cases.CASES[name], level_cases.frame(name)
    y, rng = case.formula.split(" ~ ")[0], np.random.default_rng(0)
    wrong = rng.permutation(len(data)) < max(round(SPOILED * len(data)), 1) * spoiled
    data[y] = data[y] * np.where(wrong, FACTOR, 1)

    def fit() -> tuple:
        reg = rb.Regression(case.formula, data, link=case.link, trials=case.trials)
        idata = reg.fit(draws, tune=draws // 2, chains=2, cores=1, progressbar=False, random_seed=1)
        return reg.summary(idata), idata

    (table, idata), said = with_warnings(fit)
    aside = rb.outlier_table(idata).iloc[:, 0] > 0.5 if "inclusion" in idata else []
    return {
        "table": table.to_dict("index"),
        "spoiled": int(wrong.sum()),
        "aside": int(np.sum(aside)),
        "divergences": int(idata.sample_stats["diverging"].sum()),
        "warnings": said,
    }


def _compared(found: dict, peer: dict) -> tuple[list[str], bool]:
    table = pd.DataFrame(found["table"]).T
    estimate, error, sandwich = (np.array(peer[key]) for key in ("estimate", "error", "sandwich"))
    fixed = table.iloc[: len(estimate)]
    shift, ratio = np.abs(fixed["mean"] - estimate) / error, fixed["sd"] / error
    nearer = np.abs(np.log(fixed["sd"] / sandwich)) < np.abs(np.log(error / sandwich))
    sds = {_key(name): row for name, row in table.iterrows() if name.startswith("sd(")}
    held = [sds[_key(k)]["lower"] < x < sds[_key(k)]["upper"] for k, x in peer["sds"].items()]
    met = shift.max() < MOST_SHIFT and (ratio.between(NARROWEST, WIDEST) | nearer).all()
    cells = [f"{shift.max():.2f}", f"{ratio.min():.2f} to {ratio.max():.2f}"]
    cells.append(f"{sum(held)} of {len(held)}")
    return cells, bool(met and all(held))


def real(study: Study) -> None:
    """Compare each case, as it is and spoiled, with lme4's fit to the clean data."""
    peers, rows = json.loads(level_cases.SAVED.read_text()), []
    for name in study.some(level_cases.CASES):
        for spoiled in (False, True)[
            : 2 - (study.quick or level_cases.CASES[name].link != "identity")
        ]:
            found = study.saved(
                f"{name} {spoiled}", fit_real, name, spoiled, 50 if study.quick else 1000
            )
            cells, met = _compared(found, peers[name])
            counts = [
                found["spoiled"],
                found["aside"],
                found["divergences"],
                len(found["warnings"]),
            ]
            rows.append([f"`{name}`", *counts[:2], *cells, *counts[2:], "yes" if met else "**no**"])
    header = ["Data", "Spoiled", "Set aside", "Largest shift", "Sds", "Levels' sds held"]
    print_table([*header, "Divergences", "Warnings", "Met"], rows)


def simulate(link: str, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a frame with a regressor within levels and one between them, and the effects."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(len(SIZES)), SIZES)
    effects = TRUTH["sd(1 | g)"] * rng.normal(size=len(SIZES))
    x, w = rng.normal(size=len(g)), rng.normal(size=len(SIZES))[g]
    eta = TRUTH["Intercept"] + TRUTH["x"] * x + TRUTH["w"] * w + effects[g]
    if link == "identity":  # a skewness of 2, and an sd that varies with x and between levels
        sd = np.exp(0.3 * x + 0.3 * rng.normal(size=len(SIZES))[g])
        y = eta + sd * (rng.exponential(size=len(g)) - 1)
    elif link == "log":  # negative binomial
        y = rng.poisson(rng.gamma(2, np.exp(eta) / 2))
    else:
        y = rng.random(len(g)) < special.expit(eta)
    return pd.DataFrame({"y": 1.0 * y, "x": x, "w": w, "g": g}), effects


def _covered(table: pd.DataFrame, levels: pd.DataFrame, effects: np.ndarray) -> list[float]:
    fixed = [table["lower"][name] < x < table["upper"][name] for name, x in TRUTH.items()]
    held = (levels["lower"].to_numpy() < effects) & (effects < levels["upper"].to_numpy())
    return [*map(float, fixed), held.mean(), held[SIZES <= 2].mean()]


def by_formula(link: str, draws: int, seed: int) -> list[float]:
    """Tell which intervals of a default `Regression` hold the truth."""
    data, effects = simulate(link, seed)
    reg = with_warnings(rb.Regression, "y ~ x + w + (1 | g)", data, link=link)[0]
    idata = with_warnings(reg.fit, draws, tune=draws // 4, chains=1, random_seed=seed, **QUIET)[0]
    return _covered(reg.summary(idata), reg.random_effects(idata), effects)


@functools.cache
def _sampler(link: str) -> tuple[pm.Model, rb.Sampler]:
    data = simulate(link, 0)[0]
    with pm.Model() as model:
        y, x, w = (pm.Data(name + "_data", data[name]) for name in "yxw")
        a, b, c, sd = *(pm.Normal(name, 0, 5) for name in list(TRUTH)[:3]), pm.HalfNormal("sd", 2)
        effects = pm.Deterministic("effects", sd * pm.Normal("z", shape=len(SIZES)))
        eta = a + b * x + c * w + effects[data["g"].to_numpy()]
        e = y - {"identity": eta, "log": pm.math.exp(eta), "logit": pm.math.sigmoid(eta)}[link]
        g = pm.math.concatenate([(e * x)[:, None], rb.moments.by_level(e, data["g"])], axis=1)
        rb.BETEL("etel", g, regularize="auto")
    return model, rb.Sampler(model)


def by_hand(link: str, draws: int, seed: int) -> list[float]:
    """Tell the same for a model that is written by hand, and has no screen."""
    (data, effects), (model, sampler) = simulate(link, seed), _sampler(link)
    pm.set_data({name + "_data": data[name] for name in "yxw"}, model=model)
    options = {"tune": draws // 4, "chains": 1, "random_seed": seed}
    posterior = with_warnings(sampler.sample, draws, **options, **QUIET)[0].posterior

    def ends(draws: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(
            np.quantile(draws, [0.025, 0.975], axis=0).T, columns=["lower", "upper"]
        )

    table = ends(np.transpose([posterior[name][0] for name in (*list(TRUTH)[:3], "sd")]))
    return _covered(table.set_axis(list(TRUTH)), ends(posterior["effects"][0]), effects)


def coverage(study: Study) -> None:
    """Count how often 95% intervals hold the truth."""
    rows, designs = [], [(by_formula, "identity", 50), (by_hand, "identity", 200)]
    designs += [(by_hand, "log", 100), (by_hand, "logit", 100)]
    for way, link, count in study.some(designs):
        held = study.repeated(count, way, link, 40 if study.quick else 600)
        name = way.__name__.replace("_", " ")
        rows.append([f"{link}, {name}", len(held), *(f"{x:.3f}" for x in np.mean(held, axis=0))])
    header = ["Link", "Data sets", "Intercept", "Within", "Between", "Levels' sd", "Effects"]
    print_table([*header, "Those of one or two rows"], rows)


if __name__ == "__main__":
    PARTS = {"real": real, "coverage": coverage}
    chosen = Study("levels", list(PARTS))
    for part in chosen.parts:
        PARTS[part](chosen)
