"""Refuse collinear terms, and leave out instruments that add nothing."""

import numpy as np
import pandas as pd

from pymc_rbetel.estimation.demeaning import Effects
from pymc_rbetel.inputs import arrays, rank
from pymc_rbetel.regression.formula import matrices


def require_independent(
    matrix: np.ndarray, names: list[str], role: str, counts: np.ndarray | None = None
) -> None:
    """Refuse collinear terms, and name those that they depend on. ``counts`` has rows' trials."""
    size, unit_name = (len(matrix), "rows") if counts is None else (counts.sum(), "trials")
    if size <= len(names):
        raise ValueError(
            f"There are {size} {unit_name} for {len(names)} {role}, and there must be more. Add "
            "data, or drop terms; a text column makes a term of each of its values."
        )
    if dependent := rank.collinear_columns(matrix):
        j, unit = dependent[0], matrix / (np.linalg.norm(matrix, axis=0) + 1e-300)
        mix = np.abs(np.linalg.lstsq(unit[:, :j], unit[:, j])[0])
        others = [names[k] for k in np.flatnonzero(mix > 1e-6)]
        cause = f"a combination of {arrays.listing(others, 'term')}" if others else "always 0"
        raise ValueError(
            f"The {role} are collinear: {names[j]!r} is {cause}. Drop it from the formula, or "
            "merge its category with another."
        )


def without_redundant(
    coding: matrices.Coding, regressors: pd.Index, absorbed: list[np.ndarray], weights: np.ndarray
) -> pd.DataFrame:
    """Return the instruments, less the dummies that the others and the absorbed effects span.

    Only their span counts, and the user wrote a term, not its columns. A term that would lose
    every column keeps them all, and is refused later.
    """
    Z = coding.fitted
    spare = [own for own in coding.dummies if len(own) > 1 and not regressors.isin(own).any()]
    if not spare:
        return Z
    last = [name for own in spare for name in own]
    ordered = Z[[*Z.columns.drop(last), *last]]
    matrix = ordered.to_numpy()
    if absorbed:
        matrix = Effects(matrix, absorbed, weights).residuals
    lost = set(ordered.columns[rank.collinear_columns(matrix)])
    return Z.drop(columns=[x for own in spare if not lost >= set(own) for x in own if x in lost])
