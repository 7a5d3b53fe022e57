"""The Beta distribution on (1/2, 1].

``pm.Truncated(pm.Beta.dist(...))`` gives an infinite density and a support point outside
the support when the Beta's mean is at or below 1/2.
"""

from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.compat import numba_njit, register_numba_draw
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.inputs import arrays
from pymc_rbetel.kernels.moves import draws

_NODES, _WEIGHTS = np.polynomial.laguerre.laggauss(16)


class ShareInterval(transforms.Interval):
    """The default transform, which `ShareStep` knows how to invert."""


def _log_mass(a: TensorVariable, b: TensorVariable) -> TensorVariable:
    """Return the log of the integral of v^(a−1) (1 − v)^(b−1) over (1/2, 1)."""
    a, b = pt.broadcast_arrays(a, b)
    far = b - a > draws.FAR_TAIL * pt.sqrt(a + b)
    # Each branch gets harmless arguments where the other applies, to keep gradients finite.
    p, q = pt.switch(far, 1.0, a), pt.switch(far, 1.0, b)
    near_mass = pt.log(pt.betainc(q, p, 0.5)) + pt.gammaln(p) + pt.gammaln(q) - pt.gammaln(p + q)
    # Far out, betainc underflows. With 1 − v = exp(−t) / 2 the integrand is nearly
    # exponential in t, and Gauss-Laguerre quadrature is exact to rounding.
    rate = pt.switch(far, b - a + 1, 1e3 * (a + 1))
    t = _NODES / rate[..., None]
    bend = pt.exp((a[..., None] - 1) * (pt.log1p(-pt.expm1(-t)) - t))
    far_mass = pt.log((bend * _WEIGHTS).sum(axis=-1) / rate) - (a + b - 1) * np.log(2)
    return pt.switch(far, far_mass, near_mass)


class TruncatedBetaRV(RandomVariable):
    """The random variable behind `TruncatedBeta`."""

    name = "truncated_beta"
    signature = "(),()->()"
    dtype = "floatX"
    _print_name = ("TruncatedBeta", "\\operatorname{TruncatedBeta}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, alpha: Any, beta: Any, size: Any) -> np.ndarray:
        """Draw."""
        alpha, beta, _ = np.broadcast_arrays(alpha, beta, np.empty(size or ()))
        return draws.truncated_beta(rng, alpha, beta)


def _draw_seeded(seed: Any, alpha: Any, beta: Any) -> float:
    return float(draws.truncated_beta(np.random.default_rng(seed), alpha, beta))


@register_numba_draw(TruncatedBetaRV)
def _funcify(op: TruncatedBetaRV, node: Any) -> tuple[Any, None]:
    @numba_njit
    def draw(rng: np.random.Generator, alpha: Any, beta: Any) -> float:
        seed = rng.integers(0, 2**62)
        with numba.objmode(value="float64"):
            value = _draw_seeded(seed, alpha, beta)
        return value

    return draw, None


class TruncatedBeta(Continuous):
    """Beta distribution on (0.5, 1], the paper's prior for the share of good rows.

    Parameters
    ----------
    name : str
        The variable's name.
    alpha, beta : float or tensor_like
        The positive parameters of the Beta before truncation. They act like prior
        counts of good and of bad rows.

    Examples
    --------
    >>> with pm.Model():
    ...     v = rb.TruncatedBeta("v", alpha=30, beta=15)
    """

    rv_op = TruncatedBetaRV()

    @classmethod
    def dist(cls, alpha: TensorLike, beta: TensorLike, **kwargs: Any) -> TensorVariable:  # type: ignore[override]
        """Return the distribution without adding it to a model."""
        for name, parameter in (("alpha", alpha), ("beta", beta)):
            if (value := tensors.current_value(parameter)) is not None:
                values = arrays.to_floats(value, name)
                if not np.all((values > 0) & (values < np.inf)):
                    raise ValueError(
                        f"TruncatedBeta needs a positive, finite {name}, but got {value}. "
                        "Use alpha=2, beta=1 for a weak prior."
                    )
        return super().dist([tensors.as_double(alpha), tensors.as_double(beta)], **kwargs)

    def support_point(rv: Any, size: Any, alpha: Any, beta: Any) -> TensorVariable:
        """Return the mean."""
        mean = pt.exp(_log_mass(alpha + 1, beta) - _log_mass(alpha, beta)).astype(rv.dtype)
        return mean if rv_size_is_none(size) else pt.full(size, mean)

    def logp(value: Any, alpha: Any, beta: Any) -> TensorVariable:
        """Return the log density."""
        v = tensors.as_double(value)
        density = (alpha - 1) * pt.log(v) - _log_mass(alpha, beta)
        density += pt.switch(pt.eq(beta, 1) & (v >= 1), 0.0, (beta - 1) * pt.log1p(-v))
        density = pt.switch((v > 0.5) & (v <= 1), density, -np.inf)
        return check_parameters(density, alpha > 0, beta > 0, msg="alpha > 0, beta > 0")


@transforms._default_transform.register(TruncatedBetaRV)
def _default_transform(op: TruncatedBetaRV, rv: Any) -> Any:
    return ShareInterval(0.5, 1.0)
