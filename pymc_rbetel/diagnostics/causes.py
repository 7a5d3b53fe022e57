"""What g shows of the cause of a finding, so that a message suggests only what may be."""

import numpy as np

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.graphs.questions import total
from pymc_rbetel.inputs import vocabulary
from pymc_rbetel.kernels.solver.sums import Form
from pymc_rbetel.results.estimate import Estimate
from pymc_rbetel.start.space import Coordinates, Space

_ROUNDING = 1e-9  # of the largest change in a row
_WEAK_PULL = 0.3  # standard errors; a prior that pulls less is no reason for a shift of 1.5


def may_have_instruments(
    space: Space, layout: Coordinates, point: Point, spread: np.ndarray
) -> bool:
    """Tell whether the model may have instruments. ``spread`` gives the steps to try.

    Without them each row's first conditions are the gradient of a convex loss, as for a mean, a
    GLM or a quantile. Then along any step all rows change the same way.
    """
    if (known := vocabulary.current().instruments) is not None:
        return known
    x = layout.get(point)
    for step in spread.T:
        ends = (space.moments(layout.put(point, x + side * step)) for side in (1, -1))
        for after, before in zip(*ends, strict=True):
            if after.shape[1] < len(x):
                return True
            change = np.nan_to_num((after - before)[:, : len(x)] @ step)
            if min(change.max(), -change.min()) > _ROUNDING * np.abs(change).max():
                return True
    return False


def leverages(estimate: Estimate) -> list[np.ndarray]:
    """Return tr(J⁺ Jᵢ) for each term's rows, or its groups. They add up to the size of θ."""
    influence, found = estimate.influence, []
    for k, (rows, form) in enumerate(zip(estimate.rows(estimate.x), estimate.forms, strict=True)):
        own = influence.left_out(k, influence.sets(k, rows, Form()), Form(), most=0).leverage
        found.append(np.bincount(form.codes, own) if len(form.codes) else own)
    return found


def prior_pulls(estimate: Estimate) -> bool:
    """Tell whether the priors, or another likelihood, draw some parameter off the estimate."""
    structure = estimate.space.structure
    ours = {term.name for term in structure.terms}
    # The factors against volume are meant to keep the posterior at the estimate.
    factors = [
        factor
        for owner, factor in structure.without_jeffreys
        if owner.name not in ours and not hasattr(owner.tag, "frozen_prior")
    ]
    log_prior = structure.compile([total(factors)], mode=tensors.INTERPRETED)

    def at(step: np.ndarray) -> float:
        return float(log_prior(estimate.layout.put(estimate.point, estimate.x + step))[0])

    pull = estimate.spread @ [(at(axis) - at(-axis)) / 2 for axis in estimate.spread.T]
    return not np.all(np.abs(pull) < _WEAK_PULL * np.linalg.norm(estimate.spread, axis=1))
