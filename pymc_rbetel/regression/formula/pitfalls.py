"""Code that would run, but not as a user of R means it."""

import ast
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Token

from pymc_rbetel.regression import frame
from pymc_rbetel.regression.formula import values

_FACTORS = (Token.Kind.NAME, Token.Kind.PYTHON)


def exclusive_or(left: Any, right: Any) -> Any:
    """Stand in for ``^``, which on whole numbers would give 1 for 3^2. Pickles name this."""
    for side in (left, right):
        if frame.kind_of(pd.Series(np.ravel(values.unwrapped(side)))) == "number":
            raise TypeError("Python's power is **, and ^ is its exclusive or, for booleans")
    return left ^ right


def compares_too_late(tree: ast.AST) -> bool:
    """Tell whether code has a test such as ``x > 0 & b``, in which Python takes & first."""
    for node in (x for x in ast.walk(tree) if isinstance(x, ast.Compare)):
        # Parentheses would lie between the ends of the comparison and those of its side.
        for side, end in ((node.left, "col_offset"), (node.comparators[-1], "end_col_offset")):
            logical = isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr)
            if logical and getattr(side, end) == getattr(node, end):
                return True
    return False


def idle_powers(tokens: Sequence[Token]) -> Iterator[str]:
    """Yield a warning for each power of one factor, which only crosses it with itself."""
    words = [
        f"`{x.token}`" if x.kind is Token.Kind.NAME and not x.token.isidentifier() else x.token
        for x in tokens
    ]
    for at in range(1, len(tokens) - 1):
        if tokens[at].kind is not Token.Kind.OPERATOR or words[at] not in ("^", "**"):
            continue
        start = at - 1
        while start and words[start:at].count(")") > words[start:at].count("("):
            start -= 1
        factors = {x.token for x in tokens[start:at] if x.kind in _FACTORS}
        base, power = "".join(words[start:at]), words[at + 1]
        if len(factors) == 1 and "." not in (x.token for x in tokens[start:at]) and power != "1":
            yield (
                f"The term {base}{words[at]}{power} is only {base}, as a power in a formula makes "
                f"interactions. For arithmetic write I({base}**{power})."
            )
