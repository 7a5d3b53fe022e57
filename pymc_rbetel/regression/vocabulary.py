"""The words for a `Regression`: its terms, its rows' labels and its options."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from pymc_rbetel import names
from pymc_rbetel.inputs import arrays
from pymc_rbetel.inputs.vocabulary import Vocabulary
from pymc_rbetel.regression.design import Design
from pymc_rbetel.regression.levels import stored


class FormulaVocabulary(Vocabulary):
    """It holds only labels, so it pickles whatever the formula calls."""

    parameter = "term"
    estimate = where_met = "the ordinary estimate"

    keep_all = settle_rows = "pass robust=False"
    screen_plainly = "drop terms"
    free_rows = "tune for longer, or pass robust=False"
    priors = "priors (the option priors=)"
    to_see_the_screen = ""

    hand_written = False
    _robust = False
    _of_levels: Mapping[str, list[str]] = MappingProxyType(
        {}
    )  # for the pickles of earlier releases

    def __init__(self, design: Design, own_priors: bool, robust: bool) -> None:
        self._robust = robust
        self.response, self.own_priors = repr(design.parts.response), own_priors
        self.instruments = design.parts.instruments is not None
        self.condition = "instrument" if self.instruments else "term"
        self._terms, self._columns = design.terms, design.instruments
        self._index, self._groups = design.row_labels, design.group_labels
        self._of_levels = stored.labels(design.groupings)
        largest = [*design.rows.Z.max(axis=0), *design.rows.X.max(axis=0)]
        self._by_largest = list(zip(largest, [*design.instruments, *design.terms], strict=True))

    def within(self, term: str) -> str:
        """Say nothing, as there is one likelihood term."""
        return ""

    def indicators(self, name: str) -> str:
        """Name the indicators by what they do."""
        return "outlier flags"

    def rows(self, positions: Sequence[int] | np.ndarray, name: str) -> str:
        """Name some rows by the frame's index."""
        return arrays.listing(self._index[np.asarray(positions)].tolist(), "row")

    def group(self, row: int, name: str) -> str:
        """Name a row's group by its label."""
        assert self._groups is not None
        return f"{arrays.listing([self._groups.iloc[row]], 'group')} of {self._groups.name!r}"

    def against_wild_rows(self, screened: bool) -> str:
        """Never ask for a screen that has run. That of the regressors may leave no indicators."""
        return super().against_wild_rows(screened or self._robust)

    def columns(self, positions: Sequence[int] | np.ndarray) -> str:
        """Name the terms, or the instruments, that the residuals multiply."""
        return arrays.listing([self._columns[j] for j in positions], self.condition)

    def regressor(self, largest: float) -> str:
        """Name the term that reaches ``largest``, if only one does."""
        found = {name for value, name in self._by_largest if value == largest}
        usual = super().regressor(largest)
        return f"{found.pop()!r}, which reaches {largest:.6g}" if len(found) == 1 else usual

    def entries(self, model: Any, name: str, shape: tuple[int, ...]) -> list[str]:
        """Name the coefficients by their terms, however the priors split them into variables."""
        own = {f"{names.COEFFICIENTS}_{j}": term for j, term in enumerate(self._terms)}
        rest = [term for key, term in own.items() if key not in model.named_vars]
        known = {key: [term] for key, term in own.items()} | {
            names.COEFFICIENTS: self._terms,
            f"{names.COEFFICIENTS}_normal": rest,
            "v": ["share of good rows"],
        }
        return known.get(name) or self._of_levels.get(name) or super().entries(model, name, shape)
