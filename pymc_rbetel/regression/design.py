"""Turn a formula and a frame into checked arrays, and new rows into the same regressors."""

import contextlib
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_rbetel.estimation.demeaning import Effects
from pymc_rbetel.estimation.rows import Rows, summed_by
from pymc_rbetel.exceptions import DataWarning, warn
from pymc_rbetel.inputs import arrays, labels, rank
from pymc_rbetel.kernels.solver.sums import Form
from pymc_rbetel.regression import frame
from pymc_rbetel.regression.formula import matrices, values
from pymc_rbetel.regression.formula.dependence import Failed
from pymc_rbetel.regression.formula.evaluation import Unpredictable
from pymc_rbetel.regression.formula.factors import Evaluated, Factors
from pymc_rbetel.regression.formula.parts import split
from pymc_rbetel.regression.formula.syntax import Syntax, keys_in
from pymc_rbetel.regression.formula.units import Panel
from pymc_rbetel.regression.frame import Frame, Table
from pymc_rbetel.regression.options import Options, read_options

_MEND_OR_DROP = "Mend those rows, or pass dropna=True to leave them out."
_MEND_OR_REMOVE = "Mend or remove those rows."


class NewRows(NamedTuple):
    """Rows to predict. X is NaN in those whose lags the frame does not hold."""

    labels: pd.Index
    X: np.ndarray
    offset: np.ndarray
    levels: list[np.ndarray]  # of each absorbed factor


def _refuse_missing(what: str, rows: str, remedy: str) -> ValueError:
    return ValueError(f"{what} is missing or infinite in {rows}. {remedy}")


def require_independent(matrix: np.ndarray, names: list[str], role: str) -> None:
    """Refuse collinear terms, and name those that they depend on."""
    if len(matrix) <= len(names):
        raise ValueError(
            f"There are {len(matrix)} rows for {len(names)} {role}, and there must be more. Add "
            "data, or drop terms; a text column makes a term of each of its values."
        )
    if dependent := rank.collinear_columns(matrix):
        j, unit = dependent[0], matrix / (np.linalg.norm(matrix, axis=0) + 1e-300)
        mix = np.abs(np.linalg.lstsq(unit[:, :j], unit[:, j])[0])
        others = [names[k] for k in np.flatnonzero(mix > 1e-6)]
        cause = f"a combination of {arrays.listing(others, 'term')}" if others else "always 0"
        raise ValueError(
            f"The {role} are collinear: {names[j]!r} is {cause}. Drop it from the formula, or "
            "merge its category with another."
        )


