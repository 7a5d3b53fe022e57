"""Parse the parts of a formula into terms, whose factors have keys that no name can be."""

import ast
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Term, Token

from pymc_rbetel.regression.formula import hints, pitfalls
from pymc_rbetel.regression.formula.bars import Bar
from pymc_rbetel.regression.formula.names import Expression
from pymc_rbetel.regression.formula.parts import Parts, tokens_of, unreadable
from pymc_rbetel.regression.frame import Table

# Characters from Unicode's private area mark a key, also within the name of a matrix's column.
KEY = re.compile("\ue000\\d+\ue001")

_FOREIGN = "The formula has another program's spelling. "


def keys_in(terms: Iterable[Term]) -> list[str]:
    """Return the keys of some terms' factors, each once."""
    keys = (factor.expr for term in terms for factor in term.factors)
    return [key for key in dict.fromkeys(keys) if KEY.fullmatch(key)]


def _count_booleans(node: ast.expr) -> ast.expr:
    """Make arithmetic count booleans as 0 and 1, where NumPy would add them by "or"."""
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return ast.UnaryOp(node.op, _count_booleans(node.operand))
    if isinstance(node, ast.BinOp) and not isinstance(node.op, ast.BitAnd | ast.BitOr):
        return ast.BinOp(_count_booleans(node.left), node.op, _count_booleans(node.right))
    return ast.BinOp(node, ast.Mult(), ast.Constant(1.0))


class Varying(NamedTuple):
    """Terms whose effects vary by the combinations of some ``columns``."""

    terms: list[Term]
    columns: tuple[str, ...]
    correlated: bool


