"""The names in stored results. Saved files depend on them, so they never change."""

from typing import NamedTuple

GROUP = "inclusion"
FORMAT_ATTRIBUTE = "rbetel_format"
FORMAT = 1
BATCHES_ATTRIBUTE = "batches"
FINGERPRINT_ATTRIBUTE = "rbetel_data"
THETA_ACCEPTANCE = "independence_acceptance"
FENCE = "_fence"  # follows a term's name in that of the bound from its scores' likelihood
JEFFREYS = "_jeffreys"  # follows a term's name in that of its factor against volume
POOLED = "_pooled"  # follows a term's name in that of its levels' working likelihood
LOG_ODDS = "_log_odds"  # follows the indicators' name in that of the data from log_odds="auto"
COEFFICIENTS, TERM, ROW = "beta", "term", "row"  # a `Regression`'s variable and dimensions
SPREAD, SPREAD_TERM = "spread", "spread_term"  # its levels' sds and correlations, and their names


class RandomEffects(NamedTuple):
    """The variable that holds one grouping factor's effects, and its dimensions."""

    name: str
    term: str
    level: str


def random_effects(place: int) -> RandomEffects:
    """Name them by the factor's place in the formula, as a column's name may not suit a file."""
    return RandomEffects(f"random_effects_{place}", f"random_term_{place}", f"level_{place}")


class Statistics(NamedTuple):
    """The entries of ``sample_stats`` for one vector of indicators."""

    K: str
    acceptance: str
    flips: str
    stuck: str


def statistics(name: str) -> Statistics:
    """Name the sampler statistics of the indicators ``name``."""
    return Statistics(*(f"{name}_{field}" for field in Statistics._fields))


def probability(name: str) -> str:
    """Name each chain's mean of the indicators ``name``, in `GROUP`."""
    return f"{name}_probability"


def mcse(name: str) -> str:
    """Name the Monte Carlo error of each chain's mean, in `GROUP`."""
    return f"{name}_mcse"
