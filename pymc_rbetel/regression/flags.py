"""The rows' labels and verdicts in a result."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rbetel import compat, names
from pymc_rbetel.compat import Results
from pymc_rbetel.results.labels import as_coordinates
from pymc_rbetel.results.table import group_of

INDICATORS, SHARE = "s", "v"
_KEPT = names.statistics(INDICATORS).K


def label_rows(idata: Results, index: pd.Index) -> None:
    """Label the rows in a way that survives saving."""
    labels = as_coordinates(index, names.ROW)
    for name in ("posterior", names.GROUP):
        if (group := compat.get_group(idata, name)) is not None and names.ROW in group.dims:
            compat.set_group(idata, name, group.assign_coords(labels))


def keep_every_row(idata: Results, index: pd.Index) -> None:
    """Store a screen's verdict that all rows are good, as if indicators had never left 1."""
    stats = group_of(idata, "sample_stats")
    if not stats.sizes:
        return
    chains, dims = stats.sizes["chain"], ("chain", names.ROW)
    ones = np.ones((chains, len(index)))
    group = xr.Dataset(
        {
            names.probability(INDICATORS): (dims, ones),
            names.mcse(INDICATORS): (dims, 0 * ones, {names.BATCHES_ATTRIBUTE: 2}),
        },
        {"chain": stats["chain"], **as_coordinates(index, names.ROW)},
        {names.FORMAT_ATTRIBUTE: names.FORMAT},
    )
    counts = ("chain", "draw"), np.full((chains, stats.sizes["draw"]), len(index))
    compat.set_group(idata, "sample_stats", stats.assign({_KEPT: counts}))
    compat.set_group(idata, names.GROUP, group)


def unscreened(idata: Results) -> bool:
    """Tell whether a result shows no sign of a screen."""
    return _KEPT not in group_of(idata, "sample_stats") and SHARE not in group_of(
        idata, "posterior"
    )
