"""Give each name in a factor's code one meaning: a column, or something in the caller's scope."""

import ast
import builtins
import re
import unicodedata
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from pymc_rbetel.regression.formula import pitfalls
from pymc_rbetel.regression.formula.parts import unreadable
from pymc_rbetel.regression.frame import Table

# formulaic's own exp10 is x to the tenth power.
BUILT_IN: dict[str, Any] = {**TRANSFORMS, "exp10": lambda x: np.power(10.0, x)}

_STRING_OR_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_TYPES = ("bool", "float", "int", "str")  # as in x.astype(int)


class Expression(ast.NodeTransformer):
    """A factor's code, in which aliases stand for the names, so that no two can collide.

    The scope lends functions and settings. It never lends data, which would not follow the
    rows that are dropped or predicted.

    Attributes
    ----------
    label : str
        The factor's name in the results.
    tree : ast.expr
        The code, with the aliases.
    columns, context : dict
        The column or the value that each alias stands for.
    levels : set of str
        The columns that are the first argument of C().
    ambiguous : bool
        Whether R would group its comparisons in another way.
    hint : str or None
        What to write if the code fails, where it shows a habit from R.
    """

    ambiguous = False
    hint: str | None = None

    def __init__(self, code: str, table: Table, scope: Mapping[str, Any], column: bool) -> None:
        self.columns: dict[str, str] = {}
        self.context: dict[str, Any] = {}
        self.levels: set[str] = set()
        self.prefix = "_v"
        while self.prefix in code:
            self.prefix += "v"
        self._table, self._scope, self._local = table, scope, frozenset[str]()
        self._quoted: dict[str, str] = {}
        if column:
            self.label = code
            self.tree: ast.expr = self._column(code)
        else:
            self._parse(code)
        del self._table, self._scope  # a model that is saved must not take these along

    def _parse(self, code: str) -> None:
        try:
            tree = ast.parse(_STRING_OR_QUOTED.sub(self._unquote, code).strip(), mode="eval").body
        except SyntaxError as error:
            raise unreadable(f"{error.msg} in {code!r}.") from None
        self.label = re.sub(
            rf"{self.prefix}q\d+", lambda x: f"`{self._quoted[x[0]]}`", ast.unparse(tree)
        )
        self.ambiguous = pitfalls.compares_too_late(tree)
        self.tree = self.visit(tree)

    @property
    def column(self) -> str | None:
        """The column, if the factor is nothing else."""
        return self.columns.get(getattr(self.tree, "id", ""))

    @property
    def categories(self) -> str | None:
        """The column, if the factor is C() of it and nothing else."""
        wrapped = re.fullmatch(r"C\((\w+)\)", ast.unparse(self.tree))
        return self.columns.get(wrapped[1]) if wrapped else None

    def _unquote(self, match: re.Match) -> str:
        if match[1]:
            return match[1]
        alias = f"{self.prefix}q{len(self._quoted)}"
        self._quoted[alias] = match[2]
        return f" {alias} "

    def _column(self, name: str) -> ast.Name:
        self._table.require(name, "The formula")
        known = {column: alias for alias, column in self.columns.items()}
        alias = known.get(name, f"{self.prefix}c{len(known)}")
        self.columns[alias] = name
        return ast.Name(alias, ast.Load())

    def _lent(self, value: Any) -> ast.Name:
        alias = f"{self.prefix}s{len(self.context)}"
        self.context[alias] = value
        return ast.Name(alias, ast.Load())

    def _outside(self, name: str) -> Any:
        """Return what the caller's scope lends under a name, or None."""
        value: Any = self._scope.get(name)
        is_data = isinstance(value, list) or isinstance(getattr(value, "shape", 0), tuple)
        return None if is_data and np.shape(value)[:1] == self._table.index.shape else value

    def _in_table(self, name: str) -> str | None:
        if name in self._table.names:
            return name
        # Python reads a bare µg as μg.
        alike = (x for x in self._table.names if unicodedata.normalize("NFKC", str(x)) == name)
        return next((x for x in alike if str(x).isidentifier()), None)

    def visit_Name(self, node: ast.Name) -> ast.Name:
        """Take a name that is not called for a column, if there is one."""
        if node.id in self._local:
            return node
        name = self._quoted.get(node.id, node.id)
        if (column := self._in_table(name)) is not None:
            return self._column(column)
        value = self._outside(name)
        is_setting = value is not None and not callable(value) and callable(BUILT_IN.get(name))
        if name in BUILT_IN and not is_setting:
            return ast.Name(name, ast.Load())
        if value is None and name in _TYPES:
            value = getattr(builtins, name)
        return self._column(name) if value is None else self._lent(value)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """Keep ``^`` from numbers."""
        self.generic_visit(node)
        if isinstance(node.op, ast.BitXor):
            return ast.Call(self._lent(pitfalls.exclusive_or), [node.left, node.right], [])
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """Refuse to take the column ``brain.size`` for the length of the column ``brain``."""
        name = ast.unparse(node)
        if name in self._table.names and name.partition(".")[0] in self._table.names:
            raise ValueError(f"The formula names the column {name!r}. Put it in `backticks`.")
        return self._attribute(node)

    def _attribute(self, node: ast.Attribute) -> ast.expr:
        """Let ``np.log`` be NumPy's, beside a column named np."""
        name = getattr(node.value, "id", "")
        if name in self._table.names and name not in self._local:
            owner = BUILT_IN.get(name, self._scope.get(name))
            if isinstance(owner, ModuleType | type) and hasattr(owner, node.attr):
                return ast.Attribute(self._lent(owner), node.attr, ast.Load())
        node.value = self.visit(node.value)
        if (alias := getattr(node.value, "id", "")) not in self.context:
            return node
        # Of ``self.unit`` only the unit is kept, so that a saved model leaves its owner behind.
        try:
            value = getattr(owner := self.context[alias], node.attr)
        except Exception:  # it shows when the code runs
            return node
        if isinstance(owner, ModuleType) and callable(value):
            return node
        self.context[alias] = value
        return node.value

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """Take a name that is called for a function, whatever the columns are named."""
        name = getattr(node.func, "id", None)
        if isinstance(node.func, ast.Attribute):
            node.func = self._attribute(node.func)
        elif name is None or name in self._local:
            node.func = self.visit(node.func)
        elif name == "Q" and node.args:
            return self._column(str(getattr(node.args[0], "value", "")))
        elif name == "log" and len(node.args) > 1:  # NumPy would write into the second
            raise ValueError("In a formula, log takes no base. Divide by the base's log.")
        elif name not in BUILT_IN:
            name = self._quoted.get(name, name)
            if (function := self._scope.get(name, getattr(builtins, name, None))) is None:
                raise ValueError(
                    f"The formula calls {name!r}, which is not defined. Import it; NumPy's "
                    "functions are there as np.sqrt and the like."
                )
            node.func = self._lent(function)
        node.args = [self.visit(x) for x in node.args]
        node.keywords = [self.visit(x) for x in node.keywords]
        if name == "C" and node.args and getattr(node.args[0], "id", "") in self.columns:
            self.levels.add(self.columns[node.args[0].id])  # type: ignore[attr-defined]
        return node

    def _within(self, node: ast.AST, names: set[str]) -> ast.AST:
        outer, self._local = self._local, self._local | names
        self.generic_visit(node)
        self._local = outer
        return node

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        """Leave a function's own arguments alone."""
        return self._within(node, {x.arg for x in ast.walk(node.args) if isinstance(x, ast.arg)})

    def visit_NamedExpr(self, node: ast.NamedExpr) -> ast.AST:
        """Leave a name alone once the code has assigned to it."""
        node.value = self.visit(node.value)
        self._local |= {node.target.id}
        return node

    def _comprehension(self, node: Any) -> ast.AST:
        first = node.generators[0]
        source, first.iter = self.visit(first.iter), ast.Constant(None)
        targets = (x for loop in node.generators for x in ast.walk(loop.target))
        self._within(node, {x.id for x in targets if isinstance(x, ast.Name)})
        first.iter = source
        return node

    visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = _comprehension
