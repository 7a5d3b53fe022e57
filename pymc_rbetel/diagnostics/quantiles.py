"""Too few rows beyond a quantile. With no pseudo-rows, its posterior ends at the furthest one."""

from collections.abc import Iterator

import numpy as np

from pymc_rbetel.diagnostics.finished import Finished
from pymc_rbetel.inputs import vocabulary

# Rows that are expected beyond the quantile, for each parameter or in a category. With fewer, there
# are none at all in one sample of ten (e^-2.3), and the posterior cannot reach the true quantile.
_FEWEST_BEYOND = 2.3
_COMPARED = 10  # draws, between which some rows will cross the fit
_REMEDY = "The intervals then mean little. Fit a quantile nearer the median"


def tail_of(fit: Finished, k: int) -> float | None:
    """Return min(q, 1 − q) if term ``k`` fits a quantile, whose rows jump from q to q − 1."""
    if not fit.space.jumps:
        return None
    here, shares = fit.space.moments(fit.point)[k], []
    for x in fit.draws[:: len(fit.draws) // _COMPARED + 1]:
        there = fit.space.moments(fit.layout.put(fit.point, x))[k]
        a, b = here[here != there], there[here != there]
        if not np.all(a * b < 0):
            return None
        shares.append(np.minimum(np.abs(a), np.abs(b)) / np.abs(a - b))
    found = np.concatenate(shares)
    return float(found[0]) if len(found) and np.allclose(found, found[0]) else None


def _baselines(g: np.ndarray) -> Iterator[tuple[list[int], int]]:
    """Yield each run of dummies that exclude one another, and the count of rows in none of them."""
    if not g[:, 0].all():  # no intercept
        return
    run, covered = list[int](), np.zeros(len(g), bool)
    for j in range(1, g.shape[1]):
        inside = g[:, j] != 0
        values = g[inside, j] / g[inside, 0]
        dummy = inside.any() and np.allclose(values, values[0])
        if run and (not dummy or (inside & covered).any()):
            yield run, int(np.sum(~covered))
            run, covered = [], np.zeros(len(g), bool)
        if dummy:
            run, covered = [*run, j], covered | inside
    if run:
        yield run, int(np.sum(~covered))


def too_few_beyond(g: np.ndarray, tail: float, name: str) -> str | None:
    """Judge a quantile's rows, as a whole and in each category."""
    (n, d), words = g.shape, vocabulary.current()
    problem = f"There are too few rows beyond the quantile{words.within(name)}"
    if n * tail < _FEWEST_BEYOND * d:
        return (
            f"{problem}: about {n * tail:.2g} of {n}, for {d} {words.condition}(s). {_REMEDY}, "
            f"drop {words.condition}s, or add data."
        )
    counts = np.count_nonzero(g, axis=0)
    places = {}
    if len(rare := np.flatnonzero(counts * tail < _FEWEST_BEYOND)):
        places[words.columns(rare)] = int(counts[rare].min())
    for run, count in _baselines(g):
        if 0 < count * tail < _FEWEST_BEYOND:
            places[f"the baseline of {words.columns(run)}"] = count
    if not places:
        return None
    fewest = min(places.values())
    return (
        f"{problem}: as few as {fewest * tail:.2g} of {fewest}, for {' and for '.join(places)}. "
        f"{_REMEDY}, or merge rare categories."
    )
