"""Tell a whole level that lies apart from gross errors that happen to fill one."""

import numpy as np
import pandas as pd
from scipy import stats

from pymc_rbetel.estimation.levels.deletion import Deletion, Line
from pymc_rbetel.estimation.levels.layout import Factor, Layout
from pymc_rbetel.screening.pilots.cells import remote_values

_MOST = 2 / 3  # of a level's rows: two errors must not outvote the third row
_CHANCE = 0.01  # the expected number of levels that errors fill, below which such a level is real
_ALIKE = 4.0  # the ratio within which two errors may be of one kind
_OWN = 0.8  # of the rows have their level's value, if a column is the levels' own despite errors
_WIDE = 1e3  # times the effects' sd: a prior that holds no row back
_ROUNDS, _CLOSE = 20, 0.1  # toward a level's median; and the sds within which a row is on it


def most_of(codes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Tell for each row whether most of its level, and at least two, are among some ``rows``."""
    count = np.bincount(codes, rows)
    return ((count > 1) & (count > _MOST * np.bincount(codes)))[codes]


def beyond_chance(codes: np.ndarray, rows: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Tell for each row whether `most_of` holds, and errors like those elsewhere do not explain it.

    ``far`` tells how far off each of the ``rows`` is, and each error. It is 0 for the rest.
    """
    filled, sizes, count = most_of(codes, rows), np.bincount(codes), np.bincount(codes, rows)
    others, own = np.sort(np.log(far[~filled])), np.bincount(codes, np.where(rows, np.log(far), 0))
    low, high = (np.searchsorted(others, own / count + x) for x in np.log([1 / _ALIKE, _ALIKE]))
    chance = stats.binom.sf(count - 1, sizes, (high - low) / max(len(others), 1))
    return filled & (chance * np.bincount(sizes)[sizes] < _CHANCE)[codes]


def _is_own(x: np.ndarray, codes: np.ndarray) -> bool:
    """Tell whether a column is a covariate of the levels."""
    counts = pd.Series(codes).groupby([codes, x], dropna=False).size().groupby(level=0).max()
    return bool((counts - 1).sum() > _OWN * (len(x) - len(counts)))


class Remote:
    """Finds the remote values of a column, and notes the rows that share one as a covariate."""

    def __init__(self, layout: Layout) -> None:
        self._codes = sorted((factor.codes for factor in layout.factors), key=np.max)
        self.covariates: list[tuple[np.ndarray, np.ndarray]] = []  # a factor's codes, and the rows

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Mark the entries that are errors unless the conditions bear them out."""
        if x.min() == x.max() or ((x == x.min()) | (x == x.max())).all():
            return ~np.isfinite(x)
        for codes in self._codes:
            if _is_own(x, codes):
                pairs = pd.Series(codes).groupby([codes, x], dropna=False).ngroup().to_numpy()
                remote = remote_values(x[np.unique(pairs, return_index=True)[1]])[pairs]
                if (shared := remote & most_of(codes, remote) & np.isfinite(x)).any():
                    self.covariates.append((codes, shared))
                return remote
        remote = remote_values(x)
        finite = np.isfinite(x)
        for codes in self._codes if (remote & finite).any() else ():
            far = np.where(remote & finite, np.abs(x - np.median(x[finite])), 0)
            remote &= ~(beyond_chance(codes, far > 0, far) & finite)
        return remote


def median_shifts(deletion: Deletion, f: int, rows: np.ndarray) -> np.ndarray:
    """Return the shift in factor ``f``'s effects that suits its levels' ``rows``, for each row.

    Each row says how far its effects should go in one direction. The least absolute deviations from
    that are found by Weiszfeld's iteration.
    """
    layout, fit = deletion.problem.layout, deletion.fit
    factor: Factor = layout.factors[f]
    own, root, U = layout.columns[f], np.linalg.cholesky(fit.spreads[f]), fit.effects[layout.places]
    ways = (scores := deletion.scores(U))[:, own] @ root
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    step, shifts = np.zeros_like(U), np.zeros_like(U)
    step[:, own] = _WIDE * ways @ root.T
    far = _WIDE * deletion.meet(Line(U, step, scores)).steps
    rows = rows & np.isfinite(far)
    levels, codes = np.unique(factor.codes[rows], return_inverse=True)
    few, ways, far = Layout([Factor(codes, factor.width)]), ways[rows], far[rows]
    found, weights = np.zeros((factor.levels, factor.width)), 1 / np.maximum(np.abs(far), _CLOSE)
    for _ in range(_ROUNDS):
        weighted = ways * weights[:, None]
        gram = few.blocks(weighted[:, :, None] * ways[:, None])[0]
        pull = few.by_factor(few.total(weighted * far[:, None]))[0]
        found[levels] = (np.linalg.pinv(gram, hermitian=True) @ pull[:, :, None])[:, :, 0]
        weights = 1 / np.maximum(np.abs(far - (ways * found[levels][codes]).sum(axis=1)), _CLOSE)
    shifts[:, own] = (found @ root.T)[factor.codes]
    return shifts
