"""The fits that we hand over with their starts: other NUTS samplers, and PyMC's own set-ups."""

import inspect

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pytensor.gradient import NullTypeGradError

from pymc_rbetel import compat
from pymc_rbetel.compat import Results
from pymc_rbetel.sampling import arguments
from pymc_rbetel.sampling.arguments import Arguments
from pymc_rbetel.start.find import Starts


def external_nuts(
    draws: int, model: pm.Model, starts: Starts, step_options: Arguments, options: Arguments
) -> Results:
    """Run nutpie, NumPyro or BlackJAX."""
    by_name, sampler = arguments.by_step_name(step_options), options["nuts_sampler"]
    nuts = arguments.merge_nuts(by_name.get("nuts"), options.pop("nuts_sampler_kwargs", None))
    arguments.warn_unknown(set(by_name) - {"nuts"})
    options |= {name: value for name, value in step_options.items() if name not in by_name}
    defaults = inspect.signature(pm.sample).parameters
    for name in compat.ignored_by(sampler):
        if name in options and options.pop(name) not in (None, defaults[name].default):
            arguments.warn(f"{name}= has no effect with nuts_sampler={sampler!r}. Leave one out.")
    return compat.sample_external(draws, model, starts.initvals, nuts, options)


def from_a_fit(
    draws: int, model: pm.Model, starts: Starts, init: str, options: Arguments
) -> Results:
    """Run ``pm.sample`` with an ``init`` that fits ADVI or the mode first."""
    given = options.pop("nuts_sampler_kwargs", None)
    options["nuts"] = arguments.known_to_nuts(arguments.merge_nuts(options.get("nuts"), given))
    try:
        with model:
            return pm.sample(draws, initvals=starts.initvals, init=init, **options)
    except (SamplingError, FloatingPointError, NullTypeGradError, np.linalg.LinAlgError) as error:
        raise ValueError(
            f"init={init!r} failed. It ignores the feasible starts, and may need a second "
            "derivative or a likelihood that is nowhere zero. Leave init out."
        ) from error
