"""Split a formula into its response, regressors and instruments."""

import re
from typing import NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token

from pymc_rbetel.regression.formula import hints
from pymc_rbetel.regression.formula.bars import Bar, cut

SHAPE = "Write it as 'y ~ x + C(group) + [endogenous ~ instrument]'."


def unreadable(reason: object) -> ValueError:
    """Return the error for a formula that cannot be parsed."""
    return ValueError(f"The formula cannot be read: {reason}\n{SHAPE}")


def tokens_of(text: str) -> list[Token]:
    """Return formulaic's tokens, with a chain such as ``x.rolling(3).mean()`` as one."""
    tokens: list[Token] = []
    try:
        for token in tokenize(text):
            chained = token.token.startswith(".") and text[token.source_start] == "."
            if chained and tokens and tokens[-1].kind is Token.Kind.PYTHON:
                tokens[-1].token = f"({tokens[-1].token}){token.token}"
            else:
                tokens.append(token)
    except FormulaicError as error:
        raise unreadable(error) from None
    return tokens


class Parts(NamedTuple):
    """The text of each part. Without brackets there are no instruments."""

    response: str
    regressors: str
    instruments: str | None
    endogenous: list[str]
    bars: tuple[Bar, ...] = ()


def _marks(formula: str, characters: str) -> list[int]:
    """Return the places where some characters are operators or brackets."""
    return [
        at
        for token in tokens_of(formula)
        if token.kind.value in ("operator", "context")
        for at in range(token.source_start, token.source_end + 1)
        if formula[at] in characters
    ]


def _between(text: str, marks: list[int]) -> list[str]:
    return [text[a + 1 : b] for a, b in zip([-1, *marks], [*marks, None], strict=True)]


def _summands(text: str) -> list[str]:
    """Return the terms that a text adds up. One that it takes away keeps its minus."""
    depth, signs = 0, []
    for at in _marks(text, "()+-"):
        depth += (text[at] == "(") - (text[at] == ")")
        signs += [at] * (text[at] in "+-" and not depth)
    minus = ["", *("-" * (text[at] == "-") for at in signs)]
    return [a + b.strip() for a, b in zip(minus, _between(text, signs), strict=True) if b.strip()]


def _in_place_of_bars(response: str, right: list[str], pattern: str) -> str:
    sections = [_summands(x) for x in right]
    if not (re.fullmatch(r"~\|\|?~?", pattern) and all(sections)):
        return (
            "Pass fixed effects as absorb='column'. Random ones go in parentheses, as in "
            "'y ~ x + (1 | column)'."
        )
    instruments = sections.pop() if pattern.endswith("~") else []
    return hints.for_sections(response.strip(), sections, instruments)


def split(formula: str) -> Parts:
    """Put each bracket's left side among the regressors, and its right among the instruments."""
    if not isinstance(formula, str):
        raise ValueError(f"formula must be text, but is a {type(formula).__name__}. {SHAPE}")
    typed, (formula, bars) = formula, cut(formula, _marks(formula, "~[]|()"))
    marks = _marks(formula, "~[]|")
    pattern = "".join(formula[at] for at in marks)
    response, *right = _between(formula, marks)
    if "|" in pattern:
        raise ValueError(f"The formula has a '|'. {_in_place_of_bars(response, right, pattern)}")
    sides = [response, *right[1::3], *right[2::3], "".join(right)]
    if not re.fullmatch(r"~(\[~\])*", pattern) or not all(side.strip() for side in sides):
        raise ValueError(f"The formula {typed!r} lacks a part, or has a stray ~. {SHAPE}")

    def joined(side: int) -> str:
        inner = zip(right[side::3], right[3::3], strict=True)
        return right[0] + "".join(f"({chosen}){rest}" for chosen, rest in inner)

    instruments = joined(2) if right[1:] else None
    return Parts(response.strip(), joined(1), instruments, right[1::3], tuple(bars))
