"""Put code that fails into our spelling, by the table in `habits` and with the user's own names."""

import ast
import keyword
import re
from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import pandas as pd

from pymc_rbetel.regression.formula import habits
from pymc_rbetel.regression.formula.habits import Habit
from pymc_rbetel.regression.frame import Table

_STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_NAME = r"(?<![\w.])[^\W\d][\w.]*"  # R's names may hold dots
_OWNER = rf"{_NAME}(?:\$|::)(?=[\w`])"  # the frame in df$x, or the package in splines::ns
_PIECE = re.compile(
    rf"""(?P<frame>{_NAME})\[(?P<twice>\[)?["'](?P<key>[^"']*)["']\](?(twice)\])"""
    rf"|{_STRING}|`(?P<quoted>[^`]*)`"
    rf"|(?P<idle>{_OWNER}|,\s*na\.rm\s*=\s*\w+)"
    rf"|(?P<name>{_NAME})(?=\s*(?P<after>\(|=(?!=))?)"
    rf"|(?P<sign>{'|'.join(map(re.escape, habits.SIGNS))})"
)
_FROM_FRAME = re.compile(rf"({_STRING}|`[^`]*`)|{_OWNER}")
_COMPARISON = re.compile(r"(?<![\w.])\([^()]*(?:[<>]|[=!]=)[^()]*\)")
# These have names of their own inside, and there Python's `and` may be meant.
_PYTHON_ONLY = (ast.Lambda, ast.comprehension, ast.IfExp)


class Hint(NamedTuple):
    """What to write. A ``certain`` one is of code that could not run, whatever the data."""

    text: str
    certain: bool


def _parsed(code: str) -> Any:
    return ast.parse(code.strip(), mode="eval").body


def _pattern(habit: Habit) -> Any:
    return _parsed(habit.theirs.replace(".", "_"))


_CALLS: dict[str, list[Habit]] = {}
for _habit in habits.CALLS:
    _CALLS.setdefault(_pattern(_habit).func.id, []).append(_habit)


def _unify(pattern: Any, node: Any, found: dict[str, Any]) -> bool:
    """Tell whether code has a pattern's shape, and note what each of its names stands for."""
    if isinstance(pattern, ast.Name):
        return ast.dump(found.setdefault(pattern.id, node)) == ast.dump(node)
    alike = isinstance(node, ast.BinOp) and type(node.op) is type(pattern.op)
    return alike and all(
        _unify(getattr(pattern, side), getattr(node, side), found) for side in ("left", "right")
    )


