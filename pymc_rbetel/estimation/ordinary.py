"""The estimate that other software would give, for each kind of family."""

import functools

from pymc_rbetel.estimation.glm import fit_glm
from pymc_rbetel.estimation.least_squares import fit_linear
from pymc_rbetel.estimation.quantile import fit_quantile
from pymc_rbetel.estimation.rows import Fit, Rows
from pymc_rbetel.families import Family, Identity, Link, Quantile


@functools.singledispatch
def fit_ordinary(family: Family, rows: Rows) -> Fit:
    """Return the ordinary estimate from the rows that have weight."""
    raise NotImplementedError(f"{family!r} has no estimate. Register one.")


fit_ordinary.register(Identity, lambda family, rows: fit_linear(rows))
fit_ordinary.register(Link, lambda family, rows: fit_glm(rows, family))
fit_ordinary.register(Quantile, lambda family, rows: fit_quantile(rows, family.q))
