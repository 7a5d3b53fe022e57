"""The words in which warnings and errors speak of a model.

Whoever writes a model by hand knows g and its conditions. Whoever uses a front end knows only
what they typed. So a front end subclasses `Vocabulary`, speaks it while it builds the model, and
attaches it to a variable. Messages take their nouns and remedies from `current`.
"""

import contextlib
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np

from pymc_rbetel.inputs import arrays

_MOST_GROUPS = 3  # in one message, as each may take a phrase


class Vocabulary:
    """The words for a hand-written model. A remedy is a clause that can follow "or"."""

    parameter = "parameter"
    condition = "condition"
    response = "y"
    estimate = "the conditions' own estimate"
    where_met = "where the conditions hold"

    keep_all = "use BETEL (robust=False)"
    screen_plainly = "use rb.screen, which takes the errors to be normal"
    settle_rows = "screen"
    free_rows = "use the default moves, tune for longer, and start from rb.find_start"
    priors = "priors"
    to_see_the_screen = " rb.screen_report(...).plot() shows them."

    instruments: bool | None = None  # None leaves it to the checks to look at g
    own_priors = True  # whether the user chose any prior, which may then be informative
    hand_written = True  # whether the user can change g, its regulariser and the potentials

    def within(self, term: str) -> str:
        """Say which likelihood term is meant, after a noun."""
        return f" in {term!r}"

    def indicators(self, name: str) -> str:
        """Name a vector of indicators, in the plural."""
        return f"indicators {name!r}"

    def rows(self, positions: Sequence[int] | np.ndarray, name: str) -> str:
        """Name some rows of the term or the indicators ``name``."""
        return f"{arrays.listing(positions, 'row')} of {name!r} (counting from 0)"

    def labelled(self, positions: np.ndarray, name: str, labels: Sequence[Any] | None) -> str:
        """Name some rows, for which the model has ``labels``. A front end knows its own."""
        if labels is None or not self.hand_written:
            return self.rows(positions, name)
        return f"{arrays.listing([labels[k] for k in positions], 'row')} of {name!r}"

    def group(self, row: int, name: str) -> str:
        """Name the group that holds a row."""
        return f"the group of {self.rows([row], name)}"

    def groups(self, rows: np.ndarray, name: str) -> str:
        """Name the groups that hold some rows, one in each."""
        shown = ", ".join(self.group(row, name) for row in rows[:_MOST_GROUPS])
        return shown + f" and {len(rows) - _MOST_GROUPS} more" * (len(rows) > _MOST_GROUPS)

    def against_wild_rows(self, screened: bool) -> str:
        """Say what to do about kept rows that decide a parameter, after "Check them, and"."""
        if screened:
            return (
                "correct or drop what is wrong, since the screen has not set it aside. If the "
                "values are real, take the logarithm of a skewed variable"
            )
        if self.hand_written:
            return "use rb.RBETEL with log_odds='auto', which sets such rows aside"
        return "correct or drop what is wrong, or screen the rows with robust=True"

    def columns(self, positions: Sequence[int] | np.ndarray) -> str:
        """Name some columns of g."""
        return f"{arrays.listing(positions, 'column')} of g"

    def regressor(self, largest: float) -> str:
        """Name a regressor that is known only by its largest value."""
        return f"the one that reaches {largest:.6g}"

    def entries(self, model: Any, name: str, shape: tuple[int, ...]) -> list[str]:
        """Name each entry of a variable, by its coordinates where it has them."""
        dims = model.named_vars_to_dims.get(name) or ()
        known = [model.coords.get(dim) for dim in dims] if len(dims) == len(shape) else []
        axes = [
            known[k] if known and known[k] is not None and len(known[k]) == size else range(size)
            for k, size in enumerate(shape)
        ]
        return [
            f"{name}[{', '.join(str(axis[k]) for axis, k in zip(axes, index, strict=True))}]"
            if shape
            else name
            for index in np.ndindex(shape)
        ]


_BY_HAND = Vocabulary()
_CURRENT = ContextVar("vocabulary", default=_BY_HAND)


def current() -> Vocabulary:
    """Return the vocabulary that is being spoken."""
    return _CURRENT.get()


@contextlib.contextmanager
def speaking(words: Vocabulary) -> Iterator[None]:
    """Make ``words`` the `current` vocabulary within a block."""
    token = _CURRENT.set(words)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def attach(variable: Any, words: Vocabulary) -> None:
    """Leave ``words`` on a named variable, with which they are pickled and cloned."""
    variable.tag.vocabulary = words


def of(model: Any) -> Vocabulary:
    """Return the vocabulary that is attached to a model."""
    tags = (variable.tag for variable in model.named_vars.values())
    return next((tag.vocabulary for tag in tags if hasattr(tag, "vocabulary")), _BY_HAND)


def row_labels(model: Any, name: str, g: Any, n: int) -> Sequence[Any] | None:
    """Return any labels of g's ``n`` rows. ``name`` is that of its indicators or its term."""
    (dim,) = model.named_vars_to_dims.get(name) or (None,)
    labels = model.coords.get(dim) or getattr(g.tag, "index", None)
    return labels if labels is not None and len(labels) == n else None  # or of earlier data


def sentence(clause: str) -> str:
    """Begin a clause with a capital, and leave the names in it as they are."""
    return clause[:1].upper() + clause[1:]
