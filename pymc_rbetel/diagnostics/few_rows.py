"""Too few rows or groups for the plain likelihood, whose intervals are then too narrow."""

from collections.abc import Iterator

import numpy as np

from pymc_rbetel.diagnostics import quantiles
from pymc_rbetel.diagnostics.finished import Finished
from pymc_rbetel.inputs import vocabulary
from pymc_rbetel.kernels.solver.sums import Form
from pymc_rbetel.start.space import Space
from pymc_rbetel.terms.structure import Term

# Below these, the plain likelihood's intervals cover clearly less than they claim.
_ROWS_EACH = 10  # rows or groups for each condition
_FEWEST_GROUPS = 25
_WINDOWS_EACH = 5  # separate windows of lags for each condition
_RARE = 5  # rows that inform one condition


def _remedy(space: Space, grouped: bool) -> str:
    if space.jumps or not vocabulary.current().hand_written:
        return "Use finer groups or add data" if grouped else "Merge rare categories or add data"
    own = f" or rb.Regularizer.small_sample(y, X{', groups=groups' * grouped})"
    return f"Pass regularize='auto'{own * space.affine}"


def _too_few(term: Term, form: Form, g: np.ndarray, space: Space, quantile: bool) -> str | None:
    (n, d), words = g.shape, vocabulary.current()
    sets, narrow = form.sets(n), "so the intervals are too narrow"
    remedy, within = _remedy(space, len(form.codes) > 0), words.within(term.name)
    if len(form.codes):
        problem = f"There are too few groups{within}: {sets} for {d} {words.condition}(s)"
        if form.tau:
            return (
                f"{problem}, so the regulariser decides the intervals, and not the data. Use "
                f"finer groups, or drop {words.condition}s."
                if sets <= d
                else None
            )
        few = sets <= max(_FEWEST_GROUPS, _ROWS_EACH * d)
        return f"{problem}, {narrow}. {remedy}." if few else None
    if form.tau:
        return None
    problem = f"There are too few rows for each {words.condition}{within}"
    if form.lags and n <= _WINDOWS_EACH * d * (form.lags + 1):
        return f"{problem}: {n} for {d} with {form.lags} lags, {narrow}. Use fewer lags."
    if quantile:  # its rows' variance is known, so only those beyond it can be too few
        return None
    if n <= _ROWS_EACH * d:
        return f"{problem}: {n} for {d}, {narrow}. {remedy}, or drop {words.condition}s."
    labels = getattr(term.g.tag, "conditions", [""] * d)
    counts = np.count_nonzero(g, axis=0)
    rare = [j for j in range(d) if counts[j] <= _RARE and "huber" not in labels[j]]
    if rare:
        return f"{problem}: at most {_RARE} in {words.columns(rare)}, {narrow}. {remedy}."
    return None


def too_few(fit: Finished) -> Iterator[str]:
    """Judge each term by its size."""
    for k, g in enumerate(fit.space.moments(fit.point)):
        term, tail = fit.space.terms[k], quantiles.tail_of(fit, k)
        beyond = quantiles.too_few_beyond(g, tail, term.name) if tail else None
        if message := beyond or _too_few(term, term.form(), g, fit.space, bool(tail)):
            yield message
