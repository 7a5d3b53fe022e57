"""Moment conditions for stochastic volatility."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.inputs import arrays, labels
from pymc_rbetel.likelihood.prepare import TASKS, Prepare, Task
from pymc_rbetel.moments.data import read, row_index

# Lag 1 is left out: one bad price makes two huge returns in a row, and nothing further apart.
_BINS = ((2, 3), (4, 7), (8, 15), (16, 31), (32, 63))
_LAGS = np.arange(_BINS[0][0], _BINS[-1][1] + 1.0)
_AVERAGE = np.array([(low <= _LAGS) * (high >= _LAGS) / (high - low + 1) for low, high in _BINS])
_PARTS = 2 + 2 * len(_BINS)


def _require_returns(returns: np.ndarray) -> None:
    if (count := np.count_nonzero(returns)) < (least := 2 * (_BINS[-1][1] + 1)):
        raise ValueError(
            f"There are {count} returns other than 0, and the conditions need at least {least}. "
            "Pass a longer series; good estimates take thousands."
        )
    ranks = np.argsort(np.argsort(returns, kind="stable"))[returns != 0]
    one_sided = returns.min() >= 0 or returns.max() <= 0
    if one_sided or np.corrcoef(ranks[1:], ranks[:-1])[0, 1] > 0.9:
        sign = "never change sign" if one_sided else "hardly change from one day to the next"
        raise ValueError(
            f"returns look like prices, as they {sign}. Pass np.diff(np.log(prices)); from gross "
            "returns subtract 1."
        )


def _log_squares(returns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log squared returns, and which of them are known.

    Zeros that come from rounding stand for the smallest returns, and leave a gap around 0.
    Zeros from days without trade leave no gap, and say nothing about the volatility.
    """
    size = np.abs(returns)
    zero = size <= 1e-9 * np.median(size[size > 0])
    # If the zeros were spread as evenly as the other small returns are, they would reach this far.
    quartile = np.quantile(size[~zero], 0.25)
    reach = quartile * zero.sum() / np.count_nonzero(size <= quartile)
    rounded = 2 * np.count_nonzero(size[~zero] < reach) < zero.sum()
    known = ~zero | rounded
    return 2 * np.log(np.where(zero, reach / np.e if rounded else 1, size)) * known, known


def _parts(returns: np.ndarray) -> np.ndarray:
    """Return, end to end: the known rows, x, and each bin's share of known pairs and products.

    The products are taken about the mean of x, not about ``level``. To first order that is the
    same, and a wrong level cannot then pass for volatility.
    """
    returns = arrays.as_vector(returns, "returns")
    _require_returns(returns)
    x, known = _log_squares(returns)
    rows = np.arange(len(x))

    def by_bin(values: np.ndarray) -> list[np.ndarray]:
        running = np.r_[0, np.cumsum(values)]
        return [
            (rows >= high) * (running[rows - low + 1] - running[rows - high]) / (high - low + 1)
            for low, high in _BINS
        ]

    centred = known * (x - x[known].mean())
    pairs, products = known * np.array(by_bin(known)), centred * np.array(by_bin(centred))
    return np.concatenate([known, x, *pairs, *products])


TASKS["volatility"] = Task(_parts, "float64", lambda n: _PARTS * n)


def _scalar(value: TensorLike, name: str) -> TensorVariable:
    tensor = tensors.as_double(value)
    if (shape := tensors.current_shape(tensor)) not in (None, (), (1,)):
        raise ValueError(f"{name} has shape {shape}. Pass a scalar.")
    return tensor[0] if tensor.ndim else tensor


def stochastic_volatility(
    returns: TensorLike, level: TensorLike, phi: TensorLike, sigma: TensorLike
) -> TensorVariable:
    """Return the conditions for returns exp(hₜ/2) εₜ, where hₜ is an AR(1).

    With xₜ the log squared return, E xₜ = level and cov(xₜ, xₜ₋ⱼ) = φʲ σ² / (1 − φ²), whatever
    the law of ε. The lags j are averaged in five bins: 2–3, 4–7, 8–15, 16–31 and 32–63. The
    rows depend on each other, so give the term ``lags=``.

    Parameters
    ----------
    returns : array_like or tensor of shape (n,)
        The returns in their order, in any units, with a mean near 0. Zeros count as very small
        returns if they come from rounding, and are otherwise passed over.
    level : tensor_like
        The mean of the log squared returns. It holds E log ε², which is -1.27 for normal ε.
    phi : tensor_like
        The AR(1) coefficient of h, in (-1, 1).
    sigma : tensor_like
        The standard deviation of h's innovations.

    Returns
    -------
    TensorVariable of shape (n, 6)
    """
    data = read(returns, "returns", 1)
    if data.values is None:
        raise ValueError("returns must be data: an array, a Series or a pm.Data.")
    labels.require_time_order(row_index(data), "stochastic_volatility")
    parts = tensors.fixed(_parts(data.values).reshape(_PARTS, -1))
    if tensors.is_symbolic(returns):
        parts = Prepare("volatility")(data.tensor).reshape((_PARTS, data.tensor.shape[0]))
    mean, persistence, sd = _scalar(level, "level"), _scalar(phi, "phi"), _scalar(sigma, "sigma")
    known, x, pairs, products = parts[0], parts[1], parts[2 : -len(_BINS)], parts[-len(_BINS) :]
    covariance = pt.dot(_AVERAGE, persistence**_LAGS) * sd**2 / (1 - persistence**2)
    g = pt.concatenate([(x - mean * known)[None], products - covariance[:, None] * pairs]).T
    g.tag.conditions = ["level", *(f"lags {low} to {high}" for low, high in _BINS)]
    g.tag.index = row_index(data)
    return g
