"""Show the lines of a description as a table in a notebook."""

import html
import re
from collections.abc import Iterable

# A label, and its text. An empty label continues the line above.
Line = tuple[str, str]

# No colours, so the notebook's theme sets them. Jupyter would align the cells to the right.
_CELL = "text-align: left; vertical-align: top; padding: 0.15em 0.6em"
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"  # for MathJax 2 and 3


def _literal(text: str) -> str:
    # Some viewers ignore those classes, but none pairs delimiters across elements.
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(text))


def table(title: str, lines: Iterable[Line]) -> str:
    """Return HTML in which every label and text shows as it is written."""
    entries: list[tuple[str, list[str]]] = []
    for label, text in lines:
        if label or not entries:
            entries.append((label, []))
        entries[-1][1].append(_literal(text))
    rows = "".join(
        f'<tr><th scope="row" style="{_CELL}; white-space: nowrap">{_literal(label)}</th>'
        f'<td style="{_CELL}; white-space: pre-wrap">{"<br>".join(texts)}</td></tr>'
        for label, texts in entries
    )
    head = f'<thead><tr><th colspan="2" style="{_CELL}">{_literal(title)}</th></tr></thead>'
    return f'<table class="{_NO_MATHEMATICS}">{head}<tbody>{rows}</tbody></table>'
