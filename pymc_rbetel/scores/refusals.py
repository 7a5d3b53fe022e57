"""What has no independent rows, or no scores of mean 0."""

from collections.abc import Iterator, Sequence

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pymc.distributions.simulator import SimulatorRV
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import io_toposort
from pytensor.tensor.type import TensorType
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.questions import depends_on, live_ops
from pymc_rbetel.inputs import arrays
from pymc_rbetel.scores.density import INEQUALITIES, Density

_PRESENT, _MISSING = "_observed", "_unobserved"  # how PyMC names the parts of imputed data
_BY_HAND = "write moment conditions for rb.RBETEL"
_NUDGE = 0.01  # of a parameter's size or of 1: enough to show in a bound, above any rounding


def _named(variables: Sequence[Variable]) -> str:
    return arrays.listing([x.name for x in variables], "parameter")


def _refuse_missing(name: str) -> None:
    raise ValueError(
        f"{name!r} has missing values, which PyMC imputes, so each is a parameter with no rows to "
        "tell its variance. Drop those rows before you build the model."
    )


def choose_observed(model: pm.Model, var_name: str | None) -> TensorVariable:
    """Return the observed variable that is meant, if its kind can have scores."""
    if not isinstance(model, pm.Model):
        raise TypeError(
            f"robustify needs a pm.Model, but got {type(model).__name__}. From Bambi, call "
            "model.build(), and pass model.backend.model."
        )
    if model.parent is not None:
        raise ValueError(
            "This model is nested in another. Pass the outermost one, model.root, and the "
            "variable's full name, such as 'inner::y'."
        )
    observed = {rv.name: rv for rv in model.observed_RVs}
    if not observed:
        raise ValueError(
            "The model has no observed variable, so it has no likelihood to replace. Give one "
            f"observed=, by pm.CustomDist for a density of your own, or {_BY_HAND}."
        )
    if var_name is None and len(observed) > 1:
        raise ValueError(
            f"The model has several observed variables, {list(observed)}. Pass var_name=."
        )
    name = next(iter(observed)) if var_name is None else getattr(var_name, "name", var_name)
    name = name if name in observed else model.name_for(str(name))
    if (whole := name.removesuffix(_PRESENT)) + _MISSING in model.named_vars:
        _refuse_missing(whole)
    if name not in observed:
        raise ValueError(
            f"var_name={var_name!r} names no observed variable. Choose from {list(observed)}."
        )
    rv = observed[name]
    if isinstance(rv.owner.op, SimulatorRV):
        raise ValueError(
            f"{name!r} is a Simulator, which has no density to differentiate. With its summary "
            f"statistics, {_BY_HAND}."
        )
    if not isinstance(rv.type, TensorType):
        raise ValueError(
            f"{name!r} comes from pymc.dims, whose tensors robustify cannot differentiate. Use "
            "PyMC's ordinary distributions, with dims=."
        )
    if isinstance(rv.owner.op, MinibatchRandomVariable) or not tensors.is_data(
        model.rvs_to_values[rv]
    ):
        raise ValueError(
            f"{name!r} has a Minibatch or a total_size, but the scores of all rows are weighed "
            "together. Observe all the data, and leave total_size out."
        )
    return rv


def _margins(density: Density) -> Iterator[Variable]:
    """Yield what must stay on one side of 0, or else the density is -inf."""
    tests = list(density.checks)
    for node in io_toposort([], [density.raw]):
        if isinstance(getattr(node.op, "scalar_op", None), ps.Switch):
            constants = [x for x in node.inputs[1:] if tensors.is_data(x)]
            if any(np.isneginf(tensors.evaluate(x)).all() for x in constants):
                tests.append(node.inputs[0])
    for node in io_toposort([], tests):
        op = getattr(node.op, "scalar_op", None)
        if isinstance(op, INEQUALITIES):
            yield node.inputs[0] - node.inputs[1]
        elif isinstance(op, ps.Log | ps.Sqrt) and any(_tests_for_nan(x, node.out) for x in tests):
            yield node.inputs[0]


