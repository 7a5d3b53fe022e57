"""The prior on the indicators s."""

from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete
from pymc.distributions.shape_utils import convert_shape
from pymc.model import Model
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.variable import TensorVariable
from scipy.special import logit

from pymc_rbetel.compat import numba_njit, register_numba_draw
from pymc_rbetel.distributions.guards import Guarded
from pymc_rbetel.distributions.indicators import Indicators, IndicatorType
from pymc_rbetel.exceptions import ModelWarning, warn
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.inputs import arrays
from pymc_rbetel.kernels.moves import draws

# exp(-1e9) is already 0. If the conditions force such a row to stay, a lower value would
# round away the rest of the log density.
LOWEST_LOG_ODDS = -1e9


def _draw(rng: np.random.Generator, v: Any, log_odds: Any, n: Any) -> np.ndarray:
    if np.isnan(log_odds).any():
        arrays.require_finite(log_odds, "log_odds")
    return draws.majority(rng, np.broadcast_to(logit(v) + log_odds, int(n)))


class InclusionRV(RandomVariable):
    """The random variable behind `Inclusion`.

    ``v`` and ``log_odds`` are vectors, of a static length 1 when all rows share them.
    """

    name = "inclusion"
    signature = "(a),(b),()->(n)"
    dtype = "int8"
    _print_name = ("Inclusion", "\\operatorname{Inclusion}")

    def make_node(self, *inputs: Any) -> Apply:
        """Make the draws `Indicators`."""
        node = super().make_node(*inputs)
        rng, draws = node.outputs
        s = Indicators(IndicatorType("int8", draws.type.shape), None)
        return Apply(self, node.inputs, [rng.type(), s])

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> tuple[Any]:
        n = dist_params[2]
        return (n[(0,) * n.ndim] if n.ndim else n,)

    @classmethod
    def rng_fn(cls, rng: Any, v: Any, log_odds: Any, n: Any, size: Any) -> np.ndarray:
        """Draw."""
        batch = np.shape(n) if size is None else tuple(size)
        out = np.empty((*batch, np.ravel(n)[0]), np.int8)
        v, log_odds = (np.broadcast_to(np.ma.filled(x, np.nan), out.shape) for x in (v, log_odds))
        for index in np.ndindex(batch):
            out[index] = _draw(rng, v[index], log_odds[index], out.shape[-1])
        return out


def _draw_seeded(seed: Any, v: Any, log_odds: Any, n: Any) -> np.ndarray:
    return _draw(np.random.default_rng(seed), v, log_odds, n)


@register_numba_draw(InclusionRV)
def _funcify(op: InclusionRV, node: Any) -> tuple[Any, None]:
    @numba_njit
    def draw(rng: np.random.Generator, v: Any, log_odds: Any, n: Any) -> np.ndarray:
        seed = rng.integers(0, 2**62)
        with numba.objmode(s="int8[::1]"):
            s = _draw_seeded(seed, v, log_odds, n)
        return s

    return draw, None


def _share(v: TensorLike) -> TensorVariable:
    if (value := tensors.current_value(v)) is not None:
        values = arrays.to_floats(value, "v")
        if not np.all((values > 0) & (values < 1)):
            raise ValueError(
                f"v is the share of good rows and must lie in (0, 1), but is {value}. Pass a "
                "number such as 0.9 or a TruncatedBeta; to keep every row, use BETEL."
            )
        if not tensors.is_symbolic(v):
            v = values
    return tensors.as_double(v)


def _warn_about_parameters(log_odds: Variable) -> None:
    model = Model.get_context(error_if_none=False)
    sources = set(ancestors([log_odds], blockers=model.observed_RVs if model else ()))
    if free := [rv.name for rv in (model.free_RVs if model else ()) if rv in sources]:
        warn(
            f"log_odds depends on the {arrays.listing(free, 'parameter')}. The prior on s is not "
            "renormalised for log_odds, so the posterior pushes them up without limit. Fix "
            "log_odds before sampling, and put parameters into v, which may differ by row.",
            ModelWarning,
        )


def _log_odds(log_odds: TensorLike) -> TensorVariable:
    if log_odds is None:
        return pt.constant(0.0, dtype="float64")
    value = tensors.current_value(log_odds)
    if value is None:
        _warn_about_parameters(log_odds)
        return tensors.as_double(log_odds)
    checked = arrays.as_vector(value, "log_odds")
    if tensors.is_symbolic(log_odds):
        return tensors.as_double(log_odds).ravel()
    return tensors.fixed(checked)


