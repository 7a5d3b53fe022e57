"""Gross errors in a regressor of a logit or a quantile: ``python -m examples.studies.regressors``.

It needs the extra ``studies``. Each analysis runs as it is, with 3% of one regressor multiplied by
100, and with 3% set to a code. statsmodels on the rows that the screen keeps stands in for
sampling, and is compared with statsmodels on the unspoiled rows. The part ``full`` samples.
"""

import warnings

import numpy as np
import pandas as pd
from formulaic import model_matrix
from scipy import stats

import pymc_rbetel as rb
from examples.studies.running import QUIET, Study, print_table, with_warnings
from examples.studies.small_cases import Case, load, logit, peer, plain

SHARE, WIDTHS = 0.03, (0.7, 1.8)
KINDS = ("as is", "times 100", "code")
# Each analysis, with the regressor to spoil and its code. The method was chosen on these.
OPEN = [
    (logit("robustbase::foodstamp", "participation ~ tenancy + suppl_income + income"), "income", 99999),
    (logit("MASS::birthwt", "low ~ age + lwt + C(race) + smoke + ht + ui"), "lwt", -99),
    (logit("MASS::Melanoma", "I(status == 1) ~ sex + age + thickness + ulcer"), "thickness", 99),
    (logit("MASS::leuk", "I(time > 51) ~ wbc + ag"), "wbc", 999999),
    (logit("wooldridge::mroz", "inlf ~ nwifeinc + educ + exper + expersq + age + kidslt6", link="probit"), "nwifeinc", 999),
    (logit("wooldridge::loanapp", "approve ~ white + hrat + obrat + loanprc + appinc + dep"), "appinc", 9999),
    (logit("wooldridge::crime1", "I(narr86 > 0) ~ pcnv + avgsen + tottime + ptime86 + inc86", link="probit"), "inc86", -99),
    (logit("ISLR::Default", "I(default == 'Yes') ~ balance + income + student"), "balance", -999),
    (logit("wooldridge::k401k", "I(prate / 100) ~ mrate + age + totemp + sole"), "mrate", 99),
    (logit("carData::Cowles", "I(volunteer == 'yes') ~ sex + neuroticism * extraversion"), "extraversion", 99),
    (logit("MASS::menarche", "Menarche ~ Age", trials="Total", link="probit"), "Age", 99),
    (logit("drc::selenium", "dead ~ C(type) + conc", trials="total"), "conc", -999),
    (logit("geepack::respiratory", "outcome ~ treat + sex + age + baseline", "who = 100 * center + id", groups="who"), "age", 999),
    (logit("pscl::bioChemists", "I(art > 0) ~ fem + mar + kid5 + phd + ment"), "ment", -99),
    (plain("datasets::airquality", "Ozone ~ Temp + Wind", quantile=0.9), "Wind", -99),
    (plain("MASS::birthwt", "bwt ~ lwt + smoke + C(race)", quantile=0.1), "lwt", 999),
    (plain("MASS::GAGurine", "np.log(GAG) ~ Age", quantile=0.95), "Age", 99),
    (plain("MASS::Boston", "medv ~ crim + rm + lstat + dis", quantile=0.5), "lstat", 999),
    (plain("wooldridge::ceosal1", "salary ~ sales + roe", quantile=0.5), "roe", -99),
    (plain("wooldridge::hprice1", "price ~ lotsize + sqrft + bdrms", quantile=0.5), "sqrft", -999),
    (plain("wooldridge::wage2", "wage ~ educ + exper + tenure + IQ", quantile=0.25), "IQ", 999),
    (plain("ISLR::College", "Apps ~ Enroll + Top10perc + Expend", quantile=0.75), "Enroll", 99999),
    (plain("MASS::mammals", "brain ~ body", quantile=0.5), "body", -999),
]  # fmt: skip
# These were first fitted when it was final, but for the rule on two rows of nines.
SET_ASIDE = [
    (logit("MASS::Pima.tr", "I(type == 'Yes') ~ npreg + glu + bmi + ped + age"), "glu", -99),
    (logit("MASS::cats", "I(Sex == 'M') ~ Bwt + Hwt", link="probit"), "Hwt", 99),
    (logit("carData::Mroz", "I(lfp == 'yes') ~ k5 + k618 + age + wc + inc"), "k5", 9),
    (logit("carData::Wells", "I(switch == 'yes') ~ arsenic + distance + education"), "distance", 999),
    (logit("wooldridge::k401ksubs", "e401k ~ inc + age + male + nettfa"), "inc", -99),
    (logit("wooldridge::affairs", "affair ~ male + age + yrsmarr + relig + ratemarr", link="probit"), "age", 999),
    (logit("carData::Chile", "I(vote == 'Y') ~ statusquo + age + income + sex"), "income", 999999),
    (logit("MASS::OME", "Correct ~ Loud + Noise + Age", trials="Trials", groups="ID"), "Loud", -99),
    (plain("datasets::faithful", "eruptions ~ waiting", quantile=0.25), "waiting", 999),
    (plain("carData::Prestige", "prestige ~ income + education + women", quantile=0.5), "income", 99999),
    (plain("ISLR::Hitters", "Salary ~ Years + Hits + CRuns", quantile=0.75), "CRuns", -99),
    (plain("wooldridge::bwght", "bwght ~ cigs + faminc + parity", quantile=0.1), "cigs", 99),
    (plain("wooldridge::rdchem", "rd ~ sales + profmarg", quantile=0.5), "profmarg", 999),
]  # fmt: skip
PARTS = {"open": OPEN, "aside": SET_ASIDE, "full": [OPEN[k] for k in (1, 4, 10, 12, 14, 20)]}


