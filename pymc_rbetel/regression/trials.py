"""Successes out of trials: check them, and turn them into rows whose number ignores the totals."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import stats

from pymc_rbetel.estimation.rows import Rows
from pymc_rbetel.families import Family
from pymc_rbetel.families.base import Share
from pymc_rbetel.inputs import arrays

# What rounding leaves of a share times its total: absolutely, and relative to a vast count.
_ROUNDING, _RELATIVE_ROUNDING = 1e-6, 1e-15
_MOST_TRIALS = 2**53  # beyond this, doubles cannot count one by one
# Dispersion worth a mention: errors a tenth too small, and no accident of a sound model.
_NOTABLE, _BY_CHANCE = 1.2, 1e-3


def _whole(x: np.ndarray) -> np.ndarray:
    return np.isclose(x, np.round(x), rtol=_RELATIVE_ROUNDING, atol=_ROUNDING)


def _rows(index: pd.Index, chosen: np.ndarray) -> str:
    return arrays.listing(index[chosen].tolist(), "row")


def _as_counts(x: np.ndarray, index: pd.Index, subject: str, remedy: str) -> np.ndarray:
    for fault, wrong in (("negative", x < -_ROUNDING), ("not a whole number", ~_whole(x))):
        if wrong.any():
            raise ValueError(f"{subject} is {fault} in {_rows(index, wrong)}. {remedy}")
    return np.round(x)


def require_within(
    successes: np.ndarray, totals: np.ndarray | int, index: pd.Index, response: str, name: Hashable
) -> None:
    """Refuse more successes than trials."""
    if (above := successes > totals).any():
        raise ValueError(
            f"The response {response!r} exceeds the trials {name!r} in {_rows(index, above)}. "
            "trials names the totals: successes plus failures."
        )


def read(
    y: np.ndarray, totals: np.ndarray, index: pd.Index, response: str, name: Hashable
) -> tuple[np.ndarray, np.ndarray]:
    """Return the successes and the totals as integers. ``name`` is the totals' column."""
    subject = f"Column {name!r}, given as trials,"
    totals = _as_counts(totals, index, subject, "Count the trials; sampling weights go in weights.")
    if not (totals.min() > 0 and totals.sum() <= _MOST_TRIALS):
        raise ValueError(
            f"{subject} runs from {totals.min():g} to {totals.max():g}. Each total must be 0 or a "
            f"count, and all together at most {_MOST_TRIALS:.0e}. Check the column."
        )
    if y.min() >= 0 and y.max() <= 1 and not _whole(y).all():
        raise ValueError(
            f"The response {response!r} looks like shares, but with trials it counts the "
            f"successes. Multiply it by {name!r}, and round it."
        )
    remedy = "With trials it counts the successes."
    successes = _as_counts(y, index, f"The response {response!r}", remedy)
    require_within(successes, totals, index, response, name)
    return successes.astype(np.int64), totals.astype(np.int64)


def refuse_counts(y: np.ndarray, family: Family, index: pd.Index, response: str) -> None:
    """Point to ``trials``, if a response that should lie in [0, 1] could count successes."""
    if isinstance(family, Share) and y.max() > 1 and y.min() >= 0 and _whole(y).all():
        raise ValueError(
            f"The response {response!r} lies outside [0, 1] in {_rows(index, y > 1)}, and the "
            f"{family.name} link needs 0 and 1, or shares. If it counts successes, name the "
            "column of totals in trials=. Otherwise recode it; divide percentages by 100."
        )


def as_shares(rows: Rows, successes: np.ndarray, totals: np.ndarray) -> Rows:
    """Return rows whose conditions are the sums over their trials, as errors are linear in y."""
    return rows._replace(y=successes / totals, weights=rows.weights * totals)


def split(
    rows: Rows, successes: np.ndarray, totals: np.ndarray
) -> tuple[Rows, np.ndarray, np.ndarray]:
    """Return each row's successes and failures where it has any, their counts, and their rows."""
    counts = np.column_stack([successes, totals - successes])
    source, failed = np.nonzero(counts)
    rows, counts = rows.where(source), counts[source, failed]
    return rows._replace(y=1.0 - failed, weights=rows.weights * counts), counts, source


def look_like_totals(rows: Rows, family: Family) -> bool:
    """Tell whether y holds shares, and the weights could be the totals that they came from."""
    if not isinstance(family, Share) or _whole(rows.y).all():
        return False
    return bool(_whole(rows.weights).all() and _whole(rows.y * rows.weights).all())


def overdispersion(
    shares: Rows, totals: np.ndarray, coef: np.ndarray, family: Family
) -> float | None:
    """Return Pearson's χ² for each degree of freedom, if it is plainly above 1.

    A single trial cannot be overdispersed, so such rows are left out.
    """
    assert isinstance(family, Share)
    rows, totals = shares.where(totals > 1), totals[totals > 1]
    if (df := len(totals) - len(coef)) < 1:
        return None
    eta = rows.X @ coef + rows.offset
    variances = np.maximum(family.slopes(eta), np.finfo(float).eps)
    statistic = float(totals @ (family.errors(rows.y, eta) ** 2 / variances))
    plain = statistic > max(_NOTABLE * df, stats.chi2.isf(_BY_CHANCE, df))
    return statistic / df if plain else None
