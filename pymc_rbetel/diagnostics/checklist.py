"""Run the checks of a finished fit's posterior."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from pymc_rbetel.diagnostics import (
    blind,
    conditions,
    dominance,
    doubled,
    few_rows,
    levels,
    missed,
    sandwich,
    ties,
)
from pymc_rbetel.diagnostics.finished import Finished
from pymc_rbetel.exceptions import DataWarning, ModelWarning, RBETELWarning, SamplingWarning, warn
from pymc_rbetel.kernels.solver.failure import exploring
from pymc_rbetel.steps.independence import MOST_DIMENSIONS


class Check(NamedTuple):
    """A function that yields a message for each finding."""

    find: Callable[[Finished], Iterator[str]]
    category: type[RBETELWarning]
    searches: bool = True  # over θ, which costs too much beyond `MOST_DIMENSIONS`
    explains_the_rest: bool = False  # later checks would see its effects, and blame something else
    of_the_model: bool = False  # it holds whatever the draws are, so no other finding explains it
    last_resort: bool = False  # it would only repeat any earlier warning of its class


CHECKS = (
    Check(few_rows.too_few, ModelWarning, searches=False, of_the_model=True),
    Check(doubled.doubled, ModelWarning, searches=False, of_the_model=True),
    Check(blind.blind, ModelWarning, searches=False, of_the_model=True),
    Check(ties.tied, DataWarning, explains_the_rest=True),
    Check(missed.stranded, SamplingWarning, searches=False, explains_the_rest=True),
    Check(missed.missed, SamplingWarning),
    Check(conditions.far, ModelWarning),
    Check(conditions.rejected, ModelWarning),
    Check(sandwich.astray, ModelWarning, last_resort=True),
    Check(sandwich.cramped, ModelWarning, last_resort=True),
    Check(sandwich.undecided, ModelWarning, last_resort=True),
)


def run(fit: Finished, of_chains: Callable[[], bool] = lambda: False) -> bool:
    """Warn of all that the checks find. Tell whether that explains any failure to converge.

    ``of_chains`` warns of the sampler's own troubles, and tells if it did. Wild rows cause those.
    """
    with exploring():
        wild = [*dominance.dominated(fit), *levels.dominated(fit)]
    for message in wild:
        warn(message, ModelWarning)
    given, explained = set[type[RBETELWarning]](), bool(wild)
    if not wild and of_chains():
        given.add(SamplingWarning)
    for check in CHECKS if fit.space.terms else ():
        if explained and not check.of_the_model:
            continue
        if check.searches and fit.layout.size > MOST_DIMENSIONS:
            continue
        if check.last_resort and check.category in given:
            continue
        with exploring():
            messages = list(check.find(fit))
        for message in messages:
            warn(message, check.category)
            given.add(check.category)
        explained |= bool(messages) and check.explains_the_rest
    return explained or SamplingWarning in given