class Syntax:
    """A parsed formula. ``taken`` are the columns that a "." leaves out, beside the response's.

    Attributes
    ----------
    factors : dict
        The `Expression` for each key.
    response : str
        The response's key.
    operands : list of str
        The columns that the response is, or does arithmetic on.
    regressors, instruments, endogenous : list of Term
        Without brackets the last two are empty.
    varying : list of Varying
        One for each bar and each factor on its right.
    doubts : list of str
        Warnings of terms that run, but may not mean what they seem to.
    """

    varying: Sequence[Varying] = ()  # for the pickles of earlier releases

    def __init__(
        self, parts: Parts, table: Table, scope: Mapping[str, Any], taken: Collection[Any]
    ) -> None:
        self.factors: dict[str, Expression] = {}
        self._table, self._scope = table, scope
        self._unknown: dict[str, str] = {}
        self._errors: dict[str, ValueError] = {}
        self.doubts: list[str] = []
        self.response = self._response(parts.response)
        self._free: list[str] = []
        grouped = [(bar, columns) for bar in parts.bars for columns in self._grouping(bar)]
        own = [*self.factors[self.response].columns.values(), *(x for _, y in grouped for x in y)]
        self._free = [name for name in table.names if name not in taken and name not in own]
        self.varying = [Varying(self._effects(bar), x, bar.correlated) for bar, x in grouped]
        self.regressors = self._terms(parts.regressors)
        self.instruments = self._terms(parts.instruments) if parts.instruments else []
        self.endogenous = [x for text in parts.endogenous for x in self._terms(f"0 + {text}")]
        self._require(keys_in(self.predictors + self.instruments))
        del self._table, self._scope, self._errors  # a saved model must not take these along

    @property
    def predictors(self) -> list[Term]:
        """The terms that a prediction needs."""
        return self.regressors + [term for own in self.varying for term in own.terms]

    def _require(self, keys: list[str]) -> None:
        """Raise the first error among some factors, or all of their hints at once."""
        errors = [self._errors[key] for key in keys if key in self._errors]
        if advice := [x.removeprefix(_FOREIGN) for x in map(str, errors) if x.startswith(_FOREIGN)]:
            raise ValueError(_FOREIGN + " ".join(advice))
        if errors:
            raise errors[0]

    def _grouping(self, bar: Bar) -> list[tuple[str, ...]]:
        """Return the columns of each factor on the right of a bar: a/b has a, and a with b."""
        terms, found = self._terms(f"0 + {bar.factors}"), {}
        self._require(keys_in(terms))
        for key in keys_in(terms):
            factor = self.factors[key]
            found[key] = factor.column or factor.categories
        factors = [tuple(found.get(x.expr) for x in term.factors) for term in terms]
        if not factors or any(None in columns for columns in factors):
            raise ValueError(
                f"The right of a bar takes columns, as in g, a:b or a/b, but is {bar.factors!r}. "
                "Compute the labels as a column of data, and name that."
            )
        return factors  # type: ignore[return-value]

    def _effects(self, bar: Bar) -> list[Term]:
        if not (terms := self._terms(bar.effects)):
            raise ValueError(
                f"The term ({bar.effects} | {bar.factors}) has no effect on the left of its bar. "
                f"Write (1 | {bar.factors}) for an intercept in each level."
            )
        return terms

    def label(self, text: object) -> str:
        """Put the factors' labels in place of their keys."""
        known = {key: code for code, key in self._unknown.items()}
        return KEY.sub(lambda x: known.get(x[0]) or self.factors[x[0]].label, str(text))

    def _expression(self, code: str, column: bool, response: bool) -> Expression:
        # A name that is missing shows a habit only in df.x.
        plain = column and (code in self._table.names or "." not in code)
        hint = None if plain else hints.for_factor(code, self._table, self._scope, response)
        try:
            new = Expression(code, self._table, self._scope, column)
        except ValueError:
            if hint and hint.certain:
                raise ValueError(_FOREIGN + hint.text) from None
            raise
        new.hint = hint.text if hint else None
        if new.ambiguous:
            self.doubts.append(
                f"In the term {code!r}, Python takes & and | before it compares, unlike R. Add "
                f"parentheses. {new.hint or ''}".strip()
            )
        return new

    def _key(self, code: str, column: bool, shared: bool = True) -> str:
        try:
            new = self._expression(code, column, response=not shared)
        except ValueError as error:
            if not shared:
                raise
            # It does not matter in a term that the formula takes away.
            key = self._unknown.setdefault(code, f"\ue0000{len(self._unknown)}\ue001")
            self._errors[key] = error
            return key
        for key, old in list(self.factors.items())[1:] if shared else ():
            if old.label == new.label and old.column == new.column:
                return key
        key = f"\ue000{len(self.factors)}\ue001"
        self.factors[key] = new
        return key

    def _response(self, text: str) -> str:
        """Read the left side as arithmetic, as R does, and not as a list of terms."""
        tokens = [x for x in tokens_of(text) if x.token]
        while len(tokens) > 2 and tokens[0].token == "(" and tokens[2:] == [")"]:
            tokens = tokens[1:2]
        if len(tokens) == 1:
            key = self._key(tokens[0].token, tokens[0].kind is not Token.Kind.PYTHON, False)
            self.operands = list(filter(None, [self.factors[key].column]))
            return key
        from_frame = any(x.kind is Token.Kind.OPERATOR and "$" in x.token for x in tokens)
        if from_frame and (hint := hints.for_terms(text)):
            raise ValueError(_FOREIGN + hint)
        code, names = "", []
        for token in tokens:
            quoted = text[token.source_start] == "`"
            number = re.fullmatch(r"[\d.]+[eE]\d*", token.token) and not quoted
            if token.kind is Token.Kind.NAME and not number:
                code += f"`{token.token}`"
                names.append(token.token)
            elif token.kind is Token.Kind.PYTHON:
                code += f"({token.token})"
            elif token.kind is Token.Kind.OPERATOR:
                if text[token.source_start] == "%":
                    raise unreadable(f"the response has a %. Write it as I({text}).")
                code += token.token.replace("^", "**").replace(":", "*")
            else:
                code += token.token
        key = self._key(code, False, False)
        response = self.factors[key]
        response.label, self.operands = text, []
        if not isinstance(response.tree, ast.Compare):
            response.tree = _count_booleans(response.tree)
            if not any(x.kind is Token.Kind.VALUE and x.token[0] in "'\"" for x in tokens):
                self.operands = [x for x in names if x in response.columns.values()]
        return key

    def _terms(self, text: str) -> list[Term]:
        pieces = []
        for token in (tokens := tokens_of(text)):
            first = text[token.source_start]
            if token.token == "." and first == ".":
                pieces.append(f"({' + '.join(f'`{self._key(str(x), True)}`' for x in self._free)})")
            elif token.kind in (Token.Kind.NAME, Token.Kind.PYTHON):
                pieces.append(f"`{self._key(token.token, token.kind is Token.Kind.NAME)}`")
            else:
                pieces.append(f"%{token.token}%" if first == "%" else token.token)
        try:
            terms = list(Formula(keyed := " ".join(pieces)))
        except (FormulaicError, SyntaxError) as error:
            if hint := hints.for_terms(text):
                raise ValueError(_FOREIGN + hint) from None
            reason = self.label(str(error).splitlines()[0])
            raise unreadable(f"{reason} This is in {text.strip()!r}.") from None
        self.doubts += pitfalls.idle_powers(tokens)
        if "%in%" in keyed:
            theirs = list(Formula(keyed.replace("%in%", ":")))
            if more := [self.label(x) for x in terms if x not in theirs]:
                self.doubts.append(
                    f"Unlike R's, the formula's %in% also adds {' + '.join(more)}. Write that term "
                    "out to keep it, or write : for %in% to go without."
                )
        return terms
