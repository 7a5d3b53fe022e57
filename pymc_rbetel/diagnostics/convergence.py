"""Warn of parameters whose chains have not converged, by ArviZ's R-hat and effective draws."""

import numpy as np
import pymc as pm
import xarray as xr

from pymc_rbetel import compat
from pymc_rbetel.compat import Results
from pymc_rbetel.exceptions import SamplingWarning, warn
from pymc_rbetel.inputs import arrays, vocabulary

_MOST_RHAT = 1.05  # the chains' means then differ by about a third of the posterior's sd
_LEAST_EFFECTIVE = 50  # draws; with fewer, about one lies beyond each end of a 95% interval
_TRIAL_RUN = 100  # draws of a chain; fewer are plainly no result, and PyMC logs as much


def _draws(posterior: xr.Dataset, model: pm.Model) -> dict[str, np.ndarray]:
    """Return the continuous parameters, or what was stored in their place."""
    for variables in (model.free_RVs, model.deterministics):
        names = [x.name for x in variables if x.name in posterior and "float" in x.dtype]
        if names:
            return {x: posterior[x].transpose("chain", "draw", ...).to_numpy() for x in names}
    return {}


@np.errstate(all="ignore")
def _measure(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return R-hat and the effective draws, for an array of chains, draws and entries."""
    import arviz as az

    if len(draws) == 1:  # ArviZ gives no R-hat for one chain
        half = draws.shape[1] // 2
        draws = np.concatenate([draws[:, :half], draws[:, -half:]])
    # ArviZ takes a variable that moves by less than 1e-15 for a constant.
    scaled = (draws - draws[0, 0]) / np.ptp(draws, axis=(0, 1))
    data = xr.Dataset({"x": (("chain", "draw", "entry"), scaled)})
    return az.rhat(data)["x"].to_numpy(), az.ess(data, method="bulk")["x"].to_numpy()


def check(idata: Results, model: pm.Model) -> None:
    """Warn once, and name the worst parameters first."""
    posterior, words = compat.get_group(idata, "posterior"), vocabulary.current()
    if posterior is None or posterior.sizes["draw"] < _TRIAL_RUN:
        return
    if not (found := _draws(posterior, model)):
        return
    draws = np.concatenate([x.reshape(*x.shape[:2], -1) for x in found.values()], axis=2)
    # An entry may be constant by construction. If all are, the chains never left their start.
    moving = np.flatnonzero(np.ptp(draws, axis=(0, 1)) > 0)
    rhat, effective = np.ones(draws.shape[2]), np.full(draws.shape[2], np.inf if len(moving) else 1)
    if len(moving):
        rhat[moving], effective[moving] = _measure(draws[..., moving])
    if not len(poor := np.flatnonzero((rhat > _MOST_RHAT) | (effective < _LEAST_EFFECTIVE))):
        return
    labels = [x for name, own in found.items() for x in words.entries(model, name, own.shape[2:])]
    worst = arrays.listing([labels[j] for j in poor[np.argsort(effective[poor])]], words.parameter)
    faults = []
    if (highest := np.nanmax(rhat)) > _MOST_RHAT:
        faults.append(f"R-hat reaches {min(highest, 99):.2f}")
    if (fewest := np.nanmin(effective)) < _LEAST_EFFECTIVE:
        faults.append(f"there are as few as {fewest:.0f} effective draws")
    warn(
        f"The chains have not converged for the {worst}: {', and '.join(faults)}. So the "
        "estimates will change with the seed. Raise draws and tune, such as fourfold. If that "
        "does not help, the data say too little: merge rare categories, drop "
        f"{words.parameter}s, or give informative {words.priors}.",
        SamplingWarning,
    )