def _per_row(parameter: TensorVariable, name: str, n: TensorVariable) -> TensorVariable:
    """Return a scalar as a vector of one, and make sure that a vector has ``n`` entries."""
    if parameter.ndim == 0:
        return parameter[None]
    if parameter.ndim > 1:
        raise ValueError(f"{name} must be a scalar or a vector, but has {parameter.ndim} axes.")
    shape, rows = tensors.current_shape(parameter), tensors.current_value(n)
    if name == "v" and parameter.type.shape == (1,):
        return parameter
    if shape is not None and rows is not None and shape[0] != rows:
        raise ValueError(
            f"{name} has length {shape[0]}, but there are {rows} rows. Pass one value for each row."
        )
    if parameter.type.shape[0] is not None and not tensors.is_symbolic(n):
        return parameter
    message = f"The length of {name} is not the number of rows. Update it in pm.set_data too."
    return CheckAndRaise(ValueError, message)(parameter, pt.eq(parameter.shape[0], n))


def _evidence(log_odds: TensorVariable) -> TensorVariable:
    return pt.maximum(tensors.for_compiling(log_odds), LOWEST_LOG_ODDS)


def prior_parts(rv: TensorVariable) -> list[TensorVariable]:
    """Return v and the log odds that enter the density of an `Inclusion` variable."""
    v, log_odds, _ = rv.owner.op.dist_params(rv.owner)
    return [v, _evidence(log_odds)]


class Inclusion(Discrete):
    """The indicators s that say which rows are good, stored in one byte each.

    With K = Σ sᵢ, the log density is Σ [sᵢ (log v + log_oddsᵢ) + (1 − sᵢ) log(1 − v)] if
    K > n/2, and -inf otherwise. It is not renormalised for the constraint or for
    ``log_odds``, so v given s stays the paper's truncated Beta. Forward draws are
    Bernoulli(expit(logit v + log_odds)) given K > n/2. A prior predictive v therefore
    follows its own prior, not the joint density above.

    Parameters
    ----------
    name : str
        The variable's name.
    v : float or tensor_like
        The share of good rows, in (0, 1): one value, or one for each row.
    log_odds : array_like or tensor of shape (n,), optional
        Each row's prior evidence of being good, such as `screen` gives. Values below
        -1e9 count as -1e9.
    shape : int, optional
        The number of rows, unless ``dims``, ``log_odds`` or ``v`` tells it.
    dims : str, optional
        The model's dimension for the rows.
    """

    rv_op = InclusionRV()

    @classmethod
    def dist(  # type: ignore[override]
        cls, v: TensorLike, log_odds: TensorLike | None = None, **kwargs: Any
    ) -> TensorVariable:
        """Return the distribution without adding it to a model."""
        share, evidence = _share(v), _log_odds(log_odds)
        shape = convert_shape(kwargs.get("shape"))
        lengths = [x.type.shape[0] or x.shape[0] for x in (evidence, share) if x.ndim]
        if shape is None and not lengths:
            raise ValueError("Inclusion needs the number of rows. Pass shape= or dims=.")
        n = pt.as_tensor_variable(lengths[0] if shape is None else shape[-1], dtype="int64")
        parameters = [_per_row(share, "v", n), _per_row(evidence, "log_odds", n), n.astype("int64")]
        return super().dist(parameters, **kwargs)

    def support_point(rv: Any, size: Any, v: Any, log_odds: Any, n: Any) -> TensorVariable:
        """Keep the rows that ``log_odds`` does not speak against, if they are a majority."""
        kept = pt.broadcast_to(log_odds > -3, rv.shape)
        return (kept | (2 * kept.sum(axis=-1) <= n)[..., None]).astype("int8")

    def logp(value: Any, v: Any, log_odds: Any, n: Any) -> TensorVariable:
        """Return the log density, up to its constant."""
        count = Guarded()(value).sum(axis=-1)
        if v.type.shape[-1] == 1:
            dropped, share = n - count, v[..., 0]
            density = count * pt.log(share) + pt.switch(dropped > 0, dropped * pt.log1p(-share), 0)
        else:
            density = pt.log(pt.switch(value, v, 1 - v)).sum(axis=-1)
        evidence = _evidence(log_odds)
        if log_odds.type.shape[-1] == 1:
            density += count * evidence[..., 0]
        else:
            density += (value * evidence).sum(axis=-1)
        binary = (pt.eq(value, 0) | pt.eq(value, 1)).all(axis=-1)
        density = pt.switch(binary & (2 * count > n), density, -np.inf)
        return check_parameters(density, v >= 0, v <= 1, msg="0 <= v <= 1")