def spoil(case: Case, column: str, code: float, kind: str) -> tuple[pd.DataFrame, pd.Index]:
    """Return the data, and the rows that have changed."""
    data = load(case).astype({column: float})
    rows = np.random.default_rng(0).permutation(len(data))[: max(round(SHARE * len(data)), 1)]
    before = data[column].copy()
    if kind != "as is":
        data.loc[rows, column] = code if kind == "code" else 100 * before[rows]
    return data, data.index[data[column] != before]


def estimate(case: Case, data: pd.DataFrame) -> pd.DataFrame:
    """Return `peer`'s table, but for a quantile Powell's errors in place of a slow bootstrap's."""
    if (q := case.options.get("quantile")) is None:
        return peer(case.formula, data, case.options)
    import statsmodels.api as sm

    y, frame = model_matrix(case.formula, data)
    y, units = y.to_numpy(float)[:, -1], frame.abs().mean().to_numpy(float)
    X = frame.to_numpy(float) / units
    with warnings.catch_warnings(action="ignore"):
        fit = sm.QuantReg(y, X).fit(q)
    scores = np.linalg.solve((X.T * stats.norm.pdf(fit.resid, scale=fit.bandwidth)) @ X, X.T)
    se = np.sqrt(q * (1 - q)) * np.linalg.norm(scores, axis=1)
    return pd.DataFrame({"coef": fit.params / units, "se": se / units}, frame.columns)


def _figures(ours: pd.DataFrame, good: pd.DataFrame) -> list[float]:
    widths = ours.se / good.se
    return [((ours.coef - good.coef) / good.se).abs().max(), widths.min(), widths.max()]


def compare(case: Case, column: str, code: float, kind: str, full: bool) -> dict:
    """Screen one data set, and measure the fit in the good rows' standard errors."""
    data, bad = spoil(case, column, code, kind)
    reg, said = with_warnings(rb.Regression, case.formula, data, **case.options)
    doubted = data.index[[] if reg.log_odds is None else reg.log_odds < 0]
    good = estimate(case, data.drop(bad))
    ours = good if doubted.equals(bad) else estimate(case, data.drop(doubted))
    if full:
        idata, late = with_warnings(reg.fit, chains=2, random_seed=1, **QUIET)
        low, middle, high = idata.posterior["beta"].quantile([0.025, 0.5, 0.975], ("chain", "draw"))
        ours = pd.DataFrame({"coef": middle, "se": (high - low) / 3.92}, low["term"].values)
        said += late
    return {
        "figures": _figures(ours, good),
        "unscreened": _figures(estimate(case, data) if len(bad) else good, good),
        "lost": len(doubted.difference(bad)),
        "missed": len(bad.difference(doubted)),
        "warnings": said,
    }


def _within(figures: list[float]) -> tuple[bool, bool]:
    return figures[0] <= 1, WIDTHS[0] <= figures[1] and figures[2] <= WIDTHS[1]


def _summary(fits: list[dict]) -> list:
    near, wide = np.sum([_within(fit["figures"]) for fit in fits], axis=0)
    before = sum(_within(fit["unscreened"])[0] for fit in fits)
    far = sum(fit["figures"][0] > 3 for fit in fits)
    return [len(fits), before, near, wide, far, sum(fit["lost"] > 0 for fit in fits)]


def main() -> None:
    """Run what is missing, and print the tables."""
    study = Study("regressors", list(PARTS))
    for part in study.some(study.parts):
        full = part == "full"
        fits = {
            (x[0].name, kind): study.saved(f"{part} {x[0].name} {kind}", compare, *x, kind, full)
            for x in study.some(PARTS[part])
            for kind in KINDS[full:]
        }
        header = ["Cases", "Within 1, unscreened", "Within 1", "Right width", "Beyond 3"]
        print_table(
            [part.title(), "Data", *header, "Lose sound rows"],
            (
                [model, kind, *_summary(own)]
                for model, quantile in (("Logits and probits", False), ("Quantiles", True))
                for kind in KINDS
                if (
                    own := [
                        x for (a, b), x in fits.items() if (b, "quantile" in a) == (kind, quantile)
                    ]
                )
            ),
        )
        header = ["Shift", "Least width", "Greatest", "Sound rows lost", "Errors kept", "Warns"]
        print_table(
            ["Analysis", "Data", *header],
            (
                [
                    *key,
                    *(f"{x:.2f}" for x in fit["figures"]),
                    fit["lost"],
                    fit["missed"],
                    bool(fit["warnings"]),
                ]
                for key, fit in fits.items()
                if full or fit["lost"] or not all(_within(fit["figures"]))
            ),
        )


if __name__ == "__main__":
    main()
