"""The names under which a result holds the levels, and reading them back."""

from collections.abc import Sequence

import pymc as pm
import xarray as xr

from pymc_rbetel import names
from pymc_rbetel.compat import Results
from pymc_rbetel.regression.flags import INDICATORS
from pymc_rbetel.regression.levels.groupings import Grouping, spread_names
from pymc_rbetel.results.table import group_of

# Of s and the raw effects in one draw. Four default chains then hold 400 MB of them, with warm-up.
_MOST_BYTES = 50_000


def raw_sd(place: int, j: int) -> str:
    """Name the variable behind an effect's sd."""
    return f"raw_{place}_sd_{j}"


def raw_correlation(place: int, i: int, j: int) -> str:
    """Name the variable behind two effects' correlation."""
    return f"raw_{place}_cor_{i}_{j}"


def raw_effects(place: int, j: int) -> str:
    """Name the variable behind one effect in all levels."""
    return f"raw_{place}_z_{j}"


def worth_keeping(model: pm.Model, groupings: Sequence[Grouping]) -> list[str] | None:
    """Name all variables but the raw effects and the indicators, if those would fill the memory."""
    raw = {
        raw_effects(place, j): own.size
        for place, own in enumerate(groupings)
        for j in range(len(own.effects))
    }
    if not raw or 8 * sum(raw.values()) + len(model.coords.get(names.ROW) or ()) <= _MOST_BYTES:
        return None
    return [x.name for x in model.unobserved_RVs if x.name not in (*raw, INDICATORS)]


def labels(groupings: Sequence[Grouping]) -> dict[str, list[str]]:
    """Return what the user knows each entry of those variables by."""
    found = {names.SPREAD: spread_names(groupings)}
    for place, own in enumerate(groupings):
        for j, term in enumerate(own.terms):
            found[raw_sd(place, j)] = [own.sds[j]]
            found[raw_effects(place, j)] = [f"({term})[{level}]" for level in own.levels.texts]
        found[names.random_effects(place).name] = [
            label for j in range(len(own.terms)) for label in found[raw_effects(place, j)]
        ]
        for pair, name in zip(own.pairs, own.correlations, strict=True):
            found[raw_correlation(place, *pair)] = [name]
    return found


def _draws(idata: Results, name: str, coords: dict[str, list[str]]) -> xr.DataArray:
    draws = group_of(idata, "posterior").get(name)
    if draws is None or any(
        dim not in draws.dims or sorted(draws[dim].values) != sorted(own)
        for dim, own in coords.items()
    ):
        raise ValueError(
            f"These results are from another model: they lack the draws of {name} for its levels. "
            "Pass the result of this Regression's fit(), with that variable in any var_names."
        )
    if any(list(draws[dim].values) != own for dim, own in coords.items()):
        draws = draws.sel(coords)
    return draws.transpose("chain", "draw", *coords)


def spread_draws(idata: Results, groupings: Sequence[Grouping]) -> xr.DataArray:
    """Return the draws of the sds and the correlations."""
    return _draws(idata, names.SPREAD, {names.SPREAD_TERM: spread_names(groupings)})


def effect_draws(idata: Results, place: int, own: Grouping) -> xr.DataArray:
    """Return the draws of a factor's effects, with the levels last."""
    name, term, level = names.random_effects(place)
    return _draws(idata, name, {term: own.terms, level: own.levels.texts})
