"""Find what a plot was asked for: its variable, and the sets of rows that get a curve each."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rbetel.regression.formula.syntax import keys_in
from pymc_rbetel.regression.questions.variables import Variable, Variables, unknown

MOST_COLOURS = 6  # more bands than this hide one another
_BINS = 3  # of a number: its low, middle and high rows


class Split(NamedTuple):
    """Each row's set, or -1 for none, and the sets' labels."""

    name: str
    codes: np.ndarray
    labels: list[str]


def _find(variables: Variables, name: object, others: list, role: str) -> Variable:
    """Return a variable, a factor, or the one lag or the like that is made from a column."""
    if not isinstance(name, str | int):
        raise ValueError(f"A plot takes the name of one {role}, not a {type(name).__name__}.")
    if name in variables.named:
        return variables.named[name]  # type: ignore[index]
    if len(derived := [x for x in variables.named.values() if name in x.columns]) == 1:
        return derived[0]
    syntax = variables.design.syntax
    for key in (x for x in keys_in(syntax.predictors) if syntax.label(x) == name):
        sources, factor = variables.sources([key]), variables.of_factor(key)
        if len(sources) == 1 and key in variables.plain_factors(sources[0]):
            return sources[0]
        if factor and not factor.continuous:
            return factor
    raise unknown(name, list(dict.fromkeys([*variables.named, *map(str, others)])), role)


def _groups(variables: Variables) -> dict[Hashable, tuple[np.ndarray, pd.Index]]:
    """Return the codes and the labels of the factors that have no coefficients."""
    design, found = variables.design, {}
    if design.group_labels is not None:
        found[design.options.groups] = pd.factorize(design.group_labels, sort=True)
    for name, (codes, labels) in design.factors.items():
        found[name] = pd.factorize(labels.take(codes), sort=True)
    return found | {own.name: (own.codes, own.levels.labels) for own in design.groupings}


def variable(variables: Variables, name: str) -> Variable:
    """Return the variable along the horizontal axis."""
    if isinstance(name, str) and name in _groups(variables) and name not in variables.named:
        raise ValueError(
            f"{name!r} groups the rows, and has no coefficients. Pass it as by, or for a term "
            "such as (1 | g) call plot_random_effects()."
        )
    found = _find(variables, name, [], "variable")
    if (factor := variables.absorbed_by(found)) is not None:
        raise ValueError(
            f"{name!r} never varies within a level of {factor!r}, whose absorbed effects hide its "
            "own. Pass it as by."
        )
    return found


def level_labels(levels: pd.Series) -> list[str]:
    """Write levels as a reader would."""
    if levels.dtype.kind == "f" and len(set(short := [f"{x:g}" for x in levels])) == len(levels):
        return short
    return list(levels.astype(str))


def _binned(name: str, x: np.ndarray, kept: np.ndarray) -> Split:
    """Give each value a set of its own, or if there are many cut them into about equal sets."""
    distinct, counts = np.unique(x[kept], return_counts=True)
    if len(distinct) <= MOST_COLOURS:
        return Split(name, pd.Index(distinct).get_indexer(x), level_labels(pd.Series(distinct)))
    middles = (np.cumsum(counts) - counts / 2) / len(kept)
    starts = np.unique((middles * _BINS).astype(int), return_index=True)[1]
    ends = zip(distinct[starts], distinct[np.r_[starts[1:], 0] - 1], strict=True)
    # Enough digits to tell the sets apart, and for each whole number.
    digits = max(3, int(np.log10(np.abs(distinct).max() / np.ptp(distinct[starts]))) + 3)

    def text(end: float) -> str:
        return f"{end:.0f}" if abs(end) >= 10**digits else f"{end:.{digits}g}"

    labels = [text(a) if a == b else f"{text(a)} to {text(b)}" for a, b in ends]
    return Split(name, np.searchsorted(distinct[starts[1:]], x, side="right"), labels)


def split(variables: Variables, by: str, along: Variable) -> Split:
    """Return the sets of rows that ``by`` makes."""
    groups = _groups(variables)
    if isinstance(by, str | int) and by in groups and by != along.name:
        return Split(by, groups[by][0], level_labels(pd.Series(groups[by][1])))
    if (found := _find(variables, by, list(groups), "variable or factor")) is along:
        raise ValueError(f"by and variable are both {by!r}. Pass another as by, or leave it out.")
    if found.continuous:
        return _binned(found.name, found.numbers, variables.kept)
    levels, codes = variables.levels(found)
    return Split(found.name, codes, level_labels(levels))