class Design:
    """A formula, evaluated on the rows that are used.

    Rows of weight 0 are absent from all of it, except that a lag may take its value from them.

    Attributes
    ----------
    index : Index
        The labels of the rows that are used.
    dropped, weightless : int
        How many rows were left out for missing values, and for a weight of 0.
    unit : str or None
        The column that the formula's lags stay within.
    """

    def __init__(
        self, text: str, data: Frame, options: Options, dropna: bool, scope: Mapping[str, Any]
    ) -> None:
        table, self.parts = Table(data), split(text)
        self.options = options = read_options(options, self.parts.instruments is not None)
        for role, name in options.columns():
            table.require(name, role)
        taken = [name for _, name in options.columns()]
        self._syntax = syntax = Syntax(self.parts, table, scope, taken)
        self._keys = [syntax.response, *keys_in(syntax.regressors + syntax.instruments)]
        columns = table.take(dict.fromkeys([*self._columns_in(self._keys), *taken]))
        units = [x for x in dict.fromkeys([options.groups, *options.absorb]) if x is not None]
        for name in units:
            columns[name] = labels.one_spelling(columns[name], f"Column {name!r}")
        self._panel = Panel(table.index, columns[units])

        weighted = self._numbers(columns, "weights") != 0
        if not weighted.any():
            raise ValueError(
                f"The weights {options.weights!r} are 0 in every row. Sampling weights must be 0 "
                "or more, and not all 0."
            )
        self._check_kinds(columns[weighted])
        with self._evaluating():
            fitted = self._complete(table, columns, weighted, dropna)
            self._used, self._unused = fitted.rows, columns[~weighted]
            self._labels, self.index = table.index, table.index[fitted.rows]
            self.weightless = len(self._unused)
            self.dropped = len(columns) - len(fitted.rows) - self.weightless
            self.unit, columns = self._panel.unit, columns.iloc[fitted.rows]
            weights, offset = (self._numbers(columns, role) for role in ("weights", "offset"))
            if (weights < 0).any():
                raise ValueError(
                    f"The weights {options.weights!r} are negative in "
                    f"{table.rows(fitted.rows[weights < 0])}. Sampling weights must be 0 or more, "
                    "and not all 0."
                )
            self.factors = {name: pd.factorize(columns[name]) for name in options.absorb}
            y, X, Z = self._matrices(fitted, weights)
        self.terms, self.instruments = list(X.columns), list(Z.columns)
        self.rows = Rows(y, X.to_numpy(), Z.to_numpy(), weights, offset)
        self.groups = None if options.groups is None else pd.factorize(columns[options.groups])[0]
        self.lags = labels.read_lags(options.lags, len(columns), self.groups is not None)
        if self.lags:
            labels.require_time_order(self.index, f"lags={self.lags}")
        self._check_rows()

    def _columns_in(self, keys: list[str]) -> list[str]:
        factors = self._syntax.factors
        return list(dict.fromkeys(name for key in keys for name in factors[key].columns.values()))

    @contextlib.contextmanager
    def _evaluating(self) -> Iterator[None]:
        try:
            yield
        except Failed as error:
            raise ValueError(
                f"The formula cannot be evaluated on these data: {self._syntax.label(error)}"
            ) from error

    def _check_kinds(self, columns: pd.DataFrame) -> None:
        factors = [self._syntax.factors[key] for key in self._keys]
        response = self._syntax.operands
        for name in dict.fromkeys([*response, *(x.column for x in factors if x.column)]):
            frame.refuse_numbers_as_text(columns[name])
            kind = frame.kind_of(columns[name])
            if name in response and kind not in ("number", "boolean"):
                raise ValueError(
                    f"The response {name!r} is of the kind {kind}, not numbers or booleans. "
                    f"Convert it, or compare it with a value, as in \"I({name} == 'yes') ~ x\"."
                )
            if kind == "date":
                raise ValueError(
                    f"Column {name!r} holds dates or times. Convert it to a number, such as days "
                    f"since the start, or write C({name}) for categories."
                )

    def _complete(
        self, table: Table, columns: pd.DataFrame, weighted: np.ndarray, dropna: bool
    ) -> Evaluated:
        """Return the rows with weight that have every value, and the factors in them."""
        rows = np.flatnonzero(weighted)
        gaps = {name: rows[frame.missing(column[weighted])] for name, column in columns.items()}
        causes = [name for name, gap in gaps.items() if len(gap)]
        if causes and not dropna:
            more = f"So is the {arrays.listing(causes[1:], 'column')}. " * (len(causes) > 1)
            where = table.rows(gaps[causes[0]])
            raise _refuse_missing(f"Column {causes[0]!r}", where, more + _MEND_OR_DROP)
        usable = weighted.copy()
        for gap in gaps.values():
            usable[gap] = False
        if not usable.any():
            raise _refuse_missing(f"The {arrays.listing(causes, 'term')}", "every row", "Mend it.")
        self._formula = Factors(self._syntax, columns, usable, weighted, self._panel)
        fitted = self._formula.fit()
        causes += fitted.undefined
        what = f"The {arrays.listing(causes, 'term')}"
        if fitted.undefined and not dropna:
            raise _refuse_missing(what, table.rows(np.setdiff1d(rows, fitted.rows)), _MEND_OR_DROP)
        if not len(fitted.rows):
            raise _refuse_missing(what, "every row", "Mend it.")
        if dropped := len(rows) - len(fitted.rows):
            warn(
                f"dropna=True drops {dropped} of {len(table.index)} rows, for missing or infinite "
                f"values in {', '.join(map(repr, causes))}.",
                DataWarning,
            )
        return fitted

    def _matrices(
        self, fitted: Evaluated, weights: np.ndarray
    ) -> tuple[np.ndarray, pd.DataFrame, pd.DataFrame]:
        """Return y, X and Z."""
        syntax, n = self._syntax, len(fitted.rows)
        absorbed = [codes for codes, _ in self.factors.values()]

        def coding(terms: list) -> matrices.Coding:
            spanned = matrices.margins(terms, fitted.factors, absorbed)
            return matrices.Coding(terms, fitted.factors, n, spanned)

        y = matrices.response(syntax.response, fitted.factors, n)
        if y.shape[1] != 1:
            raise ValueError(
                f"The response {self.parts.response!r} makes {y.shape[1]} columns. Name one column "
                "of numbers or booleans."
            )
        self._coding = coding(syntax.regressors)
        X = Z = self._coding.fitted
        if syntax.instruments:
            Z = _without_redundant(coding(syntax.instruments), X.columns, absorbed, weights)
        names = matrices.column_names([*X.columns, *Z.columns], syntax)
        X, Z = X.rename(columns=names), Z.rename(columns=names)
        for part in (X, Z):
            self._require_finite(part, self.index, "Rescale its columns.")
        return y[:, 0], X, Z

    @staticmethod
    def _require_finite(matrix: pd.DataFrame, index: pd.Index, remedy: str) -> None:
        if (gap := ~np.isfinite(matrix.to_numpy())).any():
            what = f"The {arrays.listing(matrix.columns[gap.any(axis=0)], 'term')}"
            raise _refuse_missing(what, arrays.listing(index[gap.any(axis=1)], "row"), remedy)

    def _numbers(self, columns: pd.DataFrame, role: str) -> np.ndarray:
        if (name := getattr(self.options, role)) is None:
            return np.full(len(columns), float(role == "weights"))
        return frame.numbers(columns[name], role)

    @property
    def form(self) -> Form:
        """The groups or lags."""
        return summed_by(self.groups, self.lags)

    def _check_rows(self) -> None:
        rows, options, response = self.rows, self.options, repr(self.parts.response)
        if not self.terms:
            raise ValueError("The formula leaves no coefficient to estimate. Add a regressor.")
        options.family.check_response(rows.y, f"The response {response}", self.index)
        if not np.ptp(rows.y):
            raise ValueError(f"The response {response} is one value in every row. Check the data.")
        if self.groups is not None and not np.ptp(self.groups):
            raise ValueError(
                f"Column {options.groups!r} puts all rows in one group, which leaves no variance "
                "to estimate. Pass finer groups."
            )
        require_independent(rows.X, self.terms, "terms")
        if self.parts.instruments is None:
            return
        syntax = self._syntax
        if both := [syntax.label(x) for x in syntax.endogenous if x in syntax.instruments]:
            raise ValueError(
                f"The {arrays.listing(both, 'term')} is both endogenous and exogenous. Keep it on "
                "the left of the bracket's ~ only."
            )
        if len(self.instruments) < len(self.terms):
            endogenous = [term for term in self.terms if term not in self.instruments]
            excluded = len(set(self.instruments) - set(self.terms))
            raise ValueError(
                f"There are too few instruments: {excluded} for the endogenous "
                f"{arrays.listing(endogenous, 'term')}. Give each at least one, which is not also "
                "a regressor."
            )
        require_independent(rows.Z, self.instruments, "instruments")

    def new_rows(self, data: Frame | None) -> NewRows:
        """Return the rows of ``data``, or else those that were fitted and those of weight 0."""
        with self._evaluating():
            return self._own_rows() if data is None else self._other_rows(Table(data))

    def _needed(self) -> list[Hashable]:
        """Return the options' columns that a prediction needs."""
        return [*self.factors, *[self.options.offset] * (self.options.offset is not None)]

    def _regressors(self, found: Evaluated, strict: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows whose levels are known, and their X. If ``strict``, all must be."""
        factors, known = dict(found.factors), np.ones(len(found.rows), bool)
        for key, value in found.factors.items():
            if (levels := self._coding.levels(key)) is None:
                continue
            factor, column = self._syntax.factors[key], pd.Series(values.unwrapped(value))
            name = factor.column or next(iter(factor.levels), None)
            what = f"The term {factor.label!r}" if name is None else f"Column {name!r}"
            at = (
                frame.require_levels(what, column, levels)
                if strict
                else frame.places(column, levels)
            )
            known &= at >= 0
            factors[key] = values.wrapped(pd.Series(pd.Categorical.from_codes(at, levels)), value)
        kept = np.flatnonzero(known)
        if not len(kept):
            return kept, self.rows.X[:0]
        factors = {key: values.take(value, kept) for key, value in factors.items()}
        return found.rows[kept], self._coding.matrix(factors, len(kept))

    def _own_rows(self) -> NewRows:
        levels = [codes for codes, _ in self.factors.values()]
        fitted, unused = NewRows(self.index, self.rows.X, self.rows.offset, levels), self._unused
        able = ~values.missing([unused[name] for name in self._needed()], len(unused))
        for name, (_, known) in self.factors.items():
            able &= frame.places(unused[name], known) >= 0
        if not able.any():
            return fitted
        try:
            found = self._formula.among_fitted(unused.index[able].to_numpy())
        except Unpredictable:
            return fitted
        rows, X = self._regressors(found, strict=False)
        unused, both = unused.loc[rows], np.r_[self._used, rows]
        order = np.argsort(both)
        return NewRows(
            self._labels[both[order]],
            np.vstack([fitted.X, X])[order],
            np.r_[fitted.offset, self._numbers(unused, "offset")][order],
            [
                np.r_[codes, frame.places(unused[name], known)][order]
                for name, (codes, known) in self.factors.items()
            ],
        )

    def _other_rows(self, table: Table) -> NewRows:
        formula, regressors = self._formula, self._columns_in(keys_in(self._syntax.regressors))
        unit = [self.unit] * (self.unit is not None and formula.needs_unit())
        for name in [*regressors, *self._needed()]:
            table.require(name, "The model")
        for name in unit:
            table.require(name, "The model's lag stays within a unit, and so it")
        columns = table.take(dict.fromkeys([*regressors, *self._needed(), *unit]))
        factors = columns[list(dict.fromkeys([*unit, *self.factors]))].apply(labels.one_spelling)
        new = formula.read(columns, regressors, Panel(table.index, factors, self._panel))
        if not len(rows := formula.with_lags(new)):
            raise ValueError(
                "No row of new_data has the other rows that the formula's lags need. Include "
                "those too; rows without them are predicted as NaN."
            )
        own = columns.iloc[rows]
        for name in dict.fromkeys([*formula.own_columns(), *self._needed()]):
            if (gap := frame.missing(own[name])).any():
                raise _refuse_missing(f"Column {name!r}", table.rows(rows[gap]), _MEND_OR_REMOVE)
        found = formula.among_new(new, rows)
        if found.undefined:
            what = f"The {arrays.listing(found.undefined, 'term')}"
            raise _refuse_missing(what, table.rows(np.setdiff1d(rows, found.rows)), _MEND_OR_REMOVE)
        X, offset = np.full((len(columns), len(self.terms)), np.nan), np.zeros(len(columns))
        X[rows], offset[rows] = (
            self._regressors(found, strict=True)[1],
            self._numbers(own, "offset"),
        )
        matrix = pd.DataFrame(X[rows], columns=self.terms)
        self._require_finite(matrix, table.index[rows], _MEND_OR_REMOVE)
        levels = [np.zeros(len(columns), int) for _ in self.factors]
        for codes, (name, (_, known)) in zip(levels, self.factors.items(), strict=True):
            codes[rows] = frame.require_levels(f"Column {name!r}", own[name], known)
        return NewRows(table.index, X, offset, levels)


def _without_redundant(
    coding: matrices.Coding, regressors: pd.Index, absorbed: list[np.ndarray], weights: np.ndarray
) -> pd.DataFrame:
    """Return the instruments, less the dummies that the others and the absorbed effects span.

    Only their span counts, and the user wrote a term, not its columns. A term that would lose
    every column keeps them all, and is refused later.
    """
    Z = coding.fitted
    spare = [own for own in coding.dummies if len(own) > 1 and not regressors.isin(own).any()]
    if not spare:
        return Z
    last = [name for own in spare for name in own]
    ordered = Z[[*Z.columns.drop(last), *last]]
    matrix = ordered.to_numpy()
    if absorbed:
        matrix = Effects(matrix, absorbed, weights).residuals
    lost = set(ordered.columns[rank.collinear_columns(matrix)])
    return Z.drop(columns=[x for own in spare if not lost >= set(own) for x in own if x in lost])