def _filled(template: str, found: Mapping[str, Any]) -> Any:
    class Filler(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> Any:
            return found.get(node.id, node)

    return Filler().visit(_parsed(template))


def _bare(node: Any) -> Any:
    """Return x for C(x)."""
    wrapped = isinstance(node, ast.Call) and ast.unparse(node.func) == "C"
    return node.args[0] if wrapped and len(node.args) == 1 and not node.keywords else node


class _Translation(ast.NodeTransformer):
    """A factor's code in our spelling. A column or a function of the user's keeps its name."""

    def __init__(self, table: Table, scope: Mapping[str, Any]) -> None:
        self._table, self._scope = table, scope
        self._quoted: dict[str, str] = {}
        self.notes: list[str] = []
        self.certain = False
        self.complete = True  # whether code alone replaces it

    def _alias(self, name: str) -> str:
        if name.isidentifier() and not keyword.iskeyword(name):
            return name
        return self._quoted.setdefault(name, f"_quoted{len(self._quoted)}_")

    def _is_frame(self, name: str) -> bool:
        return name not in self._table.names and hasattr(type(self._scope.get(name)), "columns")

    def _name(self, name: str, after: str | None) -> str:
        if after:
            own = name.replace(".", "_")
            return own if after == "=" or own in _CALLS else name
        owner, _, rest = name.partition(".")
        if name in self._table.names:
            return self._alias(name)
        if rest in self._table.names and self._is_frame(owner):
            return self._alias(rest)
        return name if name in self._scope else habits.CONSTANTS.get(name, name)

    def _piece(self, match: re.Match) -> str:
        if match["quoted"] is not None:
            return self._alias(match["quoted"])
        if match["sign"]:
            return habits.SIGNS[match["sign"]]
        own = "" if match["idle"] else match[0]
        if match["name"]:
            own = self._name(match["name"], match["after"])
        elif match["frame"] and self._is_frame(match["frame"]):
            own = self._alias(match["key"])
        self.certain |= own != match[0]
        return own

    def as_typed(self, code: str) -> str | None:
        """Return what Python makes of the code, if it can read it."""
        plain = _PIECE.sub(lambda x: x[0] if x["quoted"] is None else self._piece(x), code)
        try:
            return self.text(_parsed(plain))
        except SyntaxError:
            return None

    def tree(self, code: str) -> Any:
        """Return the code in our spelling, or None if it is not R's either."""
        try:
            tree = _parsed(_PIECE.sub(self._piece, code))
        except SyntaxError:
            return None
        return (
            None if any(isinstance(x, _PYTHON_ONLY) for x in ast.walk(tree)) else self.visit(tree)
        )

    def text(self, node: ast.AST) -> str:
        """Write code out, with its backticks."""
        code = ast.unparse(node)
        for name, alias in self._quoted.items():
            code = code.replace(alias, f"`{name}`")
        return code

    def _column(self, node: Any) -> str | None:
        name = self.text(node).strip("`")
        return name if isinstance(node, ast.Name) and name in self._table.names else None

    def _level(self, x: Any, ref: Any) -> Any:
        """Return the level that R means: it counts them from 1, and labels them all as text."""
        name = self._column(x)
        if self._table.names.count(name) != 1 or not isinstance(ref, ast.Constant):
            return ref
        levels = pd.Categorical(self._table.take([name])[name]).categories.tolist()
        known = {k: level for k, level in enumerate(levels, 1)} | {
            f"{level:g}" if isinstance(level, float) else str(level): level for level in levels
        }
        level = known.get(ref.value)  # type: ignore[arg-type]
        return ast.Constant(level) if isinstance(level, str | int | float) else ref

    def _bound(self, habit: Habit, node: ast.Call) -> dict[str, Any] | None:
        """Return what a habit's names stand for, if the call has just its arguments."""
        wanted, named = _pattern(habit).args, {x.arg: x.value for x in node.keywords}
        given = [*node.args, *(named.pop(ast.unparse(x), None) for x in wanted[len(node.args) :])]
        found: dict[str, Any] = {}
        if named or len(given) != len(wanted) or None in given:
            return None
        if not all(_unify(*pair, found) for pair in zip(wanted, given, strict=True)):
            return None
        if "C(" in (habit.ours or habit.note):
            found = {name: _bare(x) for name, x in found.items()}
        if "ref" in found:
            found["ref"] = self._level(found["x"], found["ref"])
        if "column" in found:
            if (name := self._column(found["column"])) is None:
                return None
            found["column"] = ast.Constant(name)
        return found

    def visit_Call(self, node: ast.Call) -> Any:
        self.generic_visit(node)
        name = getattr(node.func, "id", "")
        if name != "log" and callable(self._scope.get(name)):  # log is always formulaic's
            return node
        if name == "c":
            self.certain = True
            return ast.List(node.args, ast.Load())
        # If no row has all of the arguments, one that has the first few still shows the way.
        shorter = [ast.Call(node.func, node.args[:k], []) for k in range(len(node.args), 0, -1)]
        for call in [node, *shorter]:
            for habit in _CALLS.get(name, ()):
                if (found := self._bound(habit, call)) is not None:
                    return self._replaced(habit, found, node, whole=call is node)
        return node

    def _replaced(self, habit: Habit, found: dict[str, Any], node: ast.Call, whole: bool) -> Any:
        self.certain = True
        self.complete &= habit.ours is not None
        self.notes.append(habit.note.format(**{name: self.text(x) for name, x in found.items()}))
        if not whole:
            self.notes.append(f"That leaves out the other arguments of {self.text(node)}.")
        return node if habit.ours is None else _filled(habit.ours, found)

    def visit_BoolOp(self, node: ast.BoolOp) -> Any:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda a, b: ast.BinOp(a, sign, b), map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        sign = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(sign, self.visit(node.operand))

    def visit_Compare(self, node: ast.Compare) -> Any:
        self.generic_visit(node)
        if not isinstance(node.ops[0], ast.In):
            return node
        return _filled("x.isin(z)", {"x": node.left, "z": node.comparators[0]})


def _as_factor(tree: Any) -> Any:
    """Put arithmetic inside I(), where a formula would read its signs as its own."""
    function = ast.unparse(tree.func) if isinstance(tree, ast.Call) else ""
    if isinstance(tree, ast.Name) or re.fullmatch(r"((np|pd)\.)?\w+", function):
        return tree
    return _filled("I(x)", {"x": tree})


def for_factor(code: str, table: Table, scope: Mapping[str, Any], response: bool) -> Hint | None:
    """Return what to write if a factor fails, or None if it shows no habit."""
    own = _Translation(table, scope)
    typed, tree = own.as_typed(code), own.tree(code)
    if tree is None or (own.text(tree) == typed and not own.certain):
        return None
    if own.complete:
        ours = own.text(_as_factor(_bare(tree) if response else tree))
        own.notes.insert(0, f"Write {ours} for {code}.")
    else:
        own.notes.insert(0, f"We have no {code}.")
    return Hint(" ".join(filter(None, dict.fromkeys(own.notes))), own.certain or typed is None)


def for_terms(text: str) -> str | None:
    """Return what to write for a part of a formula that cannot be read, if it shows a habit."""
    ours = _COMPARISON.sub(r"I\g<0>", _FROM_FRAME.sub(lambda x: x[1] or "", text))
    return None if ours == text else f"Write {ours.strip()} for {text.strip()}."


def for_sections(response: str, sections: list[list[str]], instruments: list[str]) -> str:
    """Say what to write for fixest's and ivreg's formulas, given the terms between their bars.

    ``instruments`` are those after a second ~, and the last section is then endogenous.
    """

    def formula(exogenous: list[str], endogenous: list[str], excluded: list[str]) -> str:
        bracket = [f"[{' + '.join(endogenous)} ~ {' + '.join(excluded)}]"] if endogenous else []
        right = " + ".join([*exogenous, *bracket]).replace("+ -", "- ")
        return repr(f"{response} ~ {right}")

    first, *others = sections
    if not instruments and len(others) == 2:  # ivreg's three parts
        instruments = others.pop()
    endogenous = others.pop() if instruments else []
    last = others[0] if others else []
    if not instruments and (set(first) & set(last) or "." in last):  # ivreg's two
        if "." in last:
            last = [x for x in [*first, *last] if x[0] not in ".-" and f"-{x}" not in last]
        endogenous = [x for x in first if x not in last]
        instruments = [x for x in last if x not in first]
        first, last = [x for x in first if x in last], []
    text = f"Write {formula(first, endogenous, instruments)}"
    if not last:
        return f"{text}."
    absorb = [x.strip("`") for x in last]
    text += f", and pass fixed effects as absorb={absorb[0] if len(absorb) == 1 else absorb!r}."
    if any("^" in x for x in last):
        return f"{text} Each must be a column, so make one for a combination."
    if instruments:
        return text
    pooled = formula([*first, *(f"(1 | {x})" for x in last)], [], [])
    constant = [x for x in first if x in ("0", "1", "-1")]
    instrumented = formula(constant, [x for x in first if x not in constant], last)
    return (
        f"{text} Random ones go in parentheses, as in {pooled}, and instruments in brackets, as "
        f"in {instrumented}."
    )


def link_of(family: Any) -> str | None:
    """Return the ``link=`` for a family of R or statsmodels, given by name, class or object."""
    name = family if isinstance(family, str) else getattr(family, "__name__", type(family).__name__)
    return habits.FAMILIES.get(re.sub(r"^quasi|[^a-z]", "", name.lower()))


def for_argument(name: str, value: Any) -> str | None:
    """Return what to pass in place of an argument of R or statsmodels."""
    if name not in habits.ARGUMENTS:
        return None
    column = value.lstrip("~ ") if isinstance(value, str) else getattr(value, "name", None)
    return habits.ARGUMENTS[name].format(
        value=value if pd.api.types.is_scalar(value) else "",
        column=repr(column or "column"),
        link=link_of(value) or "link='identity', 'log', 'logit' or 'probit'",
    )
