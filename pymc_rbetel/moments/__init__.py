"""Moment conditions for means, quantiles, instruments, levels and volatility.

Each function returns an (n, d) tensor: the base conditions, then those of any ``keys`` in
the order given. With residuals e, the paper's key conditions are

- ``"symmetry"``: e³;
- ``"huber"``: e − clip(e, −threshold, threshold), times each regressor or instrument;
- ``"scale"``: e² − scale².
"""

from pymc_rbetel.moments.glm import glm
from pymc_rbetel.moments.levels import by_level
from pymc_rbetel.moments.linear import instrumental, location, regression
from pymc_rbetel.moments.quantile import quantile
from pymc_rbetel.moments.volatility import stochastic_volatility

__all__ = [
    "by_level",
    "glm",
    "instrumental",
    "location",
    "quantile",
    "regression",
    "stochastic_volatility",
]
