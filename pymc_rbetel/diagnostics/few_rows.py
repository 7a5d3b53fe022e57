"""Too few rows or groups for the plain likelihood, whose intervals are then too narrow."""

from collections.abc import Iterator

import numpy as np

from pymc_rbetel.diagnostics.finished import Finished
from pymc_rbetel.inputs import arrays
from pymc_rbetel.kernels.solver.sums import Form
from pymc_rbetel.start.space import Space
from pymc_rbetel.terms.structure import Term

# Below these, the plain likelihood's intervals cover clearly less than they claim.
_ROWS_EACH = 10  # rows or groups for each condition
_FEWEST_GROUPS = 25
_WINDOWS_EACH = 5  # separate windows of lags for each condition
_RARE = 5  # rows that inform one condition


def _too_few(term: Term, form: Form, g: np.ndarray, space: Space) -> str | None:
    (n, d), remedy = g.shape, "Merge rare categories or add data"
    if not space.jumps:
        own = " or rb.Regularizer.small_sample(y, X{})" if space.affine else ""
        remedy = f"Pass regularize='auto'{own}"
    sets, narrow = form.sets(n), "so the intervals are too narrow"
    if len(form.codes):
        problem = f"There are too few groups in {term.name!r}: {sets} for {d} condition(s)"
        if form.tau:
            return (
                f"{problem}, so the regulariser decides the intervals. Drop conditions."
                if sets <= d
                else None
            )
        return (
            f"{problem}, {narrow}. {remedy.format(', groups=groups')}."
            if sets <= max(_FEWEST_GROUPS, _ROWS_EACH * d)
            else None
        )
    if form.tau:
        return None
    problem = f"There are too few rows for each condition in {term.name!r}"
    if form.lags and n <= _WINDOWS_EACH * d * (form.lags + 1):
        return f"{problem}: {n} for {d} with {form.lags} lags, {narrow}. Use fewer lags."
    if n <= _ROWS_EACH * d:
        return f"{problem}: {n} for {d}, {narrow}. {remedy.format('')}, or drop conditions."
    labels = getattr(term.g.tag, "conditions", [""] * d)
    rare = [
        j for j in np.flatnonzero(np.count_nonzero(g, axis=0) <= _RARE) if "huber" not in labels[j]
    ]
    if rare:
        where = arrays.listing(rare, "column")
        return f"{problem}: at most {_RARE} in {where} of g, {narrow}. {remedy.format('')}."
    return None


def too_few(fit: Finished) -> Iterator[str]:
    """Judge each term by its size."""
    for term, g in zip(fit.space.terms, fit.space.moments(fit.point), strict=True):
        if message := _too_few(term, term.form(), g, fit.space):
            yield message