def _tests_for_nan(test: Variable, x: Variable) -> bool:
    ops = live_ops([x], [test])
    return any(isinstance(op, ps.IsNan) for op in ops) and not any(
        isinstance(op, ps.Exp) for op in ops
    )


@np.errstate(all="ignore")
def _bounding(density: Density) -> list[Variable]:
    """Return the parameters that move a value at which the density ends. A mere scale does not."""
    margins = [x for x in _margins(density) if depends_on([x], density.value)]
    found, y = [], tensors.evaluate(density.observed)
    for x in density.variables:
        if not (own := [margin for margin in margins if live_ops([x], [margin])]):
            continue
        ends, usual = [], density.initial[x]
        for value in (usual, usual + _NUDGE * np.maximum(np.abs(usual), 1)):
            here, there = (density.evaluate(own, {x: value, density.value: y + k}) for k in (0, 1))
            ends.append(
                np.concatenate([np.ravel(a / (b - a)) for a, b in zip(here, there, strict=True)])
            )
        known = np.isfinite(ends).all(axis=0)
        if np.any(np.abs(ends[1] - ends[0])[known] > _NUDGE**3):
            found.append(x)
    return found


def require_scores(density: Density) -> None:
    """Refuse a density that has no rows, or whose derivatives are no moment conditions."""
    name, variables = density.name, list(density.variables)
    if not density.raw.ndim or len(density.evaluate([density.raw])[0]) != density.n:
        raise ValueError(
            f"{name!r} has one density for all its values, as a single number, a time series or a "
            "Gaussian process has, so it has no independent rows. Write a density for each row, "
            "given the earlier ones if need be, and allow for what remains with lags= or groups=."
        )
    if not variables:
        raise ValueError(
            f"The likelihood of {name!r} has no parameters, so it has no scores. Give one of its "
            "arguments a prior."
        )
    for x in variables:
        if x.name.endswith(_MISSING) and x.name.removesuffix(_MISSING) in density.model.named_vars:
            _refuse_missing(x.name.removesuffix(_MISSING))
    if discrete := [x for x in variables if "float" not in x.dtype]:
        raise ValueError(
            f"The likelihood of {name!r} depends on the discrete {_named(discrete)}, by which "
            "nothing can be differentiated. Sum that out, as pm.Mixture does, or fix it."
        )
    if bounding := _bounding(density):
        raise ValueError(
            f"The range of {name!r} is bounded by the {_named(bounding)}, and such a score does "
            f"not have mean 0. Fix the bound at a number, or {_BY_HAND}."
        )


def require_smooth(density: Density, idle: Sequence[Variable]) -> None:
    """Refuse the ``idle`` parameters, whose scores are 0 in every row."""
    if idle:
        raise ValueError(
            f"The likelihood of {density.name!r} has no slope in the {_named(idle)}: it is flat, "
            "or jumps as at a change point. Smooth the step with a sigmoid, or fix its place."
        )


def require_rows(density: Density, count: int) -> None:
    """Refuse rows that cannot tell the variance of ``count`` scores."""
    if density.n <= count:
        raise ValueError(
            f"{density.name!r} has {density.n} rows, too few to tell the variance of the scores of "
            f"{count} parameters. Use fewer parameters: a latent value for each row must be "
            "integrated out, as the negative binomial does for a Poisson's rate."
        )


def require_possible(density: Density, possible: np.ndarray, robust: bool) -> None:
    """Refuse rows of density 0, unless they can be set aside as outliers."""
    if 2 * possible.sum() <= len(possible):
        raise ValueError(
            f"Most rows of {density.name!r} have no finite density or score around the priors' "
            "centre. Check that the family can give these values, or set an initval."
        )
    if not robust and not possible.all():
        raise ValueError(
            f"The family of {density.name!r} cannot give the values in "
            f"{arrays.listing(np.flatnonzero(~possible), 'row')} (counting from 0). Correct them, "
            "or use robust=True, which sets them aside."
        )
