"""Take lme4's terms, such as ``(1 + x | g)``, out of a formula."""

from collections.abc import Sequence
from typing import NamedTuple

EXAMPLE = "'y ~ x + (1 + x | g)'"


class Bar(NamedTuple):
    """The text on either side of a bar. A double one leaves the effects uncorrelated."""

    effects: str
    factors: str
    correlated: bool


def _read(formula: str, start: int, bars: list[int], end: int) -> Bar:
    left, right = formula[start + 1 : bars[0]].strip(), formula[bars[-1] + 1 : end].strip()
    if bars[-1] - bars[0] > 1 or not (left and right):
        raise ValueError(
            f"The term {formula[start : end + 1]!r} needs one bar, with the effects on its left "
            f"and a grouping column on its right, as in {EXAMPLE}."
        )
    return Bar(left, right, len(bars) == 1)


def cut(formula: str, marks: Sequence[int]) -> tuple[str, list[Bar]]:
    """Return the formula without its bars in parentheses, and those.

    ``marks`` are the places of the characters that are operators or brackets.
    """
    opened: list[tuple[int, list[int]]] = []
    found, rest, done = [], "", 0
    for at in marks:
        if formula[at] == "(":
            opened.append((at, []))
        elif formula[at] == "|" and opened:
            opened[-1][1].append(at)
        elif formula[at] == ")" and opened and (own := opened.pop())[1]:
            start, bars = own
            before, after = formula[:start].rstrip()[-1:], formula[at + 1 :].lstrip()[:1]
            earlier = "".join(formula[k] for k in marks if k < start)
            inside = opened or "~" not in earlier or earlier.count("[") > earlier.count("]")
            if inside or before not in ("+", "~") or after not in ("", "+", "-"):
                raise ValueError(
                    f"The term {formula[start : at + 1]!r} must be added to the right side by "
                    f"itself, as in {EXAMPLE}."
                )
            found.append(_read(formula, start, bars, at))
            kept, done = formula[done:start], at + 1
            rest += kept + "1" if before == "~" else kept.rstrip()[:-1]
    return rest + formula[done:], found
