"""Turn stored draws back into points of a model."""

import numpy as np

from pymc_rbetel import names
from pymc_rbetel.compat import Results, get_group
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.functions import Point, point_function
from pymc_rbetel.results.table import find_indicators, group_of, inclusion
from pymc_rbetel.start.space import Space
from pymc_rbetel.terms.structure import Structure


def stored_points(
    idata: Results, structure: Structure, base: Point, count: int = 100
) -> list[Point]:
    """Return about ``count`` draws of each chain. What was not stored is taken from ``base``.

    The list is empty if the draws of θ are missing, or have other shapes than in ``base``.
    """
    model, posterior = structure.model, group_of(idata, "posterior")
    rvs = [rv for rv in model.free_RVs if rv.name in posterior]
    if not rvs or any(model.values_to_rvs[value] not in rvs for value in structure.parameters):
        return []
    thinned = posterior.isel(draw=slice(None, None, max(posterior.sizes["draw"] // count, 1)))
    draws = {rv.name: thinned[rv.name].transpose("draw", "chain", ...).to_numpy() for rv in rvs}
    if any(draws[rv.name].ndim != 2 + rv.ndim for rv in rvs):
        return []
    transforms = [model.rvs_to_transforms[rv] for rv in rvs]
    values = [
        rv if way is None else way.forward(rv, *rv.owner.inputs)
        for rv, way in zip(rvs, transforms, strict=True)
    ]
    function = point_function(rvs, values, mode=tensors.INTERPRETED)
    keys = [model.rvs_to_values[rv].name for rv in rvs]
    points = []
    for index in np.ndindex(thinned.sizes["draw"], thinned.sizes["chain"]):
        point = dict(
            zip(keys, function({name: x[index] for name, x in draws.items()}), strict=True)
        )
        if any(value.shape != base[name].shape for name, value in point.items()):
            return []
        points.append(base | point)
    return points


def stored_chains(idata: Results, structure: Structure, base: Point) -> list[list[Point]]:
    """Return `stored_points` chain by chain."""
    points, count = (
        stored_points(idata, structure, base),
        group_of(idata, "posterior").sizes["chain"],
    )
    return [points[k::count] for k in range(count)] if points else []


def mismatch(idata: Results, space: Space, points: list[Point]) -> str | None:
    """Say what shows that ``points``, from `stored_points`, were drawn from another density."""
    posterior, stats = group_of(idata, "posterior"), get_group(idata, "sample_stats")
    if not all(rv.name in posterior for rv in space.structure.model.free_RVs):
        return None
    values = np.array([space.log_density(point) for point in points[: posterior.sizes["chain"]]])
    if not np.isfinite(values).all():
        return "their draws are impossible under this model"
    if stats is None or "lp" not in stats or "tree_depth" not in stats:
        return None
    if stats["lp"].ndim != 2 or not stats["lp"].any():
        return None
    first = stats["lp"].sel(chain=posterior["chain"], draw=posterior["draw"][0]).to_numpy()
    same = np.allclose(np.abs(values), np.abs(first), rtol=1e-4, atol=1e-3)  # NumPyro flips signs
    return None if same else "their log density differs"


def _another_model(cause: str) -> ValueError:
    return ValueError(
        f"These results are from another model, or other data: {cause}. Pass the model that was "
        "sampled, with the same data, and keep the draws of g's parameters."
    )


def _is_verdict(idata: Results, name: str) -> bool:
    """Tell whether some indicators were never sampled, and keep every row."""
    sampled = names.statistics(name).acceptance in group_of(idata, "sample_stats")
    return (
        not (sampled or name in group_of(idata, "posterior"))
        and inclusion(idata, name)[1].min() == 1
    )


def checked_points(idata: Results, space: Space) -> list[Point]:
    """Return some draws, once they have proved to be this model's. They keep the likelier rows."""
    structure, base = space.structure, space.structure.model.initial_point(0)
    found, wanted = find_indicators(idata), [s.name for s in structure.indicators]
    if not (points := stored_points(idata, structure, base, 25)):
        raise _another_model("the names or shapes of the parameters differ")
    # A screen that doubts no row leaves its verdict in the results, and no indicators in the model.
    foreign = (name for name in found if name not in structure.model.named_vars)
    if not set(wanted) <= set(found) or not all(_is_verdict(idata, name) for name in foreign):
        raise _another_model(f"they have the indicators {found}, and the model has {wanted}")
    if cause := mismatch(idata, space, points):
        raise _another_model(cause)
    for name in wanted:
        kept = inclusion(idata, name)[1] > 0.5
        if kept.shape != base[name].shape:
            raise _another_model(f"{name!r} has {len(kept)} rows in them")
        points = [point | {name: kept.astype(base[name].dtype)} for point in points]
    return points
