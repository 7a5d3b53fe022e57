"""Give ``sample_stats`` the same entries, whichever steps ran."""

import numpy as np
import xarray as xr

from pymc_rbetel import compat, names
from pymc_rbetel.compat import Results

_UNDEFINED = (
    *("step_size", "step_size_bar", "energy_error", "max_energy_error", "largest_eigval"),
    *("smallest_eigval", "perf_counter_diff", "perf_counter_start", "process_time_diff"),
)
# What NUTS would report of a trajectory of no steps.
_WITHOUT_NUTS = dict.fromkeys(_UNDEFINED, np.nan) | {
    "divergences": 0,
    "index_in_trajectory": 0,
    "n_steps": 0.0,
    "reached_max_treedepth": False,
    "tree_depth": 0,
}


def complete_statistics(idata: Results) -> None:
    """Keep one ``lp``, and fill in NUTS's statistics where the independence step replaced it."""
    for name in ("sample_stats", "warmup_sample_stats"):
        if (stats := compat.get_group(idata, name)) is None or "lp" not in stats:
            continue
        if stats["lp"].ndim == 3:  # a column for each HMC step, of which PyMC fills only the last
            stats["lp"] = stats["lp"].isel({stats["lp"].dims[-1]: -1}, drop=True)
        if names.THETA_ACCEPTANCE in stats and "energy" not in stats:
            dims, shape = stats["lp"].dims, stats["lp"].shape
            filled = {key: xr.Variable(dims, np.full(shape, x)) for key, x in _WITHOUT_NUTS.items()}
            stats = stats.assign({**filled, "energy": -stats["lp"]})
        compat.set_group(idata, name, stats)
