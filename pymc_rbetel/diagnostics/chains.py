"""Convergence checks that judge θ, v and K, and never each indicator."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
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


def check_indicators(idata: Results, log_odds: Mapping[str, np.ndarray]) -> None:
    """Warn about indicators that are stuck, or that the conditions force to stay."""
    stats, group = compat.get_group(idata, "sample_stats"), compat.get_group(idata, names.GROUP)
    if stats is None or group is None:
        return
    words = vocabulary.current()
    for name, evidence in log_odds.items():
        own, means = names.statistics(name), group[names.probability(name)].to_numpy()
        if own.stuck in stats and stats[own.stuck].isel(draw=-1).any():
            warn(stuck_message(name, words), SamplingWarning)
            continue
        if stats.sizes["draw"] < _FEWEST_DRAWS:
            continue
        if own.stuck not in stats and np.isin(means, (0, 1)).all() and (evidence == 0).all():
            warn(stuck_message(name, words), SamplingWarning)  # under one of PyMC's steps
            continue
        counts = stats[own.K].to_numpy()
        if len(split := np.flatnonzero(np.ptp(means, axis=0) > _SPLIT)):
            warn(
                f"The {words.indicators(name)} are stuck in {words.rows(split, name)}, kept in one "
                "chain and dropped in another. The chains have not converged, or the posterior "
                f"has several modes. Sample for longer, or {words.settle_rows}.",
                SamplingWarning,
            )
        elif counts.std(axis=1).all() and (rhat := _split_rhat(counts)) > _DRIFTING:
            warn(
                f"The {words.indicators(name)} are stuck or still drifting: the number of kept "
                f"rows has an R-hat of {rhat:.2f}. Tune and sample for longer, and leave initvals "
                "out or start without gross outliers.",
                SamplingWarning,
            )
        # Rows below REJECTED were reported with the start, if they are forced.
        doubted = (evidence < 0) & (evidence >= REJECTED)
        prior_drops = counts.size * (1 - counts.mean() / len(evidence))
        if prior_drops > _EXPECTED_DROPS and len(
            forced := np.flatnonzero(doubted & (means.min(axis=0) == 1))
        ):
            warn_forced(name, forced)


def check_movement(idata: Results, longest_rest: int, jumps: bool) -> None:
    """Warn if the independence step left a chain in one place for long."""
    stats = compat.get_group(idata, "sample_stats")
    if stats is not None and longest_rest > max(_LONG_REST, stats.sizes["draw"] / 10):
        remedy = "Tune and sample for longer" if jumps else "Pass theta_step='nuts'"
        warn(
            f"The independence step accepted nothing for {longest_rest} draws in a row, so the "
            f"posterior has a region that it seldom reaches. {remedy}.",
            SamplingWarning,
        )


def _split_rhat(counts: np.ndarray) -> float:
    """Return R-hat over halves of chains, which ArviZ refuses for a single chain."""
    half = counts.shape[1] // 2
    halves = np.concatenate([counts[:, :half], counts[:, -half:]]).astype(float)
    return float(np.sqrt(halves.var() / max(halves.var(axis=1).mean(), 0.25)))
