"""Turn conditions by level into the scores of a working likelihood.

For y − μ times data that is a division by the pooled dispersion, and gives Wedderburn's
quasi-likelihood. In general the scores are A h, for a matrix A that mixes each factor's conditions.
"""

import numpy as np
from scipy import linalg

from pymc_rbetel.estimation.levels.layout import Layout

_ASYMMETRY = 1e-4  # of the derivatives: far above the error of their differences
_COLLINEAR = 1e-12  # the least eigenvalue of a factor's correlations, below which it is rounding


class NoScores(ValueError):
    """The conditions by level are not the gradient of any loss in the effects."""


def gradient_mixes(layout: Layout, slopes: np.ndarray) -> np.ndarray:
    """Return a basis of the mixes that make each row's derivatives a symmetric matrix."""
    width = layout.width
    by_condition = np.sqrt(np.square(slopes).sum(axis=(0, 2)))
    by_effect = np.sqrt(np.square(slopes / by_condition[:, None]).sum(axis=(0, 1)))
    if not (by_condition.all() and by_effect.all()):
        raise NoScores
    by_condition = np.sqrt(np.square(slopes / by_effect).sum(axis=(0, 2)))
    unit = (slopes / by_condition[:, None] / by_effect).reshape(len(slopes), -1)
    few = np.linalg.qr(unit, mode="r").reshape(-1, width, width)
    inside = linalg.block_diag(*(np.ones((f.width, f.width)) for f in layout.factors))
    basis = np.eye(width * width)[inside.ravel() > 0].reshape(-1, width, width)
    mixed = basis[:, None] @ few
    skew = (mixed - mixed.swapaxes(2, 3)).reshape(len(basis), -1)
    left, values, _ = np.linalg.svd(skew, full_matrices=False)
    if not (null := values < _ASYMMETRY).any():
        raise NoScores
    return np.tensordot(left[:, null].T, basis, 1) * by_effect[:, None] / by_condition


def _metric(layout: Layout, variance: np.ndarray) -> np.ndarray:
    parts = [variance[own, own] for own in layout.columns]
    for part in parts:
        sd = np.sqrt(np.diag(part))
        if not (sd > 0).all() or np.linalg.eigvalsh(part / sd / sd[:, None])[0] < _COLLINEAR:
            raise NoScores
    return linalg.block_diag(*map(np.linalg.inv, parts))


def matched_mix(
    layout: Layout, mixes: np.ndarray, variance: np.ndarray, slope: np.ndarray, exact: bool
) -> np.ndarray:
    """Return the mix whose scores vary as much as they are steep, by Hyvärinen's (2005) matching.

    ``variance`` and ``slope`` are those of the sum over all rows. With ``exact`` it only puts the
    conditions in the effects' order.
    """
    metric = _metric(layout, slope.T @ _metric(layout, variance) @ slope)
    gram = np.einsum("ab,rbc,cd,tad->rt", metric, mixes, variance, mixes)
    pull = -np.einsum("ab,rbc,ca->r", metric, mixes, slope)
    mix = np.tensordot(np.linalg.solve(gram, pull), mixes, 1)
    if not exact:
        return mix
    order = np.abs(mix) * np.sqrt(np.diag(variance))
    return np.sign(mix) * (order == order.max(axis=1, keepdims=True))


def precisions(mix: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's precision, and −1 where its loss bends down, as a Student-t's does far out.

    The precision is then the size of that bend.
    """
    bend = -(mix @ slopes)
    bend = (bend + bend.swapaxes(1, 2)) / 2
    if bend.shape[1] == 1:
        return np.abs(bend), np.sign(bend[:, 0, 0])
    units = np.sqrt(np.abs(np.einsum("naa->na", bend)).mean(axis=0))
    values, axes = np.linalg.eigh(bend / units / units[:, None])
    axes *= units[:, None]
    return (axes * np.abs(values)[:, None]) @ axes.swapaxes(1, 2), np.sign(values.sum(axis=1))
