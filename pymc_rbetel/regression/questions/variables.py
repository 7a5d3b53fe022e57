"""What can be changed in a row by itself, and the factors' values after such a change.

That is a column, or else a part of a factor that no row's own columns determine, such as a lag.
"""

import difflib
import re
from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_rbetel.estimation.levels.layout import is_within
from pymc_rbetel.inputs import arrays
from pymc_rbetel.regression import frame
from pymc_rbetel.regression.design import Design
from pymc_rbetel.regression.formula import matrices, values
from pymc_rbetel.regression.formula.dependence import Reach
from pymc_rbetel.regression.formula.evaluation import Evaluation, Purpose
from pymc_rbetel.regression.formula.steps import STATE, Column, Step
from pymc_rbetel.regression.formula.syntax import keys_in
from pymc_rbetel.regression.formula.values import Value
from pymc_rbetel.regression.questions.slopes import slopes

Node = Step | Column
_GLANCE = 16  # rows, which show of most factors that they have a slope


@dataclass(eq=False)
class Variable:
    """A variable, with its ``values`` in the rows that are used."""

    name: str
    values: pd.Series
    categorical: bool
    binary: bool  # 0 or 1 in the rows that are kept
    nodes: set[Node] = field(default_factory=set)
    keys: list[str] = field(default_factory=list)  # of the factors that depend on it
    columns: set[str] = field(default_factory=set)  # that it is made from

    @property
    def continuous(self) -> bool:
        """Whether its effect is a slope."""
        return not (self.categorical or self.binary)

    @cached_property
    def numbers(self) -> np.ndarray:
        """The values as floats."""
        return self.values.to_numpy(float)

    @cached_property
    def distinct(self) -> np.ndarray:
        """The distinct numbers, in order."""
        return np.unique(self.numbers)


class _Changed(Evaluation):
    """An evaluation in which some steps have ``given`` values."""

    def __init__(
        self, columns: pd.DataFrame, given: Mapping[Node, Value], purpose: Purpose
    ) -> None:
        super().__init__(columns, np.arange(len(columns)), purpose)
        self._given = given

    def value(self, node: Node) -> Value:
        return self._given[node] if node in self._given else super().value(node)


def _single(value: Value) -> pd.Series | None:
    """Return a value that has one column."""
    columns = list(values.columns_of(value).values())
    return columns[0] if len(columns) == 1 else None


def _kind(value: Value) -> str:
    return "several" if (column := _single(value)) is None else frame.kind_of(column)


def _text(node: Node) -> str:
    """Write a step's code in the user's names."""
    if isinstance(node, Column):
        return str(node.name)
    own = {name: getattr(x, "__name__", str(x)) for name, x in node.context.items()}
    own |= {name: _text(x) for name, x in (node.inputs | node.statistics).items()}
    code = node.code.replace(f", _state={STATE}", "")

    def named(word: re.Match) -> str:
        text = own.get(word[0], word[0])
        enclosed = code[: word.start()].endswith("(") and code[word.end() :][:1] in "),"
        compound = word[0] in node.inputs and " " in re.sub(r"\(.*\)", "", text)
        return f"({text})" if compound and not enclosed else text

    return re.sub(r"\w+", named, code)


def _made_from(node: Node) -> set[str]:
    if isinstance(node, Column):
        return {node.name}
    return {name for source in node.inputs.values() for name in _made_from(source)}


