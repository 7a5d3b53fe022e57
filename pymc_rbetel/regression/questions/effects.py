"""Each variable's effect on the fitted value, averaged over the rows that the posterior keeps."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rbetel.exceptions import ModelWarning, warn
from pymc_rbetel.regression import display
from pymc_rbetel.regression.fitted import Fitted
from pymc_rbetel.regression.questions.averages import Average, Predictor
from pymc_rbetel.regression.questions.columns import Moved
from pymc_rbetel.regression.questions.variables import Variable, Variables, unknown

_JUMPS = (
    "it enters only by jumps inside a factor. Make each jump a factor of its own, as in I(z > 0):x"
)
_SEVERAL = (
    "it has several columns, and no slope in a row's own values. Compute its input as a column"
)
_UNDEFINED = (
    "its slope or its fitted value does not exist in some rows, as for np.sqrt(x) at 0. Compare "
    "predict() at two values of it"
)


class _Question(NamedTuple):
    """A variable, the factors through which it acts, and any reason why there is no answer."""

    name: str
    variable: Variable | None
    keys: list[str]
    obstacle: str = ""


def _questions(variables: Variables) -> Iterator[_Question]:
    """Yield each variable, and each factor that only jumps with its numbers, as I(x > 3) does."""
    smooth = {
        x: [key for key in x.keys if variables.has_slope(x, key)]
        for x in variables.named.values()
        if x.continuous
    }
    stepped = {key for x in smooth for key in x.keys} - {k for own in smooth.values() for k in own}
    todo = set(stepped)
    for name, variable in variables.named.items():
        if keys := smooth.get(variable, variable.keys):
            yield _Question(name, variable, keys)
        elif not stepped.issuperset(variable.keys):
            yield _Question(name, variable, [], _JUMPS)
        for key in (x for x in variable.keys if x in todo):
            todo.remove(key)
            factor, label = variables.of_factor(key), variables.design.syntax.label(key)
            yield _Question(label, factor, [key], "" if factor else _SEVERAL)
    yield from (_Question(x, None, [], _SEVERAL) for x in dict.fromkeys(variables.unchangeable))


def _chosen(questions: list[_Question], names: str | Sequence[str]) -> list[_Question]:
    """Return the questions of each name. A column stands for its lags and its steps too."""
    found: dict[str, _Question] = {}
    for name in names if np.iterable(names) and not isinstance(names, str) else [names]:
        own = [x for x in questions if name in (x.name, *getattr(x.variable, "columns", ()))]
        if not own:
            raise unknown(name, [x.name for x in questions])
        found |= {x.name: x for x in own}
    if not found:
        raise ValueError("variables is empty. Name some, or leave it out to get them all.")
    return list(found.values())


def _against(variables: Variables, variable: Variable, levels: pd.Series) -> tuple[int, list[str]]:
    """Return the reference, and each level's label. Both follow `summary` where it has them."""
    if not variable.categorical:
        return 0, [variable.name] * 2
    design = variables.design
    coded = {x for own in design.codings for name in own.fitted.columns for x in name.split(":")}
    coded |= {name for own in design.codings for name in own.fitted.columns}
    for key in variables.plain_factors(variable):
        lacking = [k for k, level in enumerate(levels) if f"{key}[T.{level}]" not in coded]
        if len(lacking) == 1:
            return lacking[0], [f"{design.syntax.label(key)}[T.{level}]" for level in levels]
    return 0, [f"{variable.name}[T.{level}]" for level in levels]


def _draws(
    variables: Variables, predictor: Predictor, variable: Variable, keys: list[str]
) -> list[tuple[str, np.ndarray]]:
    rows, moved = variables.kept, Moved(variables, variable, keys)
    weights = variables.design.by_label.weights[rows]
    if variable.continuous:
        average = Average(predictor, rows, weights, moved.places[:0])
        own = moved.places, moved.slopes(rows)
        return [(variable.name, average.slope(*own) + average.to_population(*own, slopes=True))]
    levels = variables.levels(variable)[0]
    average = Average(predictor, rows, weights, moved.places, len(levels))
    means = [
        average.value(*x) + average.to_population(*x, slopes=False) for x in moved.at(levels, rows)
    ]
    reference, labels = _against(variables, variable, levels)
    return [(labels[k], x - means[reference]) for k, x in enumerate(means) if k != reference]


def effects(fitted: Fitted, names: str | Sequence[str] | None, prob: float) -> pd.DataFrame:
    """Return the table of `Regression.effects`."""
    design, found = fitted.design, list[tuple[str, np.ndarray]]()
    display.tails(prob)
    with design.evaluating():
        variables = Variables(design, np.flatnonzero(~fitted.flagged()))
        if not (questions := [x for x in _questions(variables) if x.name not in design.factors]):
            raise unknown(names, [])
        predictor = Predictor(fitted, design.by_label.offset)
        for name, variable, keys, why in questions if names is None else _chosen(questions, names):
            if variable and (factor := variables.absorbed_by(variable)) is not None:
                why = (
                    f"it never varies within a level of {factor!r}, whose absorbed effects hide "
                    "its own. Read its interactions in summary()"
                )
            own = _draws(variables, predictor, variable, keys) if variable and not why else []
            if why or not all(np.isfinite(x).all() for _, x in own):
                warn(f"The average effect of {name!r} is NaN: {why or _UNDEFINED}.", ModelWarning)
            found += own or [(name, np.full(predictor.theta.shape[1], np.nan))]
    index = pd.Index([label for label, _ in found], name="variable")
    values = np.column_stack([x for _, x in found]).reshape(*fitted.draws.shape[:2], -1)
    known = np.isfinite(values).all(axis=(0, 1))
    with np.errstate(invalid="ignore"):  # R-hat, where the formula makes an effect exactly 0
        table = display.summary(np.where(known, values, 0), index, prob)
    table.loc[~known] = np.nan
    return table
