"""Turn stored draws back into points of a model."""

import numpy as np

from pymc_rbetel.compat import Results
from pymc_rbetel.inputs import tensors
from pymc_rbetel.results.table import group_of
from pymc_rbetel.terms.graphs import Point, point_function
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
    names = [model.rvs_to_values[rv].name for rv in rvs]
    points = []
    for index in np.ndindex(thinned.sizes["draw"], thinned.sizes["chain"]):
        point = dict(
            zip(names, function({name: x[index] for name, x in draws.items()}), strict=True)
        )
        if any(value.shape != base[name].shape for name, value in point.items()):
            return []
        points.append(base | point)
    return points
