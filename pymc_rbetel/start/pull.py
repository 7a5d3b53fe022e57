"""Let the prior move an estimate that it contradicts.

The conditions alone may ask for a value that the prior rules out, such as a negative one under a
half-normal. The estimate then runs off along the transformed coordinate, to where g no longer
changes and no width can be measured.
"""

import numpy as np

from pymc_rbetel.estimation import gmm
from pymc_rbetel.start import local
from pymc_rbetel.start.tails import Function

CONFLICT = 3.0  # the fall of the log prior from its usual value, from which it is worth a look
_GAIN = 2.0  # in log density; an estimate that gains less is in the posterior's bulk already
_DISLIKED = 1.0  # the same fall for one coordinate; a normal prior's is 1/2 on average
_NEAREST = 0.25  # prior sds from the usual value; any nearer is as good as that value itself
_STOPS = 40  # on the way back, evenly in the log, as the estimate may be any distance away


def _come_back(
    cost: Function, log_prior: Function, x: np.ndarray, usual: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Move each coordinate that the prior dislikes to the best place on its way to ``usual``."""
    for j, axis in enumerate(np.eye(len(x), dtype=bool)):
        if log_prior(np.where(axis, usual, x)) > log_prior(x) + _DISLIKED:
            gap = x[j] - usual[j]
            shares = np.geomspace(min(_NEAREST * scale[j] / abs(gap), 1), 1, _STOPS)
            x = min((np.where(axis, usual[j] + t * gap, x) for t in (0, *shares)), key=cost)
    return x


def toward_prior(
    first: gmm.Fit,
    residual: gmm.Residual,
    log_prior: Function,
    usual: np.ndarray,
    scale: np.ndarray,
    jumps: bool,
) -> gmm.Fit | None:
    """Maximise the prior times a normal density of ``residual``. Return None if that gains little.

    The prior has the widths ``scale`` at the point ``usual``.
    """

    def cost(x: np.ndarray) -> float:
        value = float(np.square(residual(x)).sum() / 2 - log_prior(x))
        return value if np.isfinite(value) else np.inf

    lengths = scale / gmm.FIRST_STEP

    def spread_at(x: np.ndarray) -> np.ndarray:
        jacobian = gmm.differences(residual, x, lengths, jumps)
        return gmm.spread_of(jacobian, np.diag(lengths), scale)

    start = _come_back(cost, log_prior, first.x, usual, scale)
    axes = spread_at(start)
    x = start + axes @ local.minimise(lambda z: cost(start + axes @ z), len(start), jumps)
    return gmm.Fit(x, spread_at(x), first.rank) if cost(x) < cost(first.x) - _GAIN else None
