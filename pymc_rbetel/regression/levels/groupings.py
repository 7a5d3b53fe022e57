"""The grouping factors of a formula: their levels, and the columns whose effects vary by level."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rbetel.estimation.levels.layout import is_within
from pymc_rbetel.estimation.rows import Rows
from pymc_rbetel.families import Family
from pymc_rbetel.families.base import Share
from pymc_rbetel.inputs import arrays, rank
from pymc_rbetel.regression import frame

CONSTANT = "1"  # the intercept's name on the left of a bar


def _distinct(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Return a column's codes and sorted labels. Ids that a gap made floats are whole again."""
    codes, labels = pd.factorize(column, sort=True)
    labels = pd.Index(labels.tolist(), name=column.name, tupleize_cols=False)
    whole = labels.dtype.kind == "f" and (labels % 1 == 0).all() and abs(labels).max() < 2**53
    return codes, labels.astype(np.int64) if whole else labels


class Levels:
    """The combinations of labels that some columns hold.

    Attributes
    ----------
    codes : ndarray
        Each row's level.
    labels : Index
        Each level's label. Those of several columns are joined by colons.
    """

    def __init__(self, columns: pd.DataFrame) -> None:
        codes, known = zip(*(_distinct(x) for _, x in columns.items()), strict=True)
        self._known = dict(zip(columns, known, strict=True))
        self.name = ":".join(map(str, columns))
        self._cells = pd.MultiIndex.from_arrays(codes).unique().sort_values()
        self.codes = self._cells.get_indexer(pd.MultiIndex.from_arrays(codes)).astype(np.int64)
        parts = [x[self._cells.get_level_values(k)] for k, x in enumerate(known)]
        joined = [":".join(map(str, cell)) for cell in zip(*parts, strict=True)]
        if len(set(joined)) < len(joined):  # the labels have colons of their own
            joined = [":".join(map(repr, cell)) for cell in zip(*parts, strict=True)]
        self.labels = (parts[0] if len(parts) == 1 else pd.Index(joined)).rename(self.name)
        self.texts = joined

    @property
    def columns(self) -> list[str]:
        """The frame's columns that make the levels."""
        return list(self._known)

    def places(self, columns: pd.DataFrame) -> np.ndarray:
        """Return the level of each of some other rows, or -1 for a new one."""
        codes = [frame.places(columns[name], known) for name, known in self._known.items()]
        return self._cells.get_indexer(pd.MultiIndex.from_arrays(codes))


class Grouping(NamedTuple):
    """A factor with all of its bars. The effects within each of the ``blocks`` are correlated."""

    levels: Levels
    codes: np.ndarray
    Z: np.ndarray  # the column that each effect multiplies
    effects: list[str]
    blocks: list[range]

    @property
    def name(self) -> str:
        """The factor as the formula writes it."""
        return self.levels.name

    @property
    def size(self) -> int:
        """The number of levels."""
        return len(self.levels.labels)

    @property
    def terms(self) -> list[str]:
        """The name of each effect, such as "x | g"."""
        return [f"{effect} | {self.name}" for effect in self.effects]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The effects that are correlated."""
        return [pair for block in self.blocks for pair in itertools.combinations(block, 2)]

    @property
    def sds(self) -> list[str]:
        """The name of each effect's sd."""
        return [f"sd({term})" for term in self.terms]

    @property
    def correlations(self) -> list[str]:
        """The name of each of the `pairs`' correlation."""
        return [f"cor({self.effects[i]}, {self.effects[j]} | {self.name})" for i, j in self.pairs]

    def where(self, chosen: np.ndarray) -> "Grouping":
        """Return the same levels for some of the rows."""
        return self._replace(codes=self.codes[chosen], Z=self.Z[chosen])


def spread_names(groupings: Sequence[Grouping]) -> list[str]:
    """Name all sds and correlations, in the order of a summary."""
    return [name for own in groupings for name in (*own.sds, *own.correlations)]


def grouping(columns: pd.DataFrame, bars: Sequence[tuple[pd.DataFrame, bool]]) -> Grouping:
    """Join one factor's ``bars``: each one's matrix, and whether its effects are correlated."""
    levels, blocks, effects = Levels(columns), list[range](), list[str]()
    for matrix, correlated in bars:
        own = range(len(effects), len(effects) + matrix.shape[1])
        blocks += [own] if correlated else [range(j, j + 1) for j in own]
        effects += list(matrix.columns)
    Z = np.hstack([matrix.to_numpy() for matrix, _ in bars])
    return Grouping(levels, levels.codes, Z, effects, blocks)


def _require_distinct(own: Grouping) -> None:
    if own.size < 2:
        raise ValueError(
            f"The factor {own.name!r} has one level, so there is no spread between levels to "
            "estimate. Drop its term, or group by a finer column."
        )
    if dependent := rank.collinear_columns(own.Z):
        remedy = "Drop it"
        if own.effects[dependent[0]] == CONSTANT:
            remedy = f"Every bar has an intercept unless it begins with 0, as (0 + x | {own.name})"
        raise ValueError(
            f"The effects by {own.name!r} are collinear: {own.terms[dependent[0]]!r} is 0, or "
            f"repeats those before it. {remedy}."
        )


def known_dispersion(
    groupings: Sequence[Grouping], family: Family, y: np.ndarray, counted: bool
) -> bool:
    """Tell whether the rows vary just as the family says, given their levels' effects.

    Trials and outcomes of 0 or 1 have no choice. Counts do if each row has an effect of its own,
    which is then the only measure of their overdispersion.
    """
    if isinstance(family, Share):
        return counted or bool(np.isin(y, (0, 1)).all())
    saturated = any(own.size == len(y) for own in groupings)
    return saturated and not family.linear and bool((y % 1 == 0).all())


def check_levels(
    groupings: Sequence[Grouping], family: Family, rows: Rows, totals: np.ndarray | None
) -> None:
    """Refuse levels whose spread the rows cannot tell."""
    for own in groupings:
        _require_distinct(own)
    for a, b in itertools.combinations(groupings, 2):
        if a.size == b.size and is_within(a.codes, b.codes):
            raise ValueError(
                f"The factors {a.name!r} and {b.name!r} split the rows in the same way, so their "
                "spreads cannot be told apart. Group by one of them only."
            )
    exact = known_dispersion(groupings, family, rows.y, totals is not None)
    n = len(rows.y) if totals is None else totals.sum()
    for own in groupings:
        if own.size == n and (isinstance(family, Share) or not exact):
            raise ValueError(
                f"Each level of {own.name!r} has one row, so the levels' spread cannot be told "
                "from the rows' own. Drop its term, or group by a coarser column."
            )
        if not exact and own.size * len(own.effects) >= n:
            raise ValueError(
                f"There are {n} rows for {own.size * len(own.effects)} effects by {own.name!r}, "
                f"the {arrays.listing(own.effects, 'effect')} in each of {own.size} levels. So "
                "their spread cannot be told from the rows' own. Drop a slope, or group by a "
                "coarser column."
            )
        if not exact and is_within(own.codes, rows.y):
            raise ValueError(
                f"The response never varies within a level of {own.name!r}, so the levels fit it "
                "exactly. Keep one row of each level, and drop the term."
            )
