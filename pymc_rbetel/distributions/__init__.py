"""The priors on v and on s."""

from pymc_rbetel.distributions.inclusion import Inclusion, InclusionRV
from pymc_rbetel.distributions.truncated_beta import TruncatedBeta

__all__ = ["Inclusion", "InclusionRV", "TruncatedBeta"]
