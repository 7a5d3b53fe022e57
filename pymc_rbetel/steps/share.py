"""Draw a `TruncatedBeta` share of good rows exactly, given the indicators."""

import math
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pymc.step_methods.compound import BlockedStep
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.distributions.truncated_beta import ShareInterval, TruncatedBetaRV
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.graphs.questions import depends_on
from pymc_rbetel.kernels.moves import draws
from pymc_rbetel.terms.structure import Structure, is_inclusion


def _is_share_of(v: TensorVariable, indicators: TensorVariable) -> bool:
    share, log_odds, _ = indicators.owner.op.dist_params(indicators.owner)
    while share.owner is not None and share is not v:
        op = getattr(share.owner.op, "scalar_op", share.owner.op)
        if not isinstance(op, DimShuffle | ps.Cast):
            return False
        share = share.owner.inputs[0]
    return share is v and not depends_on([log_odds], v)


def indicators_of(structure: Structure, value: TensorVariable) -> list[str]:
    """Name the indicators whose share ``value`` is, if it is conjugate and enters nothing else."""
    model = structure.model
    v = model.values_to_rvs[value]
    transform = model.rvs_to_transforms[v]
    if (
        not isinstance(v.owner.op, TruncatedBetaRV)
        or v.ndim
        or type(transform) is not ShareInterval
    ):
        return []
    users = [rv for rv, factor in structure.factors if rv is not v and depends_on([factor], value)]
    fixed = all(map(tensors.is_data, v.owner.op.dist_params(v.owner)))
    plain = all(rv in model.free_RVs and is_inclusion(rv) and _is_share_of(v, rv) for rv in users)
    return [rv.name for rv in users] if fixed and plain else []


class ShareStep(BlockedStep):
    """Gibbs sampling for v, which given s is Beta(α + K, β + n − K) on (1/2, 1]."""

    name = "share"

    def __init__(self, vars: Any, *, structure: Structure, **unused: Any) -> None:
        (value,) = self.vars = vars
        self.stats_dtypes: list[dict[str, type]] = [{}]
        v = structure.model.values_to_rvs[value]
        self._indicators = indicators_of(structure, value)
        self._prior = structure.compile(v.owner.op.dist_params(v.owner))
        self.rng = np.random.default_rng(0)
        self.reset_tuning()

    def reset_tuning(self) -> None:
        """Read the prior, which ``pm.set_data`` may have changed."""
        self._counts = [float(x) for x in self._prior({})]

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Update v."""
        alpha, beta = self._counts
        for name in self._indicators:
            kept = np.count_nonzero(point[name])
            alpha, beta = alpha + kept, beta + point[name].size - kept
        rest = self.rng.beta(beta, alpha)  # 1 - v, which keeps its precision near v = 1
        if rest >= 0.5:
            rest = 1 - float(draws.truncated_beta(self.rng, np.array(alpha), np.array(beta)))
        name = self.vars[0].name
        unconstrained = math.log(max(1 - 2 * rest, 1e-300)) - math.log(max(2 * rest, 1e-300))
        return {**point, name: np.asarray(unconstrained, point[name].dtype)}, [{}]
