"""Turn rows to predict into the regressors that were fitted."""

from collections.abc import Hashable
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
from pymc_rbetel.regression.frame import Frame, Table

_MEND_OR_REMOVE = "Mend or remove those rows."


class NewRows(NamedTuple):
    """Rows to predict. X is NaN in those whose lags the frame does not hold."""

    labels: pd.Index
    X: np.ndarray
    offset: np.ndarray
    levels: list[np.ndarray]  # of each absorbed factor


def _needed(design: Design) -> list[Hashable]:
    """Return the options' columns that a prediction needs."""
    return [*design.factors, *[design.options.offset] * (design.options.offset is not None)]


def _regressors(design: Design, found: Evaluated, strict: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows whose levels are known, and their X. If ``strict``, all must be."""
    factors, known = dict(found.factors), np.ones(len(found.rows), bool)
    for key, value in found.factors.items():
        if (levels := design.coding.levels(key)) is None:
            continue
        factor, column = design.syntax.factors[key], pd.Series(values.unwrapped(value))
        name = factor.column or next(iter(factor.levels), None)
        what = f"The term {factor.label!r}" if name is None else f"Column {name!r}"
        at = frame.require_levels(what, column, levels) if strict else frame.places(column, levels)
        known &= at >= 0
        factors[key] = values.wrapped(pd.Series(pd.Categorical.from_codes(at, levels)), value)
    kept = np.flatnonzero(known)
    if not len(kept):
        return kept, design.rows.X[:0]
    factors = {key: values.take(value, kept) for key, value in factors.items()}
    return found.rows[kept], design.coding.matrix(factors, len(kept))


def _own_rows(design: Design) -> NewRows:
    levels = [codes for codes, _ in design.factors.values()]
    fitted = NewRows(design.index, design.by_label.X, design.by_label.offset, levels)
    unused = design.unused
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
    return NewRows(
        design.labels[both[order]],
        np.vstack([fitted.X, X])[order],
        np.r_[fitted.offset, design.numbers(unused, "offset")][order],
        [
            np.r_[codes, frame.places(unused[name], known)][order]
            for name, (codes, known) in design.factors.items()
        ],
    )


def _other_rows(design: Design, table: Table) -> NewRows:
    formula, regressors = design.formula, design.columns_in(keys_in(design.syntax.regressors))
    unit = [design.unit] * (design.unit is not None and formula.needs_unit())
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
    X, offset = np.full((len(columns), len(design.terms)), np.nan), np.zeros(len(columns))
    X[rows], offset[rows] = (
        _regressors(design, found, strict=True)[1],
        design.numbers(own, "offset"),
    )
    matrix = pd.DataFrame(X[rows], columns=design.terms)
    design.require_finite(matrix, table.index[rows], _MEND_OR_REMOVE)
    levels = [np.zeros(len(columns), int) for _ in design.factors]
    for codes, (name, (_, known)) in zip(levels, design.factors.items(), strict=True):
        codes[rows] = frame.require_levels(f"Column {name!r}", own[name], known)
    return NewRows(table.index, X, offset, levels)


def new_rows(design: Design, data: Frame | None) -> NewRows:
    """Return the rows of ``data``, or else those that were fitted, had weight 0 or no trials."""
    with design.evaluating():
        return _own_rows(design) if data is None else _other_rows(design, Table(data))
