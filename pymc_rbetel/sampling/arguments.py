"""Sort the arguments of `sample`, and warn about those that would have no effect."""

import difflib
import inspect
from collections.abc import Collection
from typing import Any

import pymc as pm
from pymc.step_methods.hmc.base_hmc import BaseHMC

from pymc_rbetel import exceptions
from pymc_rbetel.exceptions import UsageWarning
from pymc_rbetel.inputs import arrays

Arguments = dict[str, Any]

_OF_SAMPLE = {
    *inspect.signature(pm.sample).parameters,
    "store_inclusion",
    "theta_step",
    "start",
} - {"kwargs"}
_COMPILED = {"step", "backend", "compile_kwargs"} & _OF_SAMPLE
_OF_NUTS = {
    name for kind in (pm.NUTS, BaseHMC) for name in inspect.signature(kind.__init__).parameters
}
_OF_NUTS -= {"self", "vars", "model", "initial_point", "kwargs", "pytensor_kwargs"}


class Unset(int):
    """A default that can be told from the same number given by the user."""


def warn(message: str) -> None:
    """Warn about an argument."""
    exceptions.warn(message, UsageWarning)


def take_for_steps(arguments: Arguments) -> Arguments:
    """Remove and return the arguments that shape the step methods."""
    names = [name for name in arguments if name in _COMPILED or name not in _OF_SAMPLE]
    return {name: arguments.pop(name) for name in names}


def by_step_name(options: Arguments) -> Arguments:
    """Return the options that ``pm.sample`` hands to step methods."""
    return {name: value for name, value in options.items() if name not in _COMPILED}


def merge_nuts(*sources: Arguments | None) -> Arguments:
    """Join options for NUTS that were given in several ways. The last one wins."""
    merged: Arguments = {}
    for name, value in (item for source in sources for item in (source or {}).items()):
        if name in merged and merged[name] is not value and repr(merged[name]) != repr(value):
            warn(f"{name} is given twice, as {merged[name]} and {value}. Using {value}; drop one.")
        merged[name] = value
    return merged


def warn_unknown(names: Collection[str], known: Collection[str] = ()) -> None:
    """Warn about each of ``names``, with the real argument that is nearest to it."""
    for name in names:
        choices = {*known, *_OF_SAMPLE, *_OF_NUTS, "nuts", "inclusion"} - {name}
        nearest = difflib.get_close_matches(name, choices, 1)
        remedy = f"Did you mean {nearest[0]!r}?" if nearest else "Leave it out."
        warn(f"No sampler of this model takes the argument {name!r}. {remedy}")


def known_to_nuts(options: Arguments) -> Arguments:
    """Return the options that PyMC's NUTS takes. It would swallow the others silently."""
    warn_unknown([name for name in options if name not in _OF_NUTS])
    return {name: value for name, value in options.items() if name in _OF_NUTS}


def take_initvals(arguments: Arguments) -> Any:
    """Remove and return ``initvals``, which PyMC 5 also takes as ``start``."""
    initvals, start = arguments.pop("initvals", None), arguments.pop("start", None)
    if start is not None:
        warn("start= is an old name. Pass initvals= in its place, and not beside it.")
    return start if initvals is None else initvals


def take_theta_step(arguments: Arguments) -> str:
    """Remove and return ``theta_step``. Any argument that is about NUTS asks for it."""
    wanted = arguments.pop("theta_step", "auto")
    about_nuts = arguments.get("nuts_sampler") or arguments.get("nuts_sampler_kwargs")
    if wanted == "independence" and arguments.get("nuts_sampler") not in (None, "pymc"):
        warn("theta_step has no effect with an external nuts_sampler. Leave one of them out.")
    return (
        "nuts"
        if wanted == "auto" and (about_nuts or arguments.get("init", "auto") != "auto")
        else wanted
    )


def stored_names(
    model: pm.Model, arguments: Arguments, left_out: Collection[str]
) -> tuple[str, ...] | None:
    """Return the names to store, without ``left_out``. None means all that PyMC would."""
    given = arguments.get("var_names")
    names = [given] if isinstance(given, str) else given
    known = [variable.name for variable in model.unobserved_RVs]
    if unknown := [name for name in names or () if name not in known]:
        raise ValueError(
            f"var_names has the unknown {arrays.listing(unknown, 'name')}. Choose from {known}."
        )
    if arguments.get("trace") is not None and (left_out or names is not None):
        warn("trace= decides what is stored. Leave it out to use var_names or store_inclusion.")
    if not left_out:
        return None if names is None else tuple(names)
    if not arguments.get("return_inferencedata", True):
        raise ValueError("store_inclusion=False needs return_inferencedata=True.")
    if (arguments.get("idata_kwargs") or {}).get("log_likelihood"):
        raise ValueError("The log likelihood needs the draws of s. Use store_inclusion=True.")
    if both := [name for name in names or () if name in left_out]:
        warn(
            f"var_names asks for {both}, which store_inclusion=False leaves out. Drop one of them."
        )
    if names is None:
        names = [variable.name for variable in model.unobserved_value_vars]
    if not (kept := tuple(name for name in names if name not in left_out)):
        raise ValueError("Without s there is nothing to store. Use store_inclusion=True.")
    return kept
