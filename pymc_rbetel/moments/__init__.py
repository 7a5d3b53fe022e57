"""Moment conditions for location, regression and instruments.

Each function returns an (n, d) tensor: the base conditions, then those of ``keys`` in
the order given. With residuals e, the paper's key conditions are

- ``"symmetry"``: e³;
- ``"huber"``: e − clip(e, −threshold, threshold), times each regressor or instrument;
- ``"scale"``: e² − scale².
"""

from pymc_rbetel.moments.linear import instrumental, location, regression
from pymc_rbetel.moments.volatility import stochastic_volatility

__all__ = ["instrumental", "location", "regression", "stochastic_volatility"]
