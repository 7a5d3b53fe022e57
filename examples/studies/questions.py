"""Contrasts, joint tests and effects beside R's: ``python -m examples.studies.questions``.

It needs the extra ``studies``. Each fit is `rb.Regression` with its defaults, on two chains.
"""

import json

import numpy as np
import pandas as pd
from scipy import stats

import pymc_rbetel as rb
from examples.studies.question_cases import QUESTIONS, SAVED, Question, frame, in_r
from examples.studies.running import QUIET, Study, print_table

LEVEL = 0.05


def ask(question: Question) -> dict:
    """Fit one case, and return the three tables by R's names."""
    case = question.case
    reg = rb.Regression(case.formula, frame(question)[0], **case.options)
    idata = reg.fit(2000, chains=2, random_seed=1, **QUIET)
    tables = {
        "effects": reg.effects(idata)[["mean", "sd"]],
        "anova": reg.anova(idata),
        "contrast": reg.contrast(idata, question.contrast)[["mean", "sd"]],
    }
    found = {
        part: {in_r(name).replace(" ", ""): [*row] for name, row in table.iterrows()}
        for part, table in tables.items()
    }
    return found | {"aside": int((rb.outlier_table(idata).outlier_probability > 0.5).sum())}


def _span(values: pd.Series) -> str:
    return " to ".join(dict.fromkeys(f"{x:.2f}" for x in (values.min(), values.max())))


def _row(question: Question, ours: dict, theirs: dict) -> list:
    cells = [question.name, question.case.options.get("link", "identity"), ours["aside"]]
    for part in ("contrast", "effects"):
        a, b = (pd.DataFrame(x[part], ["mean", "sd"]).T for x in (ours, theirs))
        b = b.set_axis(a.index) if part == "contrast" else b.loc[a.index]
        cells += [f"{((a['mean'] - b['mean']) / b.sd).abs().max():.2f}", _span(a.sd / b.sd)]
    a = pd.DataFrame(ours["anova"], ["df", "statistic", "p"]).T
    b = pd.DataFrame(theirs["anova"], ["statistic", "df"]).T.loc[a.index]
    assert (a.df == b.df).all() and len(ours["effects"]) == len(theirs["effects"])
    p = stats.chi2.sf(b.statistic, b.df)
    same = np.sum((a.p < LEVEL) == (p < LEVEL))
    return [*cells, f"{np.abs(a.p - p).max():.3f}", f"{same} of {len(a)}"]


def main() -> None:
    """Run what is missing, and print the table."""
    study, saved = Study("questions"), json.loads(SAVED.read_text())
    header = ["Data", "Link", "Set aside", "Contrast: shift", "Sd", "Effects: shift", "Sds"]
    rows = (_row(x, study.saved(x.name, ask, x), saved[x.name]) for x in study.some(QUESTIONS))
    print_table([*header, "Largest gap in p", "Same verdict"], rows)


if __name__ == "__main__":
    main()
