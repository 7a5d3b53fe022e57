"""Code the values of factors as the columns of a matrix, and name those."""

import itertools
import math
import warnings
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from pymc_rbetel.inputs import labels
from pymc_rbetel.regression import frame
from pymc_rbetel.regression.formula import values
from pymc_rbetel.regression.formula.dependence import Failed
from pymc_rbetel.regression.formula.syntax import KEY, Syntax, keys_in
from pymc_rbetel.regression.formula.values import Value

CONSTANT = Term([Factor("1", eval_method="literal")])


def tidy(value: Value) -> Value:
    """Return a factor's value in a type that formulaic reads, without unused levels."""
    inner = values.unwrapped(value)
    if isinstance(inner, dict) or np.ndim(inner) != 1:
        return values.wrapped(np.array(inner) if isinstance(inner, list) else inner, value)
    column = labels.one_spelling(pd.Series(inner))
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()
    elif frame.kind_of(column) == "text":
        column = column.astype(object)
    return values.wrapped(column, value)


def is_categorical(value: Value) -> bool:
    """Tell whether a `tidy` value makes a column of each level."""
    if hasattr(value, "__formulaic_metadata__"):
        return value.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL
    return isinstance(value, pd.Series) and value.dtype in ("object", "category")


def margins(
    terms: Sequence[Term], factors: Mapping[str, Value], absorbed: Collection[np.ndarray]
) -> list[Term]:
    """Return the constant and the parts of interactions that the ``absorbed`` factors span.

    formulaic writes the main effects into ``C(k):C(t)`` unless it is told that they are there.
    """
    found = [CONSTANT] if absorbed else []
    for term in terms if absorbed else ():
        if not all(x.expr in factors and is_categorical(factors[x.expr]) for x in term.factors):
            continue
        for size in range(1, len(term.factors)):
            for part in itertools.combinations(term.factors, size):
                own = [factors[x.expr] for x in part]
                if any(values.codes([x, *own], len(x)).max() == x.max() for x in absorbed):
                    found.append(Term(part))
    return list(dict.fromkeys(found))


def least_columns(terms: Sequence[Term], factors: Mapping[str, Value]) -> int:
    """Count the columns that some terms will make at least, without making them."""

    def width(value: Value) -> int:
        columns = values.columns_of(value)
        if not is_categorical(value):
            return len(columns)
        return max(next(iter(columns.values())).nunique() - 1, 1)

    widths = {key: width(factors[key]) for key in keys_in(terms)}
    return sum(math.prod(widths[key] for key in keys_in([term])) for term in terms)


class Coding:
    """How some terms become columns, as learned from the fitted rows.

    The ``spanned`` terms are there already, so they get no columns.

    Attributes
    ----------
    fitted : DataFrame
        The fitted rows' matrix, with the factors' keys in the names of its columns.
    dummies : list of list of str
        The names of the columns of each term that has a categorical factor.
    main_effects : dict
        Those of each such factor that is a term by itself, by its key.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        factors: Mapping[str, Value],
        n: int,
        spanned: Sequence[Term] = (),
    ) -> None:
        own = [term for term in terms if term not in spanned]
        spec = ModelSpec(Formula([*spanned, *own], _ordering="none"), na_action="ignore")
        matrix, self._spec = _encoded(spec, factors, n)
        columns = {x.term: x.columns for x in self._spec.structure if x.term not in spanned}
        self.fitted = matrix[[name for names in columns.values() for name in names]]
        self.dummies = [
            names
            for term, names in columns.items()
            if any(is_categorical(factors[key]) for key in keys_in([term]))
        ]
        alone = {x.factors[0].expr: own for x, own in columns.items() if len(x.factors) == 1}
        self.main_effects = {key: own for key, own in alone.items() if own in self.dummies}

    @property
    def by_term(self) -> dict[Term, list[str]]:
        """The names of each term's columns in ``fitted``."""
        own = set(self.fitted.columns)
        return {x.term: list(x.columns) for x in self._spec.structure if own & set(x.columns)}

    def levels(self, key: str) -> pd.Index | None:
        """Return the levels of a categorical factor."""
        known = self._spec.encoder_state.get(key, (None, {}))[1].get("categories")
        return None if known is None else pd.Index(known, tupleize_cols=False)

    def matrix(
        self, factors: Mapping[str, Value], n: int, terms: Sequence[Term] | None = None
    ) -> np.ndarray:
        """Return the same columns for ``n`` other rows, or only those of some ``terms``."""
        if terms is not None:
            return _encoded(self._spec.subset(terms, ordering="none"), factors, n)[0].to_numpy()
        return _encoded(self._spec, factors, n)[0][self.fitted.columns].to_numpy()


def response(key: str, factors: Mapping[str, Value], n: int) -> np.ndarray:
    """Return the columns that the response makes. Booleans make one, also after a lag."""
    value = factors[key]
    if isinstance(value, pd.Series) and frame.kind_of(value) in ("number", "boolean"):
        value = value.astype(float)
    term = Term([Factor(key, eval_method="lookup")])
    return Coding([term], {key: value}, n).fitted.to_numpy()


def _encoded(
    spec: ModelSpec, factors: Mapping[str, Value], n: int
) -> tuple[pd.DataFrame, ModelSpec]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = spec.get_model_matrix(pd.DataFrame(index=range(n)), context=factors)
        return pd.DataFrame(matrix.to_numpy(float), columns=matrix.columns), matrix.model_spec
    except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
        raise Failed(str(error)) from error


def column_names(keyed: Collection[str], syntax: Syntax) -> dict[str, str]:
    """Name the columns. One that would pass for another term, as Intercept, gets backticks."""
    names = {name: syntax.label(name) for name in keyed}

    def quoted(key: str) -> str:
        factor = syntax.factors[key]
        return f"`{factor.label}`" if factor.column == factor.label else factor.label

    # Of `a:b` and a:b only the lone column needs them. Longer names follow if they still clash.
    for lone in (True, False):
        counts = Counter(names.values())
        for keys, name in names.items():
            if counts[name] > 1 and bool(KEY.fullmatch(keys)) == lone:
                names[keys] = KEY.sub(lambda match: quoted(match[0]), keys)
    return names
