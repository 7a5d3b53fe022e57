"""Keep a posterior off the plateaus of a likelihood's scores.

Far from the estimate a scale grows to match the misfit, and the other scores fade, however many
rows there are. The fence is 0 wherever the log likelihood is within an allowance of its maximum,
and falls with it beyond. A hierarchical model has it in place of Jeffreys' factor, which would bend
the prior of non-centred effects, and take a third derivative for each level of centred ones.

Hand-written scores have no likelihood to go by. Where they do without that factor, the fence
excludes every θ at which they have faded.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedGrad
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs.parameters import Parameters

# Under the sandwich's normal the fall is Σ δₖ zₖ². The allowance passes its mean this many times
# over, and seven standard errors along the steepest axis besides.
_MEANS, _STEEPEST = 4.0, 49.0
# Of a mix of the conditions' variance at the pilot. Under a flat Jeffreys' factor it hardly changes
# within the posterior, and the pseudo-rows take over only far below this.
_FADED = 0.1


class Held(DisconnectedGrad):
    """Passes no gradient, where 0 times NaN would be NaN. The interpreter runs an Op of ours."""


def is_hierarchical(log_densities: TensorVariable, theta: Parameters) -> bool:
    """Tell whether the prior of any parameter has parameters of its own, or is non-centred."""
    if getattr(log_densities.tag, "non_centred", False):
        return True
    priors = [x for rv in theta.variables for x in rv.owner.inputs]
    return not set(ancestors(priors)).isdisjoint(theta.model.free_RVs)


def log_likelihood(
    log_densities: TensorVariable, log_odds: TensorVariable | None
) -> TensorVariable:
    """Sum the rows that the screen does not doubt."""
    return (log_densities if log_odds is None else pt.switch(log_odds >= 0, log_densities, 0)).sum()


def floor(
    total: TensorVariable, theta: Parameters, x: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """Return the height at which the fence begins. ``spread`` is the sandwich's root at ``x``."""
    at = theta.function(total)
    falls = np.array([at(x) - (at(x + axis) + at(x - axis)) / 2 for axis in spread.T])
    falls = np.maximum(np.where(np.isfinite(falls), falls, 0), 0.5)  # that of a right family
    return np.array(at(x) - _MEANS * falls.sum() - _STEEPEST * falls.max())


def log_factor(total: TensorVariable, height: TensorVariable) -> TensorVariable:
    """Return the fence's log."""
    return pt.minimum(total - height, 0)


def against_fading(
    g: TensorVariable, log_odds: TensorVariable | None, mix: TensorVariable
) -> TensorVariable:
    """Return -inf where g has faded, and 0 elsewhere. ``mix`` whitens it at the pilot."""
    rows = Held()(g if log_odds is None else pt.switch(log_odds[:, None] >= 0, g, 0)) @ mix
    excess = rows.T @ rows - _FADED * np.eye(mix.type.shape[0])
    lower = pt.linalg.cholesky(pt.switch(pt.isinf(excess) | pt.isnan(excess), -1.0, excess))
    return pt.switch(pt.isnan(lower.sum()), -np.inf, 0.0)
