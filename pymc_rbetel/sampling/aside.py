"""Tell the user how many rows a fit set aside, and what that did."""

import contextlib
import logging
from collections.abc import Mapping

import numpy as np
from pymc.backends.base import MultiTrace

from pymc_rbetel.compat import Results
from pymc_rbetel.diagnostics.finished import MOST_PARAMETERS
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.inputs import vocabulary
from pymc_rbetel.logs import log
from pymc_rbetel.refits import line, models
from pymc_rbetel.refits.base import NoEstimate
from pymc_rbetel.refits.front_end import ordinary_of
from pymc_rbetel.results.table import group_of
from pymc_rbetel.start.space import Coordinates, Space


def _line(
    result: Results, space: Space, points: list[Point], kept: Mapping[str, np.ndarray], count: str
) -> str:
    structure, model = space.structure, space.structure.model

    def read(name: str) -> np.ndarray:
        if not isinstance(result, MultiTrace) and name in (stored := group_of(result, "posterior")):
            return stored[name].to_numpy()
        if isinstance(result, MultiTrace) and name in result.varnames:
            return result.get_values(name)[None]
        at = structure.compile(model.replace_rvs_by_values([model[name]]), mode=tensors.INTERPRETED)
        return np.array([[at(point)[0] for point in points]])

    if (known := ordinary_of(structure)) is not None:
        (name, ordinary), (own,) = known, kept.values()
        return ordinary.line(ordinary.by_label(~own), models.posterior_of(model, [name], read))
    if not structure.terms:
        return count
    rows = models.select(space, points[0], kept)
    count = line.counted(~rows.kept[rows.every & rows.screened])
    if not space.pooled and Coordinates(space.parameters, points[0]).size > MOST_PARAMETERS:
        return f"{count}; rb.sensitivity tells what that did"
    try:
        subject = models.subject_of(space, points, rows)
        found = subject.estimator(subject.every)
    except NoEstimate as error:
        return line.without_estimate(count, error)
    posterior, without = models.posterior_of(model, subject.variables, read), None
    if (
        vocabulary.current().own_priors
        and (posterior.distances(found.values) >= line.MATERIAL).any()
    ):
        with contextlib.suppress(NoEstimate):
            without = subject.estimator(subject.kept).values
    return line.compared(count, posterior, found.values, without, subject.signed)


def announce(
    result: Results, space: Space, chains: list[list[Point]], kept: Mapping[str, np.ndarray]
) -> None:
    """Log one line, unless all rows are ``kept`` or nobody listens."""
    if all(x.all() for x in kept.values()) or not log.isEnabledFor(logging.INFO):
        return
    count = line.counted(~np.concatenate([*kept.values()]))
    try:
        with np.errstate(all="ignore"):
            text = _line(result, space, [x for own in chains for x in own[::-1]], kept, count)
    except Exception as error:  # g is the user's code, and the draws must not be lost to it
        text = line.without_estimate(count, f"the fit to all rows raised {type(error).__name__}")
        log.debug("The fit to all rows failed.", exc_info=True)
    log.info(text)
