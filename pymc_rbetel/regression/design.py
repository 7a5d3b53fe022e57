"""Turn a formula and a frame into checked arrays."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_rbetel.estimation.rows import Rows, summed_by
from pymc_rbetel.exceptions import DataWarning, UsageWarning, warn
from pymc_rbetel.inputs import arrays, labels, memory
from pymc_rbetel.kernels.solver.sums import Form
from pymc_rbetel.regression import frame, trials
from pymc_rbetel.regression.dummies import Dummies, find_dummies
from pymc_rbetel.regression.formula import matrices
from pymc_rbetel.regression.formula.dependence import Failed
from pymc_rbetel.regression.formula.factors import Evaluated, Factors
from pymc_rbetel.regression.formula.parts import split
from pymc_rbetel.regression.formula.syntax import Syntax, Varying, keys_in
from pymc_rbetel.regression.formula.units import Panel
from pymc_rbetel.regression.frame import Frame, Table
from pymc_rbetel.regression.independence import require_independent, without_redundant
from pymc_rbetel.regression.levels.groupings import CONSTANT, Grouping, check_levels, grouping
from pymc_rbetel.regression.options import Options, read_options

_MEND_OR_DROP = "Mend those rows, or pass dropna=True to leave them out."
_FEWER_COLUMNS = (
    "A text or categorical column makes one for each of its values. Pass a factor with many as "
    "absorb='g', or pool its levels by writing (1 | g) in the formula"
)


def refuse_missing(what: str, rows: str, remedy: str) -> ValueError:
    """Return the error for missing values."""
    return ValueError(f"{what} is missing or infinite in {rows}. {remedy}")


class Design:
    """A formula, evaluated on the rows that are used.

    Rows of weight 0, or with no trials, are absent from all of it, except that a lag may take its
    value from them.

    Attributes
    ----------
    index : Index
        The labels of the rows that are used.
    by_label : Rows
        Their numbers. With trials, y is the share of successes, and the weights include the totals.
    rows : Rows
        The same as the conditions take them: independent trials are split by their outcome.
    totals, counts : ndarray or None
        The trials in each of ``by_label``, and in each of ``rows`` if those are split.
    sources : ndarray
        If the rows are split, the place of each in ``by_label``.
    dropped, weightless, untried : int
        How many rows were left out for missing values, for a weight of 0, and for 0 trials.
    unit : str or None
        The column that the formula's lags stay within.
    groupings : list of Grouping
        The factors on the right of the formula's bars, for the rows of ``by_label``.
    dummies : Dummies or None
        A factor among the regressors whose conditions go by level, for the same rows.
    """

    # For the pickles of earlier releases.
    groupings: Sequence[Grouping] = ()
    dummies: Dummies | None = None
    _varying: Sequence[matrices.Coding] = ()

    def __init__(
        self, text: str, data: Frame, options: Options, dropna: bool, scope: Mapping[str, Any]
    ) -> None:
        table, self.parts = Table(data), split(text)
        instrumented, bars = self.parts.instruments is not None, bool(self.parts.bars)
        self.options = options = read_options(options, instrumented, bars)
        for role, name in options.columns():
            table.require(name, role)
        taken = [name for _, name in options.columns()]
        self.syntax = syntax = Syntax(self.parts, table, scope, taken)
        self._keys = [syntax.response, *keys_in(syntax.predictors + syntax.instruments)]
        named = [options.groups, *options.absorb, *(x for y in syntax.varying for x in y.columns)]
        units = [x for x in dict.fromkeys(named) if x is not None]
        columns = table.take(dict.fromkeys([*self.columns_in(self._keys), *taken, *units]))
        for name in units:
            columns[name] = labels.one_spelling(columns[name], f"Column {name!r}")
        self.panel = Panel(table.index, columns[units])

        weighted = self._present(table, columns)
        self._check_kinds(columns[weighted])
        with self.evaluating():
            fitted = self._complete(table, columns, weighted, dropna)
            self.used, self.unused = fitted.rows, columns[~weighted]
            self.labels, self.index = table.index, table.index[fitted.rows]
            self.dropped = len(columns) - len(fitted.rows) - len(self.unused)
            self.unit, columns = self.panel.unit, columns.iloc[fitted.rows]
            weights, offset = (self.numbers(columns, role) for role in ("weights", "offset"))
            if (weights < 0).any():
                raise ValueError(
                    f"The weights {options.weights!r} are negative in "
                    f"{table.rows(fitted.rows[weights < 0])}. Sampling weights must be 0 or more, "
                    "and not all 0."
                )
            self.factors = {name: pd.factorize(columns[name]) for name in options.absorb}
            y, X, Z = self._matrices(fitted, weights)
            self._group(fitted, columns)
        self.terms, self.instruments = list(X.columns), list(Z.columns)
        self.rows = self.by_label = Rows(y, X.to_numpy(), Z.to_numpy(), weights, offset)
        self.group_labels = None if options.groups is None else columns[options.groups]
        self.groups = None if options.groups is None else pd.factorize(self.group_labels)[0]
        self.lags = labels.read_lags(options.lags, len(columns), self.groups is not None)
        if self.lags:
            labels.require_time_order(self.index, f"lags={self.lags}")
        self.totals: np.ndarray | None = None
        self.counts: np.ndarray | None = None
        if options.trials is not None:
            self._count_trials(self.numbers(columns, "trials"))
        self._check_rows()
        for doubt in dict.fromkeys(syntax.doubts):
            warn(doubt, UsageWarning)

    def columns_in(self, keys: list[str]) -> list[str]:
        """Return the frame's columns that some factors read."""
        factors = self.syntax.factors
        return list(dict.fromkeys(name for key in keys for name in factors[key].columns.values()))

    @contextlib.contextmanager
    def evaluating(self) -> Iterator[None]:
        """Report a failure of the formula's code in the user's own words."""
        try:
            yield
        except Failed as error:
            raise ValueError(
                f"The formula cannot be evaluated on these data: {self.syntax.label(error)}"
            ) from error

    def _present(self, table: Table, columns: pd.DataFrame) -> np.ndarray:
        """Tell which rows have weight and trials, and count the others."""
        options, weighted = self.options, self.numbers(columns, "weights") != 0
        if not weighted.any():
            raise ValueError(
                f"The weights {options.weights!r} are 0 in every row. Sampling weights must be 0 "
                "or more, and not all 0."
            )
        untried = weighted & (self.numbers(columns, "trials") == 0)
        self.weightless, self.untried = int(np.sum(~weighted)), int(untried.sum())
        if not (present := weighted & ~untried).any():
            raise ValueError(
                f"The trials {options.trials!r} are 0 in every row that is used. Name the column "
                "of totals."
            )
        name = self.syntax.factors[self.syntax.response].column
        if self.untried and name and frame.kind_of(columns[name]) in ("number", "boolean"):
            successes = columns[name][untried].to_numpy(float, na_value=np.nan)
            trials.require_within(successes, 0, table.index[untried], name, options.trials)
        return present

    def _count_trials(self, totals: np.ndarray) -> None:
        successes, self.totals = trials.read(
            self.rows.y, totals, self.index, self.parts.response, self.options.trials
        )
        if self.groups is None and not self.lags:
            self.rows, self.counts, self.sources = trials.split(
                self.by_label, successes, self.totals
            )
        self.by_label = trials.as_shares(self.by_label, successes, self.totals)
        if self.counts is None:
            self.rows = self.by_label

    def _check_kinds(self, columns: pd.DataFrame) -> None:
        factors = [self.syntax.factors[key] for key in self._keys]
        response = self.syntax.operands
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
            raise refuse_missing(f"Column {causes[0]!r}", where, more + _MEND_OR_DROP)
        usable = weighted.copy()
        for gap in gaps.values():
            usable[gap] = False
        if not usable.any():
            raise refuse_missing(f"The {arrays.listing(causes, 'term')}", "every row", "Mend it.")
        self.formula = Factors(self.syntax, columns, usable, weighted, self.panel)
        fitted = self.formula.fit()
        causes += fitted.undefined
        what = f"The {arrays.listing(causes, 'term')}"
        if fitted.undefined and not dropna:
            raise refuse_missing(what, table.rows(np.setdiff1d(rows, fitted.rows)), _MEND_OR_DROP)
        if not len(fitted.rows):
            raise refuse_missing(what, "every row", "Mend it.")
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
        syntax, n = self.syntax, len(fitted.rows)
        absorbed = [codes for codes, _ in self.factors.values()]

        def coding(terms: list) -> matrices.Coding:
            memory.require_room(n, matrices.least_columns(terms, fitted.factors), _FEWER_COLUMNS)
            spanned = matrices.margins(terms, fitted.factors, absorbed)
            return matrices.Coding(terms, fitted.factors, n, spanned)

        y = matrices.response(syntax.response, fitted.factors, n)
        if y.shape[1] != 1:
            raise ValueError(
                f"The response {self.parts.response!r} makes {y.shape[1]} columns. Name one column "
                "of numbers or booleans."
            )
        self.coding = coding(syntax.regressors)
        X = Z = self.coding.fitted
        if not (syntax.instruments or syntax.varying):
            self.dummies = find_dummies(self.coding, fitted.factors, self.options)
        if syntax.instruments:
            Z = without_redundant(coding(syntax.instruments), X.columns, absorbed, weights)
        names = matrices.column_names([*X.columns, *Z.columns], syntax)
        X, Z = X.rename(columns=names), Z.rename(columns=names)
        for part in (X, Z):
            self.require_finite(part, self.index, "Rescale its columns.")
        return y[:, 0], X, Z

    def _group(self, fitted: Evaluated, columns: pd.DataFrame) -> None:
        """Code the left of each bar, and gather the bars by their factors."""
        by_factor: dict[frozenset[str], list[Varying]] = {}
        for own in self.syntax.varying:
            by_factor.setdefault(frozenset(own.columns), []).append(own)
        self.groupings, self._varying = [], []
        for bars in by_factor.values():
            parts = []
            for own in bars:
                coding = matrices.Coding(own.terms, fitted.factors, len(columns))
                names = matrices.column_names(coding.fitted.columns, self.syntax)
                matrix = coding.fitted.rename(columns=names | {"Intercept": CONSTANT})
                self.require_finite(matrix, self.index, "Rescale its columns.")
                self._varying.append(coding)
                parts.append((matrix, own.correlated))
            self.groupings.append(grouping(columns[list(bars[0].columns)], parts))

    @property
    def codings(self) -> list[matrices.Coding]:
        """What makes the regressors, and then the columns of each of the ``groupings``."""
        return [self.coding, *self._varying]

    @staticmethod
    def require_finite(matrix: pd.DataFrame, index: pd.Index, remedy: str) -> None:
        """Refuse terms that overflow, and name their rows."""
        if (gap := ~np.isfinite(matrix.to_numpy())).any():
            what = f"The {arrays.listing(matrix.columns[gap.any(axis=0)], 'term')}"
            raise refuse_missing(what, arrays.listing(index[gap.any(axis=1)], "row"), remedy)

    def numbers(self, columns: pd.DataFrame, role: str) -> np.ndarray:
        """Return the weights, the trials or the offset, or their defaults."""
        if (name := getattr(self.options, role)) is None:
            return np.full(len(columns), float(role != "offset"))
        return frame.numbers(columns[name], role)

    @property
    def row_labels(self) -> pd.Index:
        """The label of each of ``rows``. A row that is split gives its own to both parts."""
        return self.index if self.counts is None else self.index[self.sources]

    @property
    def form(self) -> Form:
        """The groups, lags or counts of ``rows``."""
        return summed_by(self.groups, self.lags, self.counts)

    def _check_rows(self) -> None:
        rows, options, response = self.rows, self.options, repr(self.parts.response)
        if not self.terms:
            raise ValueError("The formula leaves no coefficient to estimate. Add a regressor.")
        if options.trials is None:
            trials.refuse_counts(rows.y, options.family, self.index, self.parts.response)
            options.family.check_response(rows.y, f"The response {response}", self.index)
        if not np.ptp(rows.y):
            raise ValueError(f"The response {response} is one value in every row. Check the data.")
        if self.groups is not None and not np.ptp(self.groups):
            raise ValueError(
                f"Column {options.groups!r} puts all rows in one group, which leaves no variance "
                "to estimate. Pass finer groups."
            )
        require_independent(rows.X, self.terms, "terms", self.counts)
        check_levels(self.groupings, options.family, self.by_label, self.totals)
        if self.parts.instruments is None:
            return
        syntax = self.syntax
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