class Variables:
    """The variables of a design's regressors. ``kept`` are places among the rows that are used.

    Attributes
    ----------
    named : dict
        Each `Variable` by its name, in the formula's order.
    unchangeable : list of str
        The parts that have several columns and depend on other rows.
    """

    def __init__(self, design: Design, kept: np.ndarray) -> None:
        self.design, self.kept = design, kept
        self._fitted, self._known = design.formula.as_fitted(design.used), dict[Node, Value]()
        self._columns = self._fitted.columns.iloc[design.used].reset_index(drop=True)
        self._roots = {key: design.formula.root(key) for key in keys_in(design.syntax.predictors)}
        self._leaves = {key: list(self._leaves_of(x)) for key, x in self._roots.items()}
        self.named: dict[str, Variable] = {}
        self.unchangeable: list[str] = []
        labels = {_text(x): design.syntax.label(key) for key, x in self._roots.items()}
        for key, node in ((key, x) for key, own in self._leaves.items() for x in own):
            name = node.name if isinstance(node, Column) else labels.get(_text(node), _text(node))
            if name not in self.named and (new := self._variable(name, node)) is not None:
                self.named[name] = new
            if (variable := self.named.get(name)) is None:
                self.unchangeable.append(name)
                continue
            variable.nodes.add(node)
            variable.keys += [key] * (key not in variable.keys)

    def _value(self, node: Node) -> Value:
        """Return a value in the rows that are used, as the fit had it."""
        if node not in self._known:
            if isinstance(node, Column) or node.in_sequence:
                self._known[node] = self._fitted.value(node)
            else:
                every = np.arange(len(self._columns))
                inputs = {k: values.take(self._value(x), every) for k, x in node.inputs.items()}
                self._known[node] = node(inputs, len(every))
        return self._known[node]

    def _is_leaf(self, step: Step) -> bool:
        if step.reach not in (Reach.ROW, Reach.TRANSFORM):
            return True
        # What is read off a date, or a number that is read off a label, is the thing that varies.
        sources = {_kind(self._value(x)) for x in step.inputs.values()}
        if "date" in sources:
            return _kind(self._value(step)) != "date"
        return sources <= {"text", "category"} and _kind(self._value(step)) == "number"

    def _leaves_of(self, node: Node) -> Iterator[Node]:
        if isinstance(node, Column) or self._is_leaf(node):
            yield node
        else:
            for source in node.inputs.values():
                yield from self._leaves_of(source)

    def _variable(self, name: str, node: Node) -> Variable | None:
        if (column := _single(value := self._value(node))) is None:
            return None
        categorical = frame.kind_of(column) not in ("number", "boolean")
        if isinstance(node, Column):
            categorical |= any(name in self.design.syntax.factors[x].levels for x in self._roots)
        else:
            categorical |= matrices.is_categorical(matrices.tidy(value))
        binary = not categorical and set(column.iloc[self.kept].unique()[:3]) <= {0, 1}
        return Variable(name, column, categorical, binary, columns=_made_from(node))

    def of_factor(self, key: str) -> Variable | None:
        """Return a whole factor as a variable, unless it has several columns."""
        if (found := self._variable(self.design.syntax.label(key), self._roots[key])) is not None:
            found.nodes, found.keys = {self._roots[key]}, [key]
        return found

    def sources(self, keys: Collection[str]) -> list[Variable]:
        """Return the variables that some factors depend on."""
        return [x for x in self.named.values() if not set(x.keys).isdisjoint(keys)]

    def absorbed_by(self, variable: Variable) -> Hashable | None:
        """Return an absorbed factor whose effects include a variable's own."""
        for name, (codes, _) in self.design.factors.items():
            if is_within(codes, pd.factorize(variable.values)[0]):
                return name
        return None

    def alike(self, keys: Collection[str], variable: Variable, rows: np.ndarray) -> np.ndarray:
        """Return a code for each of ``rows``, shared by those that differ only in ``variable``."""
        own = [key for key in keys if self._roots[key] not in variable.nodes]
        others = {x for key in own for x in self._leaves[key]} - variable.nodes
        codes = np.zeros(len(rows), int)
        for column in (y for x in others for y in values.columns_of(self._value(x)).values()):
            codes = values.codes([codes, pd.factorize(column)[0][rows]], len(rows))
        return codes

    def unchanged(self, key: str, rows: np.ndarray) -> Value:
        """Return a factor's value in some rows."""
        return values.take(self._value(self._roots[key]), rows)

    def changed(
        self,
        variable: Variable,
        new: pd.Series,
        keys: Collection[str],
        rows: np.ndarray,
        purpose: Purpose = Purpose.PREDICT,
    ) -> dict[str, Value]:
        """Return some factors' values in ``rows``, each with its ``new`` value of a variable."""
        leaves = {x for key in keys for x in self._leaves[key]}
        read = list({x.name for x in leaves if isinstance(x, Column)})
        columns = self._columns[read].take(rows).reset_index(drop=True)
        given: dict[Node, Value] = {
            x: values.take(self._value(x), rows) for x in leaves if isinstance(x, Step)
        }
        for node in variable.nodes:
            if isinstance(node, Column):
                columns[node.name] = new.array
            else:
                given[node] = values.wrapped(new.reset_index(drop=True), self._value(node))
        evaluation = _Changed(columns, given, purpose)
        return {key: evaluation.value(self._roots[key]) for key in keys}

    def has_slope(self, variable: Variable, key: str) -> bool:
        """Tell whether a factor moves with a variable in any row, other than by jumps."""
        if self._roots[key] in variable.nodes:
            return True
        own = self._value(self._roots[key])
        if _kind(own) == "boolean" or matrices.is_categorical(matrices.tidy(own)):
            return False

        def among(rows: np.ndarray) -> np.ndarray:
            def factor(x: np.ndarray, at: np.ndarray) -> np.ndarray:
                found = self.changed(variable, pd.Series(x), [key], rows[at], Purpose.SALVAGE)
                return np.column_stack(list(values.columns_of(found[key]).values())).astype(float)

            return slopes(factor, variable.numbers[rows], variable.distinct)

        various = self.kept[np.unique(variable.numbers[self.kept], return_index=True)[1]]
        if np.isnan(glance := among(various[:: -(-len(various) // _GLANCE)])).all():
            return False  # it looks its values up in a table
        return bool(np.nan_to_num(glance).any() or np.nan_to_num(among(self.kept)).any())

    def levels(self, variable: Variable) -> tuple[pd.Series, np.ndarray]:
        """Return a variable's values in the formula's order, and each row's place among them."""
        if not variable.categorical:
            known = pd.Series([0, 1]).astype(variable.values.dtype)
            return known, pd.Index([0.0, 1.0]).get_indexer(variable.numbers)
        codes, distinct = pd.factorize(variable.values, sort=True)
        known = variable.values.take(np.unique(codes, return_index=True)[1])
        coded = (x.levels(key) for key in self.plain_factors(variable) for x in self.design.codings)
        order = np.arange(len(distinct))
        if (theirs := next((x for x in coded if x is not None), None)) is not None:
            order = np.argsort(frame.places(known, theirs), kind="stable")
        return known.take(order).reset_index(drop=True), np.argsort(order)[codes]

    def plain_factors(self, variable: Variable) -> list[str]:
        """Return the factors that are a variable itself, perhaps inside C()."""
        return [
            key
            for key in variable.keys
            if self._roots[key] in variable.nodes
            or (
                self.design.syntax.factors[key].levels
                and set(getattr(self._roots[key], "inputs", {}).values()) <= variable.nodes
            )
        ]


def unknown(name: object, known: Collection[str], role: str = "variable") -> ValueError:
    """Return the error for a name that is none of the ``known`` ones."""
    if not known:
        return ValueError(f"The model has no {role}: its formula has only a constant.")
    nearest = difflib.get_close_matches(str(name), list(map(str, known)), 1, 0)[0]
    return ValueError(
        f"The model has no {role} {name!r}. The nearest is {nearest!r}, of the "
        f"{arrays.listing(known, role, 12)}."
    )
