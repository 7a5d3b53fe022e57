"""Where each row's effects lie in the vector of all levels' effects."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse


class Factor(NamedTuple):
    """Each row's level, from 0 and without gaps, and the number of effects in a level."""

    codes: np.ndarray
    width: int

    @property
    def levels(self) -> int:
        """How many there are."""
        return int(self.codes.max()) + 1


def is_within(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Tell whether all rows that share a code of ``inner`` share their value of ``outer``."""
    last = np.zeros(inner.max() + 1, outer.dtype)
    last[inner] = outer
    return bool(np.array_equal(last[inner], outer))


class Layout:
    """Some factors, the one with the most effects first. A level's effects lie side by side.

    ``columns`` has each factor's part of a row of U, and ``spans`` its part of the vector.
    ``effects[places]`` is U.
    """

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.factors = list(factors)
        widths = np.cumsum([0, *(f.width for f in factors)]).tolist()
        sizes = np.cumsum([0, *(f.width * f.levels for f in factors)]).tolist()
        self.columns, self.spans = ([slice(*x) for x in pairwise(ends)] for ends in (widths, sizes))
        self.width, self.size = widths[-1], sizes[-1]
        self.places = np.hstack(
            [
                start + f.codes[:, None] * f.width + np.arange(f.width)
                for f, start in zip(factors, sizes, strict=False)
            ]
        )
        cells = self.places.size
        self._adder = sparse.csc_array(
            (np.ones(cells), self.places.ravel(), np.arange(cells + 1)), shape=(self.size, cells)
        )

    def total(self, rows: np.ndarray) -> np.ndarray:
        """Sum an array that is laid out like U, and may have further axes, within each level."""
        flat = rows.reshape(self.places.size, rows[0, 0].size)
        return (self._adder @ flat).reshape(self.size, *rows.shape[2:])

    def by_factor(self, values: np.ndarray) -> list[np.ndarray]:
        """Split an array that is laid out like the vector. Each part has a row for each level."""
        return [
            values[span].reshape(f.levels, f.width, *values.shape[1:])
            for f, span in zip(self.factors, self.spans, strict=True)
        ]

    def blocks(self, rows: np.ndarray) -> list[np.ndarray]:
        """Sum the rows' matrices within each level, and keep each factor's own part of them."""
        parts = zip(self.by_factor(self.total(rows)), self.columns, strict=True)
        return [part[:, :, own] for part, own in parts]

    def times(self, matrices: Sequence[np.ndarray], values: np.ndarray) -> np.ndarray:
        """Multiply each level's part of ``values`` by its factor's matrix."""
        parts = zip(matrices, self.by_factor(values), strict=True)
        return np.concatenate(
            [
                np.einsum("ab,lb...->la...", m, x).reshape(len(x) * len(m), *values.shape[1:])
                for m, x in parts
            ]
        )
