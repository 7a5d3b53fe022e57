"""Turn a formula and a frame into checked arrays, and new rows into the same regressors."""

import re
import warnings
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_rbetel.inputs import arrays, labels, rank
from pymc_rbetel.moments.glm import check_response
from pymc_rbetel.regression import formula, frame
from pymc_rbetel.regression.frame import Frame, Table
from pymc_rbetel.regression.options import Options, read_options

INTERCEPT = "Intercept"
_USES_NEIGHBOURS = re.compile(r"\b(lag|shift|diff|rolling|pct_change)\(")


class Rows(NamedTuple):
    """The numbers of a model. Without instruments Z is X."""

    y: np.ndarray
    X: np.ndarray
    Z: np.ndarray
    weights: np.ndarray
    offset: np.ndarray

    def where(self, chosen: np.ndarray) -> "Rows":
        """Return some of the rows."""
        return Rows(*(part[chosen] for part in self))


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
    """A formula, evaluated on the rows that are used."""

    def __init__(
        self, text: str, data: Frame, options: Options, dropna: bool, scope: Mapping[str, Any]
    ) -> None:
        table, parts = Table(data), formula.split(text)
        self.options = options = read_options(options, parts.instruments is not None)
        for role, name in options.columns():
            table.require(name, role)
        taken = {name for _, name in options.columns()}
        taken |= {use.name for use in formula.uses(parts.response)}
        free = [name for name in table.names if name not in taken]
        self.parts = parts = formula.split(formula.expand_dot(text, free))
        self._texts = [f"0 + {parts.response}", parts.regressors, *filter(None, parts[2:3])]
        found = [formula.resolve(formula.uses(part), table, scope) for part in self._texts]
        self._uses = [use for own, _ in found for use in own]
        self._regressors = list(dict.fromkeys(use.name for use in found[1][0]))
        self._context = {name: value for _, own in found for name, value in own.items()}

        names = [*(use.name for use in self._uses), *(name for _, name in options.columns())]
        columns = table.take(dict.fromkeys(names))
        self._check_kinds(columns, [use.name for use in found[0][0] if use.bare])
        columns, (y, X, *Z) = self._complete(table, columns, dropna)
        self.index, self.dropped = table.index[columns.index], len(table.index) - len(columns)
        self._kinds = {name: frame.kind_of(columns[name]) for name in self._regressors}
        self._seen = self._plain(columns[self._regressors])
        if y.shape[1] != 1:
            raise ValueError(
                f"The response {parts.response!r} makes {y.shape[1]} columns. Name one column of "
                "numbers or booleans."
            )
        Z = Z[0] if Z else X
        if options.absorb:
            X, Z = (part.drop(columns=INTERCEPT, errors="ignore") for part in (X, Z))
        self.terms, self.instruments = list(X.columns), list(Z.columns)
        weights, offset = (self._numbers(columns, role) for role in ("weights", "offset"))
        self.rows = Rows(y.to_numpy()[:, 0], X.to_numpy(), Z.to_numpy(), weights, offset)
        self.factors = {name: pd.factorize(columns[name]) for name in options.absorb}
        self.groups = None if options.groups is None else pd.factorize(columns[options.groups])[0]
        self.lags = labels.read_lags(options.lags, len(columns), self.groups is not None)
        if self.lags:
            labels.require_time_order(self.index, f"lags={self.lags}")
        self._check_rows(table, columns.index)

    def _check_kinds(self, columns: pd.DataFrame, response: list[str]) -> None:
        for name in dict.fromkeys(use.name for use in self._uses if use.bare):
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

    def _plain(self, columns: pd.DataFrame) -> pd.DataFrame:
        named = {use.name for use in self._uses}
        whole = {use.name for use in self._uses if use.labels}
        own = {name: frame.plain(x, name in whole) for name, x in columns.items() if name in named}
        return pd.DataFrame(own, index=columns.index)

    def _matrices(self, columns: pd.DataFrame) -> tuple[list[pd.DataFrame], np.ndarray]:
        """Return y, X and any Z, and the rows in which one of them has no value."""
        plain = self._plain(columns)
        matrices, specs = zip(
            *(formula.evaluate(text, plain, self._context) for text in self._texts), strict=True
        )
        self._spec = specs[1]
        return list(matrices), ~np.isfinite(np.hstack(matrices)).all(axis=1)

    def _complete(
        self, table: Table, columns: pd.DataFrame, dropna: bool
    ) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
        """Return the rows that have every value, and their matrices."""
        remedy = "Mend those rows, or pass dropna=True to leave them out."
        gaps = {name: frame.missing(column) for name, column in columns.items()}
        causes = [name for name, gap in gaps.items() if gap.any()]
        if causes and not dropna:
            rows = table.rows(np.flatnonzero(gaps[causes[0]]))
            more = f"So is the {arrays.listing(causes[1:], 'column')}. " * (len(causes) > 1)
            raise _refuse_missing(f"Column {causes[0]!r}", rows, more + remedy)
        bad = np.any([np.zeros(len(columns), bool), *gaps.values()], axis=0)
        # A lag must see the rows as they stand, gaps included.
        in_order = bool(_USES_NEIGHBOURS.search(" ".join(self._texts)))
        if not (in_order or bad.all()):
            columns, bad = columns[~bad], bad[~bad]
        matrices, undefined = ([], bad) if bad.all() else self._matrices(columns)
        if (undefined & ~bad).any():
            plain = self._plain(columns)
            terms = [
                x for t in self._texts for x in formula.undefined_terms(t, plain, self._context)
            ]
            causes += dict.fromkeys(terms)
            if not dropna:
                what = f"The {arrays.listing(causes, 'term')}"
                raise _refuse_missing(what, table.rows(columns.index[undefined]), remedy)
        if (bad := bad | undefined).all():
            raise _refuse_missing(f"The {arrays.listing(causes, 'term')}", "every row", "Mend it.")
        if bad.any():
            columns = columns[~bad]
            matrices = [x[~bad] for x in matrices] if in_order else self._matrices(columns)[0]
        if dropped := len(table.index) - len(columns):
            warnings.warn(
                f"dropna=True drops {dropped} of {len(table.index)} rows, for missing or infinite "
                f"values in {', '.join(map(repr, causes))}.",
                stacklevel=4,
            )
        return columns, matrices

    def _numbers(self, columns: pd.DataFrame, role: str) -> np.ndarray:
        if (name := getattr(self.options, role)) is None:
            return np.full(len(columns), float(role == "weights"))
        return frame.numbers(columns[name], role)

    def _check_rows(self, table: Table, positions: pd.Index) -> None:
        rows, options, response = self.rows, self.options, repr(self.parts.response)
        if not self.terms:
            raise ValueError("The formula leaves no coefficient to estimate. Add a regressor.")
        if (rows.weights < 0).any() or not rows.weights.any():
            where = table.rows(positions[rows.weights < 0]) if rows.weights.any() else "no row"
            raise ValueError(
                f"The weights {options.weights!r} are negative in {where}. Sampling weights must "
                "be 0 or more, and not all 0."
            )
        if options.link != "identity":
            check_response(rows.y, options.link, f"The response {response}")
        used = rows.where(rows.weights > 0)
        if not np.ptp(used.y):
            raise ValueError(f"The response {response} is one value in every row. Check the data.")
        if self.groups is not None and not np.ptp(self.groups):
            raise ValueError(
                f"Column {options.groups!r} puts all rows in one group, which leaves no variance "
                "to estimate. Pass finer groups."
            )
        require_independent(used.X, self.terms, "terms")
        if self.parts.instruments is None:
            return
        outside = set(formula.terms_of(self.parts.instruments))
        inside = formula.terms_of("0 + " + " + ".join(self.parts.endogenous))
        if both := [str(term) for term in inside if term in outside]:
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
        require_independent(used.Z, self.instruments, "instruments")

    def new_rows(self, data: Frame) -> tuple[pd.Index, np.ndarray, np.ndarray, list[np.ndarray]]:
        """Return the labels, regressors, offsets and absorbed levels of rows to predict."""
        table, offset = Table(data), self.options.offset
        names = [*self._regressors, *self.factors, *[offset] * (offset is not None)]
        for name in names:
            table.require(name, "The model")
        columns, remedy = table.take(dict.fromkeys(names)), "Mend or remove those rows."
        for name, column in columns.items():
            if (gap := frame.missing(column)).any():
                raise _refuse_missing(f"Column {name!r}", table.rows(np.flatnonzero(gap)), remedy)
        plain = self._plain(columns[self._regressors])
        categories = {use.name for use in self._uses if use.labels}
        for name, kind in self._kinds.items():
            if kind in ("text", "category") or name in categories:
                seen = self._seen[name].drop_duplicates()
                at = _levels(name, plain[name], pd.Index(seen))
                plain[name] = seen.iloc[at].set_axis(plain.index)
            elif kind != "date":
                plain[name] = frame.numbers(columns[name], "a regressor").astype(
                    bool if kind == frame.kind_of(columns[name]) == "boolean" else float
                )
        X = formula.evaluate(self._spec, plain, self._context)[0][self.terms]
        if (gap := ~np.isfinite(X.to_numpy())).any():
            terms = formula.undefined_terms(self.parts.regressors, plain, self._context)
            what = f"The {arrays.listing(terms or X.columns[gap.any(axis=0)], 'term')}"
            raise _refuse_missing(what, table.rows(np.flatnonzero(gap.any(axis=1))), remedy)
        levels = [_levels(name, columns[name], known) for name, (_, known) in self.factors.items()]
        return table.index, X.to_numpy(), self._numbers(columns, "offset"), levels


def _levels(name: Hashable, column: pd.Series, known: pd.Index) -> np.ndarray:
    """Return each row's place among the levels that the model was fitted to."""
    places = pd.Index(known.tolist()).get_indexer(pd.Index(column.tolist()))
    if (places < 0).any():
        new = arrays.listing(column[places < 0].unique().tolist(), "level")
        raise ValueError(
            f"Column {name!r} has the new {new}, which the model was not fitted to. Recode those "
            f"rows to one of the known {arrays.listing(known.tolist(), 'level')}, or remove them."
        )
    return places
