"""Run the checks of a finished fit's posterior."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from pymc_rbetel.diagnostics import conditions, few_rows, missed, ties, vanishing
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


CHECKS = (
    Check(few_rows.too_few, ModelWarning, searches=False),
    Check(vanishing.vanishing, ModelWarning, searches=False, explains_the_rest=True),
    Check(ties.tied, DataWarning, explains_the_rest=True),
    Check(missed.stranded, SamplingWarning, searches=False, explains_the_rest=True),
    Check(missed.missed, SamplingWarning),
    Check(conditions.far, ModelWarning),
    Check(conditions.rejected, ModelWarning),
)


def run(fit: Finished) -> None:
    """Warn of all that the checks find."""
    for check in CHECKS if fit.space.terms else ():
        if check.searches and fit.layout.size > MOST_DIMENSIONS:
            continue
        with exploring():
            messages = list(check.find(fit))
        for message in messages:
            warn(message, check.category)
        if messages and check.explains_the_rest:
            return
