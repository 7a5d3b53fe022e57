"""Split a formula into its response, regressors and instruments, and evaluate each part."""

import ast
import builtins
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.transforms import TRANSFORMS

from pymc_rbetel.regression import frame
from pymc_rbetel.regression.frame import Table

_SHAPE = "Write it as 'y ~ x + C(group) + [endogenous ~ instrument]'."
_DOT = re.compile(r"(`[^`]*`)|(?<=[~+(\s])\.(?=[-+)\s]|$)")


class Parts(NamedTuple):
    """The text of each part. Without brackets there are no instruments."""

    response: str
    regressors: str
    instruments: str | None
    endogenous: list[str]


def split(formula: str) -> Parts:
    """Put each bracket's left side among the regressors, and its right among the instruments."""
    if not isinstance(formula, str):
        raise ValueError(f"formula must be text, but is a {type(formula).__name__}. {_SHAPE}")
    try:
        tokens = [token for token in tokenize(formula) if token.kind.value != "name"]
    except FormulaicError as error:
        raise ValueError(f"The formula cannot be read: {error}\n{_SHAPE}") from None
    marks = [
        at
        for token in tokens
        if token.kind.value in ("operator", "context")
        for at in range(token.source_start, token.source_end + 1)
        if formula[at] in "~[]|"
    ]
    pattern = "".join(formula[at] for at in marks)
    if "|" in pattern:
        raise ValueError("The formula has a '|'. Pass fixed effects as absorb='column'.")
    pieces = [formula[a + 1 : b] for a, b in zip([-1, *marks], [*marks, None], strict=True)]
    response, *right = pieces
    sides = [response, *right[1::3], *right[2::3], "".join(right)]
    if not re.fullmatch(r"~(\[~\])*", pattern) or not all(side.strip() for side in sides):
        raise ValueError(f"The formula {formula!r} lacks a part, or has a stray ~. {_SHAPE}")

    def joined(side: int) -> str:
        inner = zip(right[side::3], right[3::3], strict=True)
        return right[0] + "".join(f"({chosen}){rest}" for chosen, rest in inner)

    return Parts(response.strip(), joined(1), joined(2) if right[1:] else None, right[1::3])


def expand_dot(formula: str, columns: Collection[Any]) -> str:
    """Write out a "." as the sum of ``columns``."""
    total = " + ".join(f"`{name}`" for name in columns)
    return _DOT.sub(lambda match: match[1] or f"({total})", formula)


def terms_of(text: str) -> Formula:
    """Parse one part."""
    try:
        return Formula(text)
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"The formula cannot be read: {error}\n{_SHAPE}") from None


class Use(NamedTuple):
    """A name in a formula."""

    name: str
    bare: bool  # a factor by itself, which must be a column
    labels: bool  # the first argument of C()
    called: bool


def _uses_in_code(code: str) -> Iterator[Use]:
    quoted = re.findall(r"`([^`]*)`", code)
    tree = ast.parse(re.sub(r"`([^`]*)`", lambda x: f"_q{quoted.index(x[1])}", code), mode="eval")
    nodes = list(ast.walk(tree))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    labels = [call.args[0] for call in calls if getattr(call.func, "id", "") == "C" and call.args]
    local = {x.id for x in nodes if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Store)}
    local |= {x.arg for x in nodes if isinstance(x, ast.arg)}
    for node in nodes:
        if isinstance(node, ast.Name) and node.id not in local:
            name = quoted[int(node.id[2:])] if re.fullmatch(r"_q\d+", node.id) else node.id
            yield Use(name, False, node in labels, any(node is call.func for call in calls))
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
            yield Use(
                str(getattr(node.args[0], "value", "")), node is tree.body, node in labels, False
            )


def uses(text: str) -> list[Use]:
    """Return each use of a name in one part."""
    found = []
    for factor in (factor for term in terms_of(text) for factor in term.factors):
        if factor.eval_method.value == "lookup":
            found.append(Use(factor.expr, True, False, False))
        elif factor.eval_method.value == "python":
            found += _uses_in_code(factor.expr)
    return found


def resolve(
    names: list[Use], table: Table, scope: Mapping[str, Any]
) -> tuple[list[Use], dict[str, Any]]:
    """Return the uses that are columns, and what the others mean in the caller's ``scope``.

    The scope lends functions and settings. It never lends data, which would not follow the
    rows that are dropped or predicted.
    """
    columns, context = [], {}
    for use in names:
        if not use.bare and (use.called or use.name not in table.names):
            if use.name in TRANSFORMS:
                continue
            value = scope.get(use.name, getattr(builtins, use.name, None) if use.called else None)
            is_data = isinstance(value, list) or isinstance(getattr(value, "shape", 0), tuple)
            if value is not None and not (is_data and np.shape(value)[:1] == table.index.shape):
                context[use.name] = value
                continue
            if use.called:
                raise ValueError(
                    f"The formula calls {use.name!r}, which is not defined. Import it; NumPy's "
                    "functions are there as np.sqrt and the like."
                )
        table.require(use.name, "The formula")
        columns.append(use)
    return columns, context


def evaluate(
    part: str | ModelSpec, columns: pd.DataFrame, context: Mapping[str, Any]
) -> tuple[pd.DataFrame, ModelSpec]:
    """Return a part's matrix, with NaN in the rows that it has no value for, and its state."""
    source = part if isinstance(part, ModelSpec) else terms_of(part)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = source.get_model_matrix(columns.reset_index(drop=True), context=context)
        values = pd.DataFrame(matrix.to_numpy(float), matrix.index, list(matrix.columns))
    except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
        for _, column in columns.items():
            if str(column.name) in str(error):
                frame.refuse_numbers_as_text(column)
        raise ValueError(f"The formula cannot be evaluated on these data: {error}") from error
    return values.reindex(range(len(columns))).set_axis(columns.index), matrix.model_spec


def undefined_terms(part: str, columns: pd.DataFrame, context: Mapping[str, Any]) -> list[str]:
    """Name the factors that are missing or infinite in some row."""
    factors = dict.fromkeys(factor for term in terms_of(part) for factor in term.factors)
    return [
        factor.expr
        for factor in factors
        if factor.eval_method.value == "python"
        and not np.isfinite(evaluate(f"0 + {{{factor.expr}}}", columns, context)[0]).all(axis=None)
    ]
