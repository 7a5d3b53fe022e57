"""Real analyses with a question each, and R's answers.

Those are saved in ``marginaleffects_fits.json``. To make them again, run
``python -m examples.studies.question_cases`` where Rscript has marginaleffects, car, sandwich
and lme4.
"""

import json
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from examples.studies.small_cases import Case, load, log, logit, plain

SAVED = Path(__file__).with_name("marginaleffects_fits.json")
SPOILED_SHARE = 0.03


class Question(NamedTuple):
    """An analysis and a contrast. If ``spoiled`` names a column, some of it becomes ``code``."""

    case: Case
    contrast: str
    spoiled: str = ""
    code: float = 999

    @property
    def name(self) -> str:
        """Name the data, and any damage."""
        return f"`{self.case.data}`" + f", {self.spoiled} = {self.code}" * bool(self.spoiled)


_BIRTHS = (
    logit("MASS::birthwt", "low ~ age + np.log(lwt) + C(race) + smoke"),
    "C(race)[T.2] - C(race)[T.3]",
)
_GAS = plain("MASS::whiteside", "Gas ~ Insul * Temp"), "Insul[T.Before] + 5 * Insul[T.Before]:Temp"
QUESTIONS = [
    Question(*_GAS),
    Question(plain("datasets::ToothGrowth", "len ~ supp * C(dose)"), "C(dose)[T.2.0] - 2 * C(dose)[T.1.0]"),
    Question(plain("carData::Prestige", "prestige ~ np.log(income) + poly(education, 2) + type"), "type[T.prof] - type[T.wc]"),
    Question(plain("datasets::airquality", "np.log(Ozone) ~ bs(Temp, df=4) + Wind + Solar_R"), "Wind + 50 * Solar_R"),
    Question(plain("wooldridge::wage1", "np.log(wage) ~ educ + exper + I(exper**2) + female * married"), "female + female:married"),
    Question(plain("carData::States", "SATM ~ np.log(percent) + pay", weights="pop"), "np.log(percent) + 10 * pay"),
    Question(plain("datasets::ChickWeight", "weight ~ Time * C(Diet)", groups="Chick"), "Time:C(Diet)[T.3] - Time:C(Diet)[T.2]"),
    Question(*_BIRTHS),
    Question(logit("carData::TitanicSurvival", "I(survived == 'yes') ~ sex * passengerClass + age", link="probit"), "passengerClass[T.3rd] - passengerClass[T.2nd]"),
    Question(logit("robustbase::carrots", "success ~ logdose + block", trials="total"), "block[T.B2] - block[T.B3]"),
    Question(log("datasets::warpbreaks", "breaks ~ wool * tension"), "wool[T.B] + wool[T.B]:tension[T.M]"),
    Question(log("MASS::Insurance", "Claims ~ C(District) + Age", "o = log(Holders)", offset="o"), "C(District)[T.4] - C(District)[T.3]"),
    Question(logit("MASS::bacteria", "I(y == 'y') ~ trt + week + (1 | ID)"), "trt[T.placebo] - 2 * week"),
    Question(plain("lme4::sleepstudy", "Reaction ~ Days + (Days | Subject)"), "Intercept + 9 * Days"),
    Question(*_BIRTHS, "age"),
    Question(*_GAS, "Gas"),
]  # fmt: skip


def frame(question: Question) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the data, and which rows are sound."""
    data = load(question.case)
    sound = np.ones(len(data), bool)
    if question.spoiled:
        sound = np.random.default_rng(0).permutation(len(data)) >= SPOILED_SHARE * len(data)
        data.loc[~sound, question.spoiled] = question.code
    return data, sound


def in_r(text: str) -> str:
    """Write a formula or a term's name as R does, where the factors are columns already."""
    text = re.sub(r"C\((\w+)\)", r"\1", text).replace("np.", "").replace("**", "^")
    return re.sub(r"\[T\.(.*?)(\.0)?\]", r"\1", text)


def r_fit(question: Question) -> dict:
    """Return each effect's and the contrast's estimate and error, and each test with its df."""
    (data, sound), options = frame(question), question.case.options
    data, formula = data[sound], in_r(question.case.formula)
    if "trials" in options:  # a row for each trial
        data, y = data.loc[data.index.repeat(data[options["trials"]])], formula.split(" ~")[0]
        data = data.assign(**{y: 1 * (data.groupby(level=0).cumcount() < data[y])})
    formula += f" + offset({options.get('offset')})" * ("offset" in options)
    roles = {".weight": "weights", ".group": "groups"}
    data = data.assign(**{k: data[options[role]] for k, role in roles.items() if role in options})
    factors = " ".join(re.findall(r"C\((\w+)\)", question.case.formula))
    contrast = re.sub(r"[():]", ".", in_r(question.contrast)).replace("Intercept", "b0")
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        script, link = (
            Path(__file__).with_name("marginaleffects.R"),
            options.get("link", "identity"),
        )
        command = ["Rscript", str(script), str(path), formula, link, factors, contrast]
        lines = subprocess.check_output(command, text=True).splitlines()
    found: dict = {"effects": {}, "anova": {}, "contrast": {}}
    for part, name, *figures in (line.split("\t") for line in lines):
        found[part][name.replace(" ", "")] = [float(f"{float(x):.5g}") for x in figures]
    return found


if __name__ == "__main__":
    fits = [f"  {json.dumps(x.name)}: {json.dumps(r_fit(x))}" for x in QUESTIONS]
    SAVED.write_text("{\n" + ",\n".join(fits) + "\n}\n")
