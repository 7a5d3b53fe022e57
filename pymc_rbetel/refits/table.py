"""`sensitivity`: what the rows that were set aside did, and how few more would change a sign."""

import functools

import numpy as np
import pandas as pd
import pymc as pm

from pymc_rbetel.compat import Results
from pymc_rbetel.exceptions import ModelWarning, warn
from pymc_rbetel.refits import models
from pymc_rbetel.refits.base import NoEstimate, Posterior, Solution, Subject
from pymc_rbetel.refits.flipping import rows_to_pass
from pymc_rbetel.refits.front_end import ordinary_of
from pymc_rbetel.refits.line import MATERIAL
from pymc_rbetel.results.points import checked_points
from pymc_rbetel.results.table import group_of, inclusion
from pymc_rbetel.start.space import Space
from pymc_rbetel.terms.structure import structure_of


def _attempt(subject: Subject, rows: np.ndarray) -> Solution | str:
    try:
        return subject.estimator(rows)
    except NoEstimate as error:
        return str(error)


def _sets(subject: Subject, posterior: Posterior, fit: Solution, j: int) -> list[np.ndarray | None]:
    """Return the rows without which an entry changes its sign, falls by an sd, and rises by one."""
    search = functools.partial(rows_to_pass, subject.estimator, subject.kept, fit, j)
    signed = np.broadcast_to(subject.signed, len(posterior.names))[j]
    flip = search(-1 if posterior.mean[j] < 0 else 1) if signed else None
    return [flip, *(search(k, fit.values[j] - k * MATERIAL * posterior.sd[j]) for k in (1, -1))]


def tabulate(
    subject: Subject, posterior: Posterior, all_rows: np.ndarray | str | None = None
) -> pd.DataFrame:
    """Return the table. A front end gives its own ``all_rows``, or why there are none."""
    fit, size = _attempt(subject, subject.kept), len(posterior.names)
    if all_rows is None:
        full = fit if (subject.kept == subject.every).all() else _attempt(subject, subject.every)
        all_rows = full if isinstance(full, str) else full.values
    if isinstance(all_rows, str):
        warn(
            f"There is no ordinary estimate from all rows, as {all_rows}. So all_rows and shift "
            "are empty. Look at the rows in rb.outlier_table, and mend what is wrong.",
            ModelWarning,
        )
        all_rows = np.full(size, np.nan)
    if isinstance(fit, str):
        warn(
            f"There is no ordinary estimate from the kept rows, as {fit}. So rows_to_flip is "
            "empty, which is no sign of strength. Check whether the priors decide the fit.",
            ModelWarning,
        )
    found = [
        [None] * 3 if isinstance(fit, str) else _sets(subject, posterior, fit, j)
        for j in range(size)
    ]
    columns = {
        "mean": posterior.mean,
        "sd": posterior.sd,
        "all_rows": all_rows,
        "shift": posterior.distances(all_rows),
        "rows_to_flip": [np.nan if own[0] is None else float(len(own[0])) for own in found],
    }
    for k, name in enumerate(("rows", "holding_up", "holding_down")):
        columns[name] = [[] if (x := own[k]) is None else list(subject.labels(x)) for own in found]
    return pd.DataFrame(columns, index=posterior.names)


def sensitivity(idata: Results, model: pm.Model | None = None) -> pd.DataFrame:
    """Tell how far each parameter rests on the rows that were set aside, and on a few kept ones.

    Both answers come from the ordinary estimate, which solves the conditions with no prior. The
    kept rows are those with P(sᵢ = 1) of 1/2 or more.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A result for ``model`` and its present data, with or without the draws of s.
    model : Model, optional
        By default the model of the current context.

    Returns
    -------
    DataFrame
        With a row for each parameter of g, or with pooled levels for each that they share.
        ``mean`` and ``sd`` are the posterior's. ``all_rows`` is the ordinary estimate with nothing
        set aside, and ``shift`` its distance from the mean in sds. ``rows_to_flip`` counts the
        fewest kept rows found without which the ordinary estimate lacks the mean's sign, and
        ``rows`` lists their labels in the order dropped. A refit confirms each set, but a smaller
        one may exist. The count is NaN if none is found within half of the kept rows, or if the
        prior allows one sign only. ``holding_up`` lists the fewest rows found without which the
        estimate falls by one sd, and ``holding_down`` those without which it rises by one. A
        parameter that the conditions leave free has no estimate, and no rows.

    Raises
    ------
    ValueError
        If the results are not this model's, or g has discrete parameters.

    Warns
    -----
    ModelWarning
        If all rows, or the kept ones, have no ordinary estimate.
    """
    space = Space(structure := structure_of(model := pm.modelcontext(model)))
    if not structure.terms:
        raise ValueError("This model has no BETEL or RBETEL term. Pass the one that was sampled.")
    known, draws = ordinary_of(structure), group_of(idata, "posterior")

    def read(name: str) -> np.ndarray:
        return draws[name].transpose("chain", "draw", ...).to_numpy()

    with np.errstate(all="ignore"):
        points = checked_points(idata, space)
        kept = {s.name: inclusion(idata, s.name)[1] >= 0.5 for s in structure.indicators}
        rows, all_rows = models.select(space, points[0], kept), None
        if known is not None:
            if (ordinary := known[1]).subject is None:
                raise ValueError(
                    "A Regression's model leaves the data for refits behind when it is pickled. "
                    "Use the Regression's own sensitivity(idata)."
                )
            subject, all_rows = ordinary.subject(~ordinary.by_label(~rows.kept)), ordinary.all_rows
        else:
            try:
                subject = models.subject_of(space, points, rows)
            except NoEstimate as error:
                raise ValueError(
                    f"This model has no ordinary estimate to refit, as {error}. To see what some "
                    "rows do, sample it again without them."
                ) from None
        return tabulate(subject, models.posterior_of(model, subject.variables, read), all_rows)
