"""The priors of the levels' sds and correlations."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors
from pymc_rbetel.regression.levels import stored
from pymc_rbetel.regression.levels.groupings import CONSTANT, Grouping
from pymc_rbetel.regression.priors import add_given, in_words

# Of a half Student-t. It is flat below its scale, and beyond it falls about as Jeffreys' prior
# does. Under one that stays flat, five levels give the intercept twice its usual standard error.
_FREEDOM = 3


class Spread(NamedTuple):
    """The covariance of a factor's effects has the root ``mix @ root``."""

    root: TensorVariable
    mix: np.ndarray
    words: list[str]


def _correlation_root(place: int, block: range) -> dict[tuple[int, int], TensorVariable]:
    """Return the Cholesky factor of a uniform correlation matrix, from partial correlations.

    Their Betas are those of Lewandowski, Kurowicka and Joe (2009).
    """
    cells = {}
    for j in block:
        left = pt.ones(())
        for i in range(block.start, j):
            shape = (block.stop - i) / 2
            share = pm.Beta(stored.raw_correlation(place, i, j), shape, shape)
            cells[j, i], left = left * (2 * share - 1), left * 2 * pt.sqrt(share * (1 - share))
        cells[j, j] = left
    return cells


def add_spread(
    place: int, own: Grouping, kept: np.ndarray, reach: float, given: Mapping[str, TensorVariable]
) -> Spread:
    """Add a factor's sds and correlations to the current model.

    By default each effect moves the linear predictor by about ``reach``. Where slopes are
    correlated with an intercept, the priors are about that intercept at their columns' means. At
    the year 0 its sd would be vast, and its correlation all but −1.
    """
    k, Z, words = len(own.effects), own.Z[kept], []
    cells: dict[tuple[int, int], TensorVariable] = {}
    mix = np.zeros((k, k))
    for block in own.blocks:
        first, *slopes = block
        centred = bool(slopes) and own.effects[first] == CONSTANT and own.sds[first] not in given
        centres = {j: Z[:, j].mean() * centred for j in slopes}
        at = ", ".join(f"{own.effects[j]} = {x:.4g}" for j, x in centres.items())
        where, sds = f" at {at}" * centred, {}
        for j in block:
            name, centre = stored.raw_sd(place, j), centres.get(j, 0.0)
            if (prior := given.get(own.sds[j])) is not None:
                sds[j], scale = add_given(prior, name), 1.0
                text = in_words(sds[j])
            else:
                scale = reach / np.sqrt(np.mean((Z[:, j] - centre) ** 2))
                sds[j] = pm.HalfStudentT(name, nu=_FREEDOM, sigma=1)
                text = f"HalfStudentT({_FREEDOM}, {scale:.3g})"
            mix[first, j] = -centre * scale
            mix[j, j] = scale
            words.append(f"{own.sds[j]}{where * (j == first)} ~ {text}")
        if slopes:
            words.append(
                f"cor({', '.join(own.effects[j] for j in block)} | {own.name}){where} ~ LKJ(1)"
            )
        cells |= {(j, i): sds[j] * x for (j, i), x in _correlation_root(place, block).items()}
    flat = [pt.cast(cells.get((j, i), 0.0), "float64") for j in range(k) for i in range(k)]
    return Spread(pt.stack(flat).reshape((k, k)), mix, words)


def reported(own: Grouping, spread: Spread) -> TensorVariable:
    """Return the sds and then the correlations, for the user's own columns."""
    root = (tensors.fixed(spread.mix)[:, :, None] * spread.root).sum(axis=1)
    sds = pt.sqrt(pt.sqr(root).sum(axis=1))
    correlations = [(root[i] * root[j]).sum() / sds[i] / sds[j] for i, j in own.pairs]
    return pt.concatenate([sds, pt.stack(correlations)]) if correlations else sds
