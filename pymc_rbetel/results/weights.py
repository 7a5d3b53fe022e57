"""The implied weights and the tilt, over the posterior."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_rbetel.compat import Results
from pymc_rbetel.exceptions import DataWarning, warn
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.tensors import without_copies
from pymc_rbetel.kernels.solver.entries import conform
from pymc_rbetel.kernels.solver.sums import Form
from pymc_rbetel.likelihood import ETEL
from pymc_rbetel.likelihood.op import inputs_of
from pymc_rbetel.likelihood.solve import Status, solve_form
from pymc_rbetel.results.points import mismatch, stored_points
from pymc_rbetel.results.table import group_of
from pymc_rbetel.start.space import Space
from pymc_rbetel.terms.structure import structure_of


def _choose_term(model: pm.Model, var_name: str | None) -> Any:
    """Return the ETEL node that is meant, in terms of the model's random variables."""
    named: dict[Any, list[str]] = {}
    for potential in model.potentials:
        for variable in ancestors([potential], blockers=model.basic_RVs):
            if (node := variable.owner) is not None and isinstance(node.op, ETEL):
                masks = [without_copies(s).name for s in node.inputs[1:2]]
                named.setdefault(node, []).extend([potential.name, *masks])
    matches = [node for node, known in named.items() if var_name in (None, *known)]
    if len(matches) != 1:
        raise ValueError(
            f"Expected one ETEL term, but found {len(matches)}. Choose with var_name= among the "
            f"model's Potentials {[known[0] for known in named.values()]}."
        )
    return matches[0]


def _warn_of_other_data(idata: Results, model: pm.Model) -> None:
    """Warn, and not refuse: other priors change the density too, and leave the weights right."""
    space = Space(structure_of(model))
    points = stored_points(idata, space.structure, model.initial_point(0), 1)
    if points and (cause := mismatch(idata, space, points)):
        warn(
            f"These results are from another model, or other data: {cause}. Unless only the "
            "priors differ, the weights are wrong. Pass the model and data that were sampled.",
            DataWarning,
        )


def _strain(kept: np.ndarray, form: Form) -> np.ndarray:
    """Divide each condition's sum by the standard error that the term gives it."""
    if not (k := form.width):
        return kept.sum(axis=0) / np.linalg.norm(form.scatter(kept), axis=0)

    def total(rows: np.ndarray) -> np.ndarray:
        own = np.transpose([np.bincount(form.levels, x) for x in rows.T[-k:]])
        return np.r_[rows[:, :-k].sum(axis=0), own.ravel()]

    sums, d = total(kept), kept.shape[1] - k
    variances = total(kept**2 / (form.counts[:, None] if len(form.counts) else 1))
    if form.tau:
        mean, cov = np.split(form.settings[3:], [len(sums)])
        own = cov[-(len(sums) - d) * k :].reshape(-1, k, k).diagonal(axis1=1, axis2=2)
        variances += form.tau * (mean**2 + np.r_[cov[: d * d : d + 1], own.ravel()])
    return sums / np.sqrt(variances)


def implied_weights(
    idata: Results, var_name: str | None = None, *, model: pm.Model | None = None, thin: int = 1
) -> xr.Dataset:
    """Compute the implied weights and the tilt at each posterior draw.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A result for ``model`` and its present data, with the draws of s if it has any.
    var_name : str, optional
        The name of the term's Potential or indicators. It is needed only if there are several.
    model : Model, optional
        By default the model of the current context.
    thin : int, default 1
        Use every ``thin``-th draw. The weights take 8 bytes for each row and draw.

    Returns
    -------
    Dataset
        ``weights`` (chain, draw, row): wᵢ, which is 1/K where the conditions hold without
        strain, and 0 for a dropped row. ``tilt`` (chain, draw, condition): λ. ``strain``
        (chain, draw, condition): each condition's sum over the kept rows, divided by the
        standard error that the term gives it. It has no units, and stays within about ±2 for a
        condition that the data agree with. Under ``Regression(trials=)`` without groups or lags,
        a row of the frame has one weight for all its successes and then one for all its
        failures, where it has any. With `moments.by_level`, the conditions are the shared ones
        and then each level's in turn.
    """
    model = pm.modelcontext(model)
    if thin < 1:
        raise ValueError(f"thin must be at least 1, but is {thin}.")
    node = _choose_term(model, var_name)
    sources = set(ancestors(node.inputs, blockers=model.basic_RVs))
    inputs = [rv for rv in model.free_RVs if rv in sources]
    posterior = group_of(idata, "posterior").isel(draw=slice(None, None, thin))
    if missing := [rv.name for rv in inputs if rv.name not in posterior]:
        raise ValueError(
            f"The weights need the draws of {missing}. Sample with store_inclusion=True, and "
            "without leaving them out of var_names."
        )
    g, s, options = inputs_of(node)
    s, form = (
        pt.ones(g.shape[:1], "int8") if s is None else s,
        Form(*map(tensors.evaluate, options)),
    )
    observed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs if rv in sources}
    function = pytensor.function(
        inputs, [g, s], givens=observed, mode=tensors.INTERPRETED, allow_input_downcast=True
    )
    draws = [posterior[rv.name].transpose("chain", "draw", ...).to_numpy() for rv in inputs]
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    rows = []
    for index in np.ndindex(shape):
        moments, mask = function(*(values[index] for values in draws))
        result = solve_form(*conform(moments, mask), form)[1]
        if result.status != Status.CONVERGED:
            raise ValueError(
                f"Draw {index[1] * thin} of chain {index[0]} is {result.status} for this model. "
                "Pass the model that was sampled, with the same data."
            )
        rows.append(
            (result.weights, result.tilt, _strain(np.where(mask[:, None], moments, 0), form))
        )
    _warn_of_other_data(idata, model)
    weights, tilt, strain = (np.reshape(part, (*shape, -1)) for part in zip(*rows, strict=True))

    coords: dict[str, Any] = {name: posterior[name] for name in ("chain", "draw")}
    coords["condition"] = getattr(g.tag, "conditions", np.arange(tilt.shape[-1]))
    row = "row"
    if (name := without_copies(s).name) in posterior:
        row = str(posterior[name].dims[-1])
        coords[row] = posterior[row]
    by_condition = ("chain", "draw", "condition")
    return xr.Dataset(
        {
            "weights": (("chain", "draw", row), weights),
            "tilt": (by_condition, tilt),
            "strain": (by_condition, strain),
        },
        coords=coords,
    )
