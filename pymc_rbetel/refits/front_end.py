"""What a front end knows of its ordinary estimate, which need not be the root of its g."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_rbetel.refits import line
from pymc_rbetel.refits.base import Posterior, Subject
from pymc_rbetel.terms.structure import Structure


@dataclasses.dataclass
class Ordinary:
    """It lives in the tag ``ordinary`` of the coefficients, and is pickled without the data."""

    all_rows: np.ndarray | str  # or why there is no such estimate
    kept: np.ndarray | None  # on the rows that the screen keeps, if the user chose priors
    sources: np.ndarray | None  # the user's row behind each of g's, if some are split
    subject: Callable[[np.ndarray], Subject] | None  # given the user's rows that are kept

    def __getstate__(self) -> dict[str, Any]:
        """Leave the data out, as each worker would get a copy."""
        return vars(self) | {"subject": None}

    def by_label(self, flagged: np.ndarray) -> np.ndarray:
        """Flag each of the user's rows of which any part is."""
        return flagged if self.sources is None else np.bincount(self.sources, flagged) > 0

    def line(self, flagged: np.ndarray, posterior: Posterior) -> str:
        """Say what setting some of the user's rows aside did."""
        count = line.counted(flagged)
        if isinstance(self.all_rows, str):
            return line.without_estimate(count, self.all_rows)
        return line.compared(count, posterior, self.all_rows, self.kept)


def ordinary_of(structure: Structure) -> tuple[str, Ordinary] | None:
    """Return the coefficients' name and their `Ordinary`, unless the model has gained a term."""
    model = structure.model
    found = (x for x in (*model.free_RVs, *model.deterministics) if hasattr(x.tag, "ordinary"))
    beta = next(found, None)
    return None if beta is None or len(structure.terms) != 1 else (beta.name, beta.tag.ordinary)
