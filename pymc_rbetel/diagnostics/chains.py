"""Convergence checks that judge θ, v and K, and never each indicator."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import xarray as xr
from pymc.stats.convergence import log_warnings, run_convergence_checks

from pymc_rbetel import compat, names
from pymc_rbetel.compat import Results
from pymc_rbetel.exceptions import SamplingWarning, warn
from pymc_rbetel.inputs import vocabulary
from pymc_rbetel.start.find import warn_forced
from pymc_rbetel.start.rows import REJECTED
from pymc_rbetel.steps.inclusion import stuck_message

_FEWEST_DRAWS = 100  # in shorter chains a row may stay put by chance
_SPLIT = 0.9  # a gap between two chains' probabilities of a row that noise cannot make
_DRIFTING = 1.1  # an R-hat of K; Gelman and Rubin's old limit, as K mixes more slowly than θ
_EXPECTED_DROPS = 30  # with this many rows dropped in all, a doubted one that never is is forced
_LONG_REST = 50  # draws without a move, or a tenth of the chain: a fitting proposal never fails so


def run_pymc_checks(idata: Results, model: pm.Model, indicators: list[str]) -> None:
    """Log PyMC's own findings, with K standing in for each vector of indicators."""
    posterior, stats = (compat.get_group(idata, name) for name in ("posterior", "sample_stats"))
    if posterior is None or stats is None:
        return
    posterior = posterior.drop_vars(indicators, errors="ignore")
    for name in indicators:
        count = stats[names.statistics(name).K]
        if count.min() < count.max():
            posterior[name] = count
    if any(rv.name in posterior for rv in model.free_RVs):
        with np.errstate(all="ignore"):
            light = compat.from_groups(posterior=posterior, sample_stats=stats)
            log_warnings(run_convergence_checks(light, model))


def _stuck(name: str, stats: xr.Dataset, means: np.ndarray, evidence: np.ndarray) -> str | None:
    own, words = names.statistics(name), vocabulary.current()
    if own.stuck in stats and stats[own.stuck].isel(draw=-1).any():
        return stuck_message(name, words)
    if stats.sizes["draw"] < _FEWEST_DRAWS:
        return None
    if own.stuck not in stats and np.isin(means, (0, 1)).all() and (evidence == 0).all():
        return stuck_message(name, words)  # under one of PyMC's steps
    if len(split := np.flatnonzero(np.ptp(means, axis=0) > _SPLIT)):
        return (
            f"The {words.indicators(name)} are stuck in {words.rows(split, name)}, kept in one "
            "chain and dropped in another. The chains have not converged, or the posterior "
            f"has several modes. Sample for longer, or {words.settle_rows}."
        )
    counts = stats[own.K].to_numpy()
    if counts.std(axis=1).all() and (rhat := _split_rhat(counts)) > _DRIFTING:
        return (
            f"The {words.indicators(name)} are stuck or still drifting: the number of kept "
            f"rows has an R-hat of {rhat:.2f}. Tune and sample for longer, and leave initvals "
            "out or start without gross outliers."
        )
    return None


def _forced(counts: np.ndarray, means: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """Return the doubted rows that never left. Those below `REJECTED` came up with the start."""
    doubted = (evidence < 0) & (evidence >= REJECTED)
    prior_drops = counts.size * (1 - counts.mean() / len(evidence))
    telling = counts.shape[1] >= _FEWEST_DRAWS and prior_drops > _EXPECTED_DROPS
    return np.flatnonzero(doubted & (means.min(axis=0) == 1) & telling)


def check_indicators(idata: Results, log_odds: Mapping[str, np.ndarray]) -> bool:
    """Warn about indicators that are stuck, or forced to stay. Tell whether any are stuck."""
    stats, group = compat.get_group(idata, "sample_stats"), compat.get_group(idata, names.GROUP)
    if stats is None or group is None:
        return False
    stuck = False
    for name, evidence in log_odds.items():
        means = group[names.probability(name)].to_numpy()
        if message := _stuck(name, stats, means, evidence):
            warn(message, SamplingWarning)
            stuck = True
        elif len(forced := _forced(stats[names.statistics(name).K].to_numpy(), means, evidence)):
            warn_forced(name, forced)
    return stuck


def check_movement(idata: Results, longest_rest: int, jumps: bool) -> bool:
    """Warn if the independence step left a chain in one place for long, and tell if it did."""
    stats = compat.get_group(idata, "sample_stats")
    if stats is None or longest_rest <= max(_LONG_REST, stats.sizes["draw"] / 10):
        return False
    remedy = "Tune and sample for longer" if jumps else "Pass theta_step='nuts'"
    warn(
        f"The independence step accepted nothing for {longest_rest} draws in a row, so the "
        f"posterior has a region that it seldom reaches. {remedy}.",
        SamplingWarning,
    )
    return True


def _split_rhat(counts: np.ndarray) -> float:
    """Return R-hat over halves of chains, which ArviZ refuses for a single chain."""
    half = counts.shape[1] // 2
    halves = np.concatenate([counts[:, :half], counts[:, -half:]]).astype(float)
    return float(np.sqrt(halves.var() / max(halves.var(axis=1).mean(), 0.25)))
