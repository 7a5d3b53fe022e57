"""Cut a factor's code into steps, each of which depends on the other rows in one way.

In ``center(lag(x) / x.max())`` they are a lag, a statistic, a division and a transform.
"""

import ast
import copy
import warnings
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_rbetel.regression.formula import dependence, values
from pymc_rbetel.regression.formula.dependence import Failed, Reach
from pymc_rbetel.regression.formula.evaluation import Evaluation, Purpose
from pymc_rbetel.regression.formula.names import BUILT_IN, Expression
from pymc_rbetel.regression.formula.steps import STATE, Column, Step, in_order

# These have names of their own inside, so no part of them can run alone.
_CLOSED = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp, ast.JoinedStr)
# These only hold other code together.
_GLUE = (ast.keyword, ast.Starred, ast.Slice, ast.List, ast.Tuple, ast.Dict, ast.Lambda)
_ORDERINGS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq)


class _Code(NamedTuple):
    """Code whose steps are replaced by names."""

    frozen: Any
    open: Any  # with its statistics and its running steps still written out


class _Planner:
    def __init__(self, factor: Expression, columns: dict[str, Column], trial: Evaluation) -> None:
        self._factor, self._trial = factor, trial
        self._named: dict[str, Step | Column] = dict(columns)

    def plan(self) -> Step | Column:
        tree = self._factor.tree
        assigns = any(isinstance(x, ast.NamedExpr) for x in ast.walk(tree))
        code = _Code(tree, tree) if assigns else self._visit(tree)
        root = self._named.get(getattr(code.frozen, "id", ""))
        if root is None or getattr(root, "reach", None) is Reach.STATISTIC:
            root = self._by_rows(code)
        self._trial.value(root)
        return root

    def _sources(self, tree: ast.AST) -> dict[str, Step | Column]:
        names = (x.id for x in ast.walk(tree) if isinstance(x, ast.Name))
        return {name: self._named[name] for name in names if name in self._named}

    def _step(self, tree: ast.AST, reach: Reach = Reach.ROW) -> Step:
        inputs = self._sources(tree)
        fixed = {
            k: x for k, x in inputs.items() if isinstance(x, Step) and x.reach is Reach.STATISTIC
        }
        inputs = {name: x for name, x in inputs.items() if name not in fixed}
        factor = self._factor
        return Step(factor.label, ast.unparse(tree), factor.context, inputs, fixed, reach)

    def _name(self, step: Step) -> ast.Name:
        name = f"{self._factor.prefix}t{len(self._named)}"
        self._named[name] = step
        return ast.Name(name, ast.Load())

    def _function(self, node: ast.AST) -> Any:
        """Return what a call calls, unless that depends on the data."""
        if not isinstance(node, ast.Call) or self._sources(node.func):
            return None
        try:
            return self._step(node.func).raw({})
        except Failed:
            return None

    def _visit(self, node: Any) -> _Code:
        if isinstance(node, ast.Name) or not isinstance(node, ast.AST) or not self._sources(node):
            return _Code(node, node)
        function = self._function(node)
        if function is BUILT_IN["I"] and len(node.args) == 1 and not node.keywords:  # type: ignore[attr-defined]
            return self._visit(node.args[0])  # type: ignore[attr-defined]
        code = _Code(copy.copy(node), copy.copy(node))
        for field, child in () if isinstance(node, _CLOSED) else ast.iter_fields(node):
            own = [self._visit(x) for x in (child if isinstance(child, list) else [child])]
            for k, parent in enumerate(code):
                setattr(
                    parent, field, [x[k] for x in own] if isinstance(child, list) else own[0][k]
                )
        if isinstance(node, _GLUE):
            return code
        if getattr(function, "__is_stateful_transform__", False):
            state = ast.keyword("_state", ast.Name(STATE, ast.Load()))
            code.frozen.keywords = [*code.frozen.keywords, state]
            name = self._name(self._step(code.frozen, Reach.TRANSFORM))
            return _Code(name, name)
        step = self._step(code.open)
        complete = self._trial.complete(step)
        try:
            value, n = step.raw(self._trial.inputs(step, complete)), int(complete.sum())
        except Failed:  # it may be a branch that is never taken
            return code
        if values.has_rows(value, n) and in_order(value):
            name = self._name(step := self._by_rows(code))
            return _Code(name, code.open if step.reach is Reach.RUN else name)
        if values.is_statistic(value, n):
            return _Code(self._name(self._step(code.open, Reach.STATISTIC)), code.open)
        return code

    def _is_elementwise(self, tree: ast.AST, step: Step) -> bool:
        function = self._function(tree)
        if function is BUILT_IN["C"]:
            return True
        if isinstance(function, np.ufunc) and function.signature is None:
            operands = [*tree.args, *tree.keywords]  # type: ignore[attr-defined]
        elif isinstance(tree, ast.BinOp | ast.UnaryOp | ast.Compare):
            operands = [x for x in ast.iter_child_nodes(tree) if isinstance(x, ast.expr)]
        else:
            return False
        scalars = [k for k, x in step.statistics.items() if pd.api.types.is_scalar(x.learned)]
        return not isinstance(getattr(tree, "op", None), ast.MatMult) and all(
            isinstance(x, ast.Constant) or getattr(x, "id", "") in (*step.inputs, *scalars)
            for x in operands
        )

    def _tried(self, tree: ast.AST) -> Step:
        step = self._step(tree)
        complete = self._trial.complete(step)
        inputs, n = self._trial.inputs(step, complete), int(complete.sum())
        step.elementwise = self._is_elementwise(tree, step)
        step.compares = isinstance(tree, ast.Compare) and isinstance(tree.ops[0], _ORDERINGS)
        if not step.elementwise:
            works = not n or dependence.on_rows(step, inputs, np.arange(n)) is not None
            step.reach = dependence.reach_of(step, inputs, n) if works else Reach.SAMPLE
        return step

    def _by_rows(self, code: _Code) -> Step:
        """Keep the parts as steps of their own, unless they make sense only together.

        They do in ``np.arange(len(x))``, ``np.r_[np.nan, x[:-1]]`` and a double ``np.argsort``.
        """
        step = self._tried(code.frozen)
        doubtful = (Reach.RUN, Reach.SAMPLE) if step.statistics else (Reach.RUN,)
        suits = step.inputs and step.reach not in doubtful
        whole = ast.dump(code.frozen) == ast.dump(code.open)
        return step if suits or whole else self._tried(code.open)


def plan(
    factor: Expression, columns: pd.DataFrame, usable: np.ndarray, whole: Collection[str]
) -> Step | Column:
    """Return a factor's last step. ``whole`` names the columns that label categories.

    The code is tried on all rows, as a lag may show only there. If it fails, the cause may lie in
    rows that are not ``usable``, or in dates that lack pandas' methods.
    """
    failures = []
    for as_times in (False, True):
        named = {k: Column(x, x in whole, as_times) for k, x in factor.columns.items()}
        for rows in (np.arange(len(columns)), np.flatnonzero(usable)):
            try:
                with warnings.catch_warnings(action="ignore"):
                    return _Planner(factor, named, Evaluation(columns, rows, Purpose.TRIAL)).plan()
            except Failed as error:
                failures.append(error)
    raise failures[-1]
