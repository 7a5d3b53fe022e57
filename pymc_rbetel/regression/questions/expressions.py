"""Read linear expressions in the coefficients.

formulaic does the algebra. A term's name may hold any character, so the names are found here.
"""

import difflib
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_OPERATOR = re.compile(r"\*\*|[-+*/=,^]")
_EXAMPLE = "Add terms, subtract them and multiply them by numbers, as in 'a - 2 * b' or 'a = b'."


class Linear(NamedTuple):
    """Some ``weights`` times the coefficients at some ``places``, plus a ``constant``."""

    label: str
    places: list[int]
    weights: np.ndarray
    constant: float


class _Token(NamedTuple):
    start: int
    end: int
    value: int | str  # a term's place, or a number or an operator as formulaic reads it


def _past(text: str, at: int, name: str) -> int | None:
    """Return where a name that starts ``at`` ends. Spaces and the kind of quotes do not count."""
    for wanted in name.replace(" ", "").replace('"', "'"):
        while text[at : at + 1] == " ":
            at += 1
        if text[at : at + 1].replace('"', "'") != wanted:
            return None
        at += 1
    return at


class _Reader:
    """Cuts a text into names, numbers and operators, in every way that it can."""

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self._text, self._names = text, names
        self._stuck = 0  # the furthest place where a name was due

    def _terms(self, at: int) -> Iterator[_Token]:
        text = self._text
        quoted = [(j, f"`{name}`") for j, name in enumerate(self._names)] * (text[at] == "`")
        found = [
            (_Token(at, end, j), text[at:end] == name)
            for j, name in [*enumerate(self._names), *quoted]
            if (end := _past(text, at, name)) is not None
        ]
        # A name as it is printed wins over a looser spelling, and over a name in added backticks.
        exact = {x.end: x for x, same in reversed(found) if same}
        yield from exact.values()
        yield from (x for x, _ in found if x.end not in exact)

    def _options(self, at: int, operand: bool) -> Iterator[tuple[_Token, bool]]:
        """Yield each possible next token, and whether an operand must follow it."""
        text = self._text
        if operand:
            self._stuck = max(self._stuck, at)
            yield from ((x, False) for x in self._terms(at))
            if number := _NUMBER.match(text, at):
                yield _Token(at, number.end(), np.format_float_positional(float(number[0]))), False
            if text[at] in "(+-":
                yield _Token(at, at + 1, text[at]), True
        elif text[at] == ")":
            yield _Token(at, at + 1, ")"), False
        elif operator := _OPERATOR.match(text, at):
            yield _Token(at, operator.end(), operator[0]), True

    def readings(self) -> Iterator[list[_Token]]:
        """Yield the tokens of each reading."""
        todo: list[tuple[list[_Token], bool]] = [([], True)]
        while todo:
            tokens, operand = todo.pop()
            rest = self._text[tokens[-1].end if tokens else 0 :].lstrip()
            if rest:
                options = self._options(len(self._text) - len(rest), operand)
                todo += [([*tokens, token], following) for token, following in options]
            elif not operand:
                yield tokens

    def fault(self) -> ValueError:
        """Say why there is no reading."""
        text, word, depth = self._text, "", 0
        for letter in text[self._stuck :]:
            depth += (letter in "([") - (letter in ")]")
            if depth < 0 or (not depth and not word.count("`") % 2 and _OPERATOR.match(letter)):
                break
            word += letter
        word, names = word.strip(" `"), self._names
        if (
            not word
            or word in names
            or all(x in names or _NUMBER.fullmatch(x) for x in word.split())
        ):
            return ValueError(f"The expression {text!r} cannot be read. {_EXAMPLE}")
        if any(f"({name})" in word for name in names) and word.startswith(("exp(", "np.exp(")):
            return ValueError(f"The expression {text!r} is not linear. Pass exponentiate=True.")
        within = [name for name in names if re.search(rf"(?<!\w){re.escape(word)}(?!\w)", name)]
        nearest = difflib.get_close_matches(word, within or names, 1, 0)[0]
        return ValueError(
            f"The expression {text!r} names the term {word!r}, which the model does not have. The "
            f"nearest is {nearest!r}; summary() lists them all. {_EXAMPLE}"
        )


def _code(tokens: Sequence[_Token]) -> str:
    """Write the tokens for formulaic, which takes no sign after an operator."""
    code, last, operand = [], "", True
    for *_, value in tokens:
        if operand and value in ("+", "-"):
            code += [f"(-1) {'/' if last == '/' else '*'}"] * (value == "-")
            continue
        code.append(last := f"b{value}" if isinstance(value, int) else value)
        operand = last == "(" or bool(_OPERATOR.match(last))
    return " ".join(code)


def _linear(text: str, tokens: Sequence[_Token]) -> Linear:
    label, parts = text[tokens[0].start : tokens[-1].end], [x.value for x in tokens]
    places = sorted({x for x in parts if isinstance(x, int)})
    unreadable = ValueError(f"The expression {label!r} cannot be read. {_EXAMPLE}")
    curved = ValueError(
        f"The expression {label!r} is not linear. {_EXAMPLE} Compute anything else from the draws "
        "in idata.posterior['beta']; an interaction is written a:b."
    )
    if "**" in parts or "^" in parts:
        raise curved
    if parts.count("=") > 1:
        raise ValueError(f"The expression {label!r} has several =. Write 'a = b, b = c'.")
    try:
        found = LinearConstraints.from_spec(_code(tokens), [f"b{j}" for j in places] or ["b"])
    except RuntimeError:
        raise curved from None
    except (FormulaicError, ValueError, ZeroDivisionError):
        raise unreadable from None
    if found.n_constraints != 1 or "inf" in parts:
        raise unreadable
    if not found.constraint_matrix.any():
        raise ValueError(f"The expression {label!r} depends on no term. {_EXAMPLE}")
    return Linear(label, places, found.constraint_matrix[0], -found.constraint_values[0])


def _read(text: str, names: Sequence[str]) -> Iterator[Linear]:
    reader = _Reader(text, names)
    if not (readings := list(islice(reader.readings(), 2))):
        raise reader.fault()
    if len(readings) > 1:
        raise ValueError(
            f"The expression {text!r} can be read in two ways, as a term's name looks like "
            "arithmetic or a number. Put each name in `backticks`, and write a number as 2.0."
        )
    start, depth, tokens = 0, 0, readings[0]
    for k, token in enumerate(tokens):
        depth += (token.value == "(") - (token.value == ")")
        if token.value == "," and not depth:
            yield _linear(text, tokens[start:k])
            start = k + 1
    yield _linear(text, tokens[start:])


def read(expressions: str | Sequence[str], names: Sequence[str]) -> list[Linear]:
    """Return each expression, with the right of any = taken from its left."""
    many = np.iterable(expressions) and not isinstance(expressions, str | dict)
    texts: list = list(expressions) if many else [expressions]
    if not texts or not all(isinstance(x, str) for x in texts):
        raise ValueError(f"expressions must be text, or a list of texts. {_EXAMPLE}")
    return [x for text in texts for x in _read(text, names)]
