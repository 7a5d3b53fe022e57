"""Find a factor whose dummies are so many that its conditions are best written by level."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_rbetel.regression.formula import matrices, values
from pymc_rbetel.regression.formula.values import Value
from pymc_rbetel.regression.options import Options

# From here a default fit takes less time by level, though it compiles for longer. At 50 levels it
# gives some 40 times the effective draws in a second.
MANY_LEVELS = 40


class Dummies(NamedTuple):
    """A main effect. Its ``columns`` of X and any constant are those that its levels span."""

    codes: np.ndarray
    columns: np.ndarray
    spanned: np.ndarray


def find_dummies(
    coding: matrices.Coding, factors: Mapping[str, Value], options: Options
) -> Dummies | None:
    """Return the main effect with many levels that makes most of X, if the options allow it.

    The levels' pooled variance knows nothing of groups, lags or sampling weights.
    """
    summed = options.groups is not None or options.lags
    if summed or options.quantile is not None or options.weights is not None:
        return None
    X = coding.fitted
    if not coding.main_effects:
        return None
    key, own = max(coding.main_effects.items(), key=lambda x: len(x[1]))
    codes = values.codes([factors[key]], len(X))
    spanned = X.columns.isin([*own, "Intercept"])
    if not MANY_LEVELS <= codes.max() + 1 == spanned.sum() > len(spanned) / 2:
        return None
    return Dummies(codes, X.columns.get_indexer(own), spanned)
