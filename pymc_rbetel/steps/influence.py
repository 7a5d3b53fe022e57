"""How far θ's conditional mean moves as rows are kept or dropped. NumPy only."""

from collections.abc import Callable

import numpy as np

from pymc_rbetel.kernels.solver.sums import Form

_UNIT = 2.0**-24


class Influence:
    """The first-order shift for one term, in coordinates in which the posterior is N(0, I).

    ``moments`` gives g in those coordinates, and ``s`` holds the rows that they refer to.
    """

    def __init__(
        self, moments: Callable[[np.ndarray], np.ndarray], size: int, s: np.ndarray, form: Form
    ) -> None:
        def total(z: np.ndarray) -> np.ndarray:
            return np.add.reduce(moments(z), axis=0, where=s[:, None] == 1)

        g = moments(np.zeros(size))
        jacobian = np.column_stack([total(axis) - total(-axis) for axis in np.eye(size)]) / 2
        scatter = form.scatter(np.where(s[:, None] == 1, g, 0))
        units = np.linalg.norm(scatter, axis=0)[:, None] + 1e-300
        scatter /= units.T
        rows = np.nan_to_num(
            g @ (np.linalg.lstsq(scatter.T @ scatter, -np.nan_to_num(jacobian / units))[0] / units)
        )
        # A far row widens the posterior more than it moves it.
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1) * _UNIT
        # Whole numbers add without rounding, so the shift is a function of s alone.
        self._rows, self._base = np.nan_to_num(rows).astype(np.int32), s.astype(np.int8)
        self.reset()

    def reset(self) -> None:
        """Begin a chain."""
        self._seen, self._total = self._base.copy(), np.zeros(self._rows.shape[1], np.int64)
        self._shift = self._total * _UNIT

    def shift(self, s: np.ndarray) -> np.ndarray:
        """Return the shift for ``s``, from the rows that changed since the last call."""
        if s.tobytes() != self._seen.tobytes():
            (changed,) = (s != self._seen).nonzero()
            self._seen[changed] = kept = s[changed]
            self._total = self._total + (2 * kept.astype(np.int64) - 1).dot(self._rows[changed])
            self._shift = self._total * _UNIT
        return self._shift
