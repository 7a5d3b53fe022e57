"""The jackknife's missing variance for users' data, which may be ``pm.Data``."""

import numpy as np
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.estimation.jackknife import missing_variance
from pymc_rbetel.estimation.reading import Linear, read_linear
from pymc_rbetel.estimation.rows import summed_by
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.inputs import arrays, labels, rank
from pymc_rbetel.likelihood.prepare import on_matrices, register_on_matrices


def _mixed(data: Linear, mix: np.ndarray, codes: np.ndarray | None, lags: int) -> np.ndarray:
    return missing_variance(data._replace(Z=data.Z @ mix), summed_by(codes, lags))


def _from_matrices(mix: np.ndarray, lags: np.ndarray, *parts: np.ndarray) -> np.ndarray:
    y, X, Z, log_odds, groups = (part if part.size else None for part in parts)
    data = read_linear(y, X, Z, log_odds)
    codes = None if groups is None else labels.group_codes(groups[:, 0], len(data.y))
    return _mixed(data, mix, codes, int(lags.item()))


register_on_matrices("missing_variance", _from_matrices)


def variance_for(
    y: TensorLike,
    X: TensorLike | None,
    Z: TensorLike | None,
    log_odds: TensorLike | None,
    groups: TensorLike | None,
    lags: int | None,
) -> tuple[np.ndarray, TensorVariable | None]:
    """Return τΣ, and if the data can change, a tensor that works it out again."""
    data, codes = read_linear(y, X, Z, log_odds), None
    (n, d), mix = data.Z.shape, rank.separating_mix(data.Z)
    # Nearly collinear columns are mixed as the moment functions mix them: once, for good.
    mix, lags = np.eye(d) if mix is None else mix, labels.read_lags(lags, n, groups is not None)
    if groups is not None:
        codes = labels.group_codes(tensors.current_value(groups), n, arrays.row_labels(y))
    present, given = _mixed(data, mix, codes, lags), [y, X, Z, log_odds]
    given.append(groups if tensors.is_symbolic(groups) else codes)
    if not any(map(tensors.is_symbolic, given)):
        return present, None
    parts = [mix, [lags], *(np.empty(0) if x is None else x for x in given)]
    following = on_matrices("missing_variance", d * d, *map(tensors.as_columns, parts))
    return present, following.reshape((d, d))
