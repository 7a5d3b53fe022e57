"""What a `Regression`'s tables and plots share."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_rbetel import names
from pymc_rbetel.compat import Results
from pymc_rbetel.results.table import group_of

OURS, ORDINARY = "#3b6fb6", "#c0182c"
MOST_LABELS = 40  # on an axis; more could not be read


def coefficient_draws(idata: Results, terms: list[str]) -> xr.DataArray:
    """Return the draws of beta, if they are for these terms."""
    draws = group_of(idata, "posterior").get(names.COEFFICIENTS)
    if draws is None or names.TERM not in draws.dims or list(draws[names.TERM].values) != terms:
        raise ValueError(
            f"These results are from another model: they lack the draws of beta for {terms}. Pass "
            "the result of this Regression's fit()."
        )
    return draws.transpose("chain", "draw", names.TERM)


def tails(prob: float) -> list[float]:
    """Return the levels of an equal-tailed interval."""
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, such as 0.95, but is {prob!r}.")
    return [(1 - prob) / 2, (1 + prob) / 2]


def describe(draws: np.ndarray, prob: float) -> pd.DataFrame:
    """Summarise each column of ``draws``."""
    lower, upper = np.quantile(draws, tails(prob), axis=0)
    sd = draws.std(axis=0, ddof=1)
    return pd.DataFrame({"mean": draws.mean(axis=0), "sd": sd, "lower": lower, "upper": upper})


def normal_table(mean: np.ndarray, sd: np.ndarray, prob: float) -> pd.DataFrame:
    """Return the same table for normal distributions."""
    reach = special.ndtri(tails(prob)[1]) * sd
    return pd.DataFrame({"mean": mean, "sd": sd, "lower": mean - reach, "upper": mean + reach})


def summary(values: np.ndarray, index: pd.Index, prob: float) -> pd.DataFrame:
    """Summarise an array of chains, draws and entries, with ArviZ's diagnostics."""
    import arviz as az

    draws = xr.DataArray(values, dims=("chain", "draw", names.TERM))
    table = describe(values.reshape(-1, values.shape[-1]), prob)
    # ArviZ takes a variable that moves by less than 1e-15 for a constant.
    scaled = ((draws - table["mean"].to_numpy()) / (table["sd"].to_numpy() + 1e-300)).to_dataset(
        name="x"
    )
    table["ess_bulk"] = az.ess(scaled, method="bulk")["x"].to_numpy()
    table["ess_tail"] = az.ess(scaled, method="tail", prob=(0.05, 0.95))["x"].to_numpy()
    table = table.round({"ess_bulk": 0, "ess_tail": 0})
    table["r_hat"] = az.rhat(scaled)["x"].to_numpy() if len(values) > 1 else np.nan
    return table.set_axis(index)


def literal(label: object) -> str:
    """Keep matplotlib from reading a label as mathematics."""
    return str(label).replace("$", r"\$")
