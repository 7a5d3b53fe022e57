"""Tell when a difference in the linear predictor is the log of a ratio."""

import ast
import math

import numpy as np

from pymc_rbetel.families import LINKS
from pymc_rbetel.regression.design import Design
from pymc_rbetel.regression.formula.names import BUILT_IN, Expression

_LOG_BASES: dict[object, float] = {
    np.log: 1.0,
    np.log1p: 1.0,
    np.log2: math.log(2),
    np.log10: math.log(10),
}


def _meaning(node: ast.expr, response: Expression) -> object:
    if isinstance(node, ast.Attribute):
        return getattr(_meaning(node.value, response), node.attr, None)
    return {**BUILT_IN, **response.context}.get(getattr(node, "id", ""))


def _of_logarithm(node: ast.expr, response: Expression) -> float | None:
    """Return the log of the base, if some code is a logarithm, or a sum or difference of such."""
    if isinstance(node, ast.BinOp):
        left = _of_logarithm(node.left, response)
        if isinstance(node.op, ast.Mult) and getattr(node.right, "value", None) == 1:
            return left
        added = isinstance(node.op, ast.Add | ast.Sub)
        return left if added and left == _of_logarithm(node.right, response) else None
    if not (isinstance(node, ast.Call) and node.args):
        return None
    if (function := _meaning(node.func, response)) is BUILT_IN["I"]:
        return _of_logarithm(node.args[0], response)
    return _LOG_BASES.get(function) if isinstance(function, np.ufunc) else None


def log_base(design: Design) -> float:
    """Return what turns the coefficients into natural logs of ratios, or refuse."""
    family, response = design.options.family, design.syntax.factors[design.syntax.response]
    if family in (LINKS["log"], LINKS["logit"]):
        return 1.0
    if not family.in_units_of_y:
        raise ValueError(
            f"exponentiate=True gives no ratio under the {design.options.link} link. Fit with "
            "link='logit' for odds ratios, or call effects() for changes in the probability."
        )
    if (found := _of_logarithm(response.tree, response)) is None:
        raise ValueError(
            f"exponentiate=True gives no ratio here, as the response {design.parts.response!r} is "
            "not written as a logarithm. Write np.log(y) in the formula, or fit with link='log'. "
            "If it holds logarithms already, apply np.exp to the columns lower and upper."
        )
    return found
