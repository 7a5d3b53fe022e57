"""Read the indicators out of a result, whether or not their draws were stored."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rbetel import compat, names
from pymc_rbetel.compat import Results
from pymc_rbetel.results.batches import BatchMeans, pool
from pymc_rbetel.results.labels import read_index


def group_of(idata: Results, name: str) -> xr.Dataset:
    """Return a group of a result, which is empty if the result lacks it."""
    group = compat.get_group(idata, name)
    return xr.Dataset() if group is None else group


def _is_binary(draws: xr.DataArray) -> bool:
    is_integer = draws.ndim == 3 and draws.dtype.kind in "bi"
    return is_integer and bool(draws.min() >= 0) and bool(draws.max() <= 1)


def find_indicators(idata: Results) -> list[str]:
    """Return the names of a result's indicators."""
    posterior, stats = group_of(idata, "posterior"), group_of(idata, "sample_stats")
    if not posterior.sizes and not stats.sizes:
        raise ValueError("Expected the result of rb.sample or pm.sample, with its posterior group.")
    if group_of(idata, names.GROUP).attrs.get(names.FORMAT_ATTRIBUTE, 0) > names.FORMAT:
        raise ValueError("This result was saved by a newer pymc_rbetel. Upgrade to read it.")
    suffix = names.statistics("").K
    counted = sorted(str(key).removesuffix(suffix) for key in stats if str(key).endswith(suffix))
    # A plain Bernoulli under plain pm.sample leaves no statistics, only its draws.
    return counted or [str(key) for key, draws in posterior.items() if _is_binary(draws)]


def choose_indicators(idata: Results, var_name: str | None) -> str:
    """Return the name of the indicators that are meant."""
    found, posterior = find_indicators(idata), group_of(idata, "posterior")
    if var_name is None:
        if len(found) > 1:
            raise ValueError(f"This result has several terms, {found}. Choose one with var_name=.")
        if not found:
            raise ValueError("This result has no indicators. Outliers need an RBETEL term.")
        return found[0]
    if var_name not in found and not (var_name in posterior and _is_binary(posterior[var_name])):
        raise ValueError(f"var_name={var_name!r} names no indicators. This result has {found}.")
    return var_name


def inclusion(idata: Results, name: str) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """Return the rows' labels, P(sᵢ = 1) and its Monte Carlo error, in the rows' order."""
    posterior, summary = group_of(idata, "posterior"), group_of(idata, names.GROUP)
    if name in posterior:
        source = posterior[name].transpose("chain", "draw", ...)
        sums = [BatchMeans(source.shape[2], source.shape[1]) for _ in source]
        for own, chain in zip(sums, source, strict=True):
            for s in chain.to_numpy():
                own.add(s)
        means, errors = map(np.array, zip(*(own.result() for own in sums), strict=True))
        batches = sums[0].batches
    elif names.probability(name) in summary:
        source, stored = summary[names.probability(name)], summary[names.mcse(name)]
        means, errors = source.to_numpy(), stored.to_numpy()
        batches = int(stored.attrs[names.BATCHES_ATTRIBUTE])
    else:
        raise ValueError(
            f"This result holds neither the draws of {name!r} nor their probabilities. Leave "
            "them out with rb.sample(store_inclusion=False), not with pm.sample's var_names."
        )
    return read_index(source), *pool(means, errors, batches)


def outlier_table(idata: Results, var_name: str | None = None) -> pd.DataFrame:
    """List each row's posterior probability of being an outlier, the most suspect first.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A result, with or without the draws of s.
    var_name : str, optional
        The indicators' name. It is needed only if the model has several.

    Returns
    -------
    DataFrame
        Indexed by the rows' labels: the coordinates of ``dims``, or else positions from 0.
        ``outlier_probability`` is P(sᵢ = 0), and ``mcse`` its Monte Carlo standard error by
        batch means. An error of 0 means that the row never changed, not that it cannot.
    """
    labels, kept, errors = inclusion(idata, choose_indicators(idata, var_name))
    index = labels
    if labels.nlevels == 1:
        index = pd.Index(labels.tolist(), name=labels.name, tupleize_cols=False)
    table = pd.DataFrame({"outlier_probability": 1 - kept, "mcse": errors}, index=index)
    return table.sort_values("outlier_probability", ascending=False, kind="stable")
