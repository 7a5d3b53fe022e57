"""Turn rows to predict into the regressors that were fitted."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rbetel.inputs import arrays, labels
from pymc_rbetel.regression import frame
from pymc_rbetel.regression.design import Design, refuse_missing
from pymc_rbetel.regression.formula import values
from pymc_rbetel.regression.formula.evaluation import Unpredictable
from pymc_rbetel.regression.formula.factors import Evaluated
from pymc_rbetel.regression.formula.syntax import keys_in
from pymc_rbetel.regression.formula.units import Panel
from pymc_rbetel.regression.formula.values import Value
from pymc_rbetel.regression.frame import Frame, Table

_MEND_OR_REMOVE = "Mend or remove those rows."


class NewRows(NamedTuple):
    """Rows to predict. X is NaN in those whose lags the frame does not hold.

    The columns whose effects vary by level follow the regressors in X.
    """

    labels: pd.Index
    X: np.ndarray
    offset: np.ndarray
    levels: list[np.ndarray]  # of each absorbed factor, or of each grouping with -1 for a new one


def _needed(design: Design) -> list[Hashable]:
    """Return the options' columns that a prediction needs."""
    grouped = [name for own in design.groupings for name in own.levels.columns]
    offset = [design.options.offset] * (design.options.offset is not None)
    return [*design.factors, *grouped, *offset]


def _names(design: Design) -> list[str]:
    return [*design.terms, *(term for own in design.groupings for term in own.terms)]


def recoded(
    design: Design, given: Mapping[str, Value], n: int, strict: bool
) -> tuple[dict[str, Value], np.ndarray]:
    """Give factors the fitted levels, and tell which rows have those. If ``strict``, all must."""
    factors, known = dict(given), np.ones(n, bool)
    for key, value in given.items():
        coded = (coding.levels(key) for coding in design.codings)
        if (levels := next((x for x in coded if x is not None), None)) is None:
            continue
        factor, column = design.syntax.factors[key], pd.Series(values.unwrapped(value))
        name = factor.column or next(iter(factor.levels), None)
        what = f"The term {factor.label!r}" if name is None else f"Column {name!r}"
        codes = pd.factorize(column, use_na_sentinel=False)[0]
        column = column[~pd.Index(codes).duplicated()]
        at = frame.require_levels(what, column, levels) if strict else frame.places(column, levels)
        known &= at[codes] >= 0
        own = pd.Series(pd.Categorical.from_codes(np.maximum(at, 0)[codes], levels))
        factors[key] = values.wrapped(own, value)
    return factors, known


def _regressors(design: Design, found: Evaluated, strict: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows whose levels are known, and their X. If ``strict``, all must be."""
    factors, known = recoded(design, found.factors, len(found.rows), strict)
    kept = np.flatnonzero(known)
    if not len(kept):
        return kept, np.empty((0, len(_names(design))))
    factors = {key: values.take(value, kept) for key, value in factors.items()}
    return found.rows[kept], np.hstack([x.matrix(factors, len(kept)) for x in design.codings])


def used_rows(design: Design, rows: np.ndarray | slice = slice(None)) -> NewRows:
    """Return the rows that were fitted, or some of them."""
    levels = [codes[rows] for codes, _ in design.factors.values()]
    levels += [own.codes[rows] for own in design.groupings]
    X = np.hstack([design.by_label.X[rows], *(own.Z[rows] for own in design.groupings)])
    return NewRows(design.index[rows], X, design.by_label.offset[rows], levels)


def _own_rows(design: Design) -> NewRows:
    fitted, unused = used_rows(design), design.unused
    able = ~values.missing([unused[name] for name in _needed(design)], len(unused))
    for name, (_, known) in design.factors.items():
        able &= frame.places(unused[name], known) >= 0
    if not able.any():
        return fitted
    try:
        found = design.formula.among_fitted(unused.index[able].to_numpy())
    except Unpredictable:
        return fitted
    rows, X = _regressors(design, found, strict=False)
    unused, both = unused.loc[rows], np.r_[design.used, rows]
    order = np.argsort(both)
    others = [frame.places(unused[name], known) for name, (_, known) in design.factors.items()]
    others += [own.levels.places(unused) for own in design.groupings]
    return NewRows(
        design.labels[both[order]],
        np.vstack([fitted.X, X])[order],
        np.r_[fitted.offset, design.numbers(unused, "offset")][order],
        [np.r_[codes, more][order] for codes, more in zip(fitted.levels, others, strict=True)],
    )


def _require_groupings(design: Design, table: Table) -> None:
    for name in (x for own in design.groupings for x in own.levels.columns):
        if name not in [*table.names, *table.index.names]:
            raise ValueError(
                f"new_data lacks the column {name!r}, by which the effects vary. Give each row its "
                "level. A label that was not fitted stands for a new level, with its extra spread."
            )


def _other_rows(design: Design, table: Table) -> NewRows:
    formula, regressors = design.formula, design.columns_in(keys_in(design.syntax.predictors))
    unit = [design.unit] * (design.unit is not None and formula.needs_unit())
    _require_groupings(design, table)
    for name in [*regressors, *_needed(design)]:
        table.require(name, "The model")
    for name in unit:
        table.require(name, "The model's lag stays within a unit, and so it")
    columns = table.take(dict.fromkeys([*regressors, *_needed(design), *unit]))
    factors = columns[list(dict.fromkeys([*unit, *design.factors]))].apply(labels.one_spelling)
    new = formula.read(columns, regressors, Panel(table.index, factors, design.panel))
    if not len(rows := formula.with_lags(new)):
        raise ValueError(
            "No row of new_data has the other rows that the formula's lags need. Include "
            "those too; rows without them are predicted as NaN."
        )
    own = columns.iloc[rows]
    for name in dict.fromkeys([*formula.own_columns(), *_needed(design)]):
        if (gap := frame.missing(own[name])).any():
            raise refuse_missing(f"Column {name!r}", table.rows(rows[gap]), _MEND_OR_REMOVE)
    found = formula.among_new(new, rows)
    if found.undefined:
        what = f"The {arrays.listing(found.undefined, 'term')}"
        raise refuse_missing(what, table.rows(np.setdiff1d(rows, found.rows)), _MEND_OR_REMOVE)
    X, offset = np.full((len(columns), len(_names(design))), np.nan), np.zeros(len(columns))
    X[rows], offset[rows] = (
        _regressors(design, found, strict=True)[1],
        design.numbers(own, "offset"),
    )
    matrix = pd.DataFrame(X[rows], columns=_names(design))
    design.require_finite(matrix, table.index[rows], _MEND_OR_REMOVE)
    levels = [np.zeros(len(columns), int) for _ in design.factors]
    for codes, (name, (_, known)) in zip(levels, design.factors.items(), strict=True):
        codes[rows] = frame.require_levels(f"Column {name!r}", own[name], known)
    levels += [grouping.levels.places(columns) for grouping in design.groupings]
    return NewRows(table.index, X, offset, levels)


def new_rows(design: Design, data: Frame | None) -> NewRows:
    """Return the rows of ``data``, or else those that were fitted, had weight 0 or no trials."""
    with design.evaluating():
        return _own_rows(design) if data is None else _other_rows(design, Table(data))
