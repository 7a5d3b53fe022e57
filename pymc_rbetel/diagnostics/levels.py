"""A few kept rows that decide a fit with pooled levels.

Such rows set the pooled variance, which the likelihood takes from its pilot. So this check looks at
the pilot alone, and needs no draws.
"""

import contextlib
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_rbetel.diagnostics import dominance
from pymc_rbetel.diagnostics.finished import Finished, named_rows
from pymc_rbetel.estimation.levels.deletion import Deletion
from pymc_rbetel.estimation.levels.fit import fit_levels
from pymc_rbetel.exceptions import ScreenWarning
from pymc_rbetel.inputs import vocabulary
from pymc_rbetel.screening.models import kept_rows
from pymc_rbetel.screening.sizes import standardised
from pymc_rbetel.screening.valleys import FAR
from pymc_rbetel.terms.hints import rebound
from pymc_rbetel.terms.leveled import leveled
from pymc_rbetel.terms.pooled import Recipe
from pymc_rbetel.terms.screened import screen_leveled

# What must change without rows that the screen doubts. A standard error: they then hold nine tenths
# of the variance or information, more than a lognormal tail does. Or the estimate, in those errors.
_WIDER, _NARROWER, _SHIFT = 3.0, 3.0, 10.0
_ROUNDS = 30  # of the fit without them; the message gives only two digits


class Finding(NamedTuple):
    """Some rows, the worst first, and what they do. The rest is as in `dominance.Finding`."""

    rows: np.ndarray
    shift: float
    ratio: float


def _is_lopsided(values: np.ndarray) -> bool:
    """Tell whether the far ones among some values hold most of the sum of their squares."""
    sizes = standardised(np.abs(values), np.ones(len(values), bool), ())
    return bool(2 * np.square(sizes[sizes > FAR]).sum() > np.square(sizes).sum())


def _compare(full: Deletion, rest: Deletion) -> tuple[float, float] | None:
    """Return the shift and the ratio, for the worst combinations of the shared parameters."""
    move, axes = full.fit.x - rest.fit.x, rest.shared.axes
    shift = float(np.sqrt(np.abs(move @ rest.shared.information @ move)))
    ratios = np.abs(np.linalg.eigvalsh(axes.T @ full.shared.information @ axes)) ** -0.5
    wider, narrower = ratios.max(initial=1) / _WIDER, 1 / ratios.min(initial=1) / _NARROWER
    if not max(wider, narrower, shift / _SHIFT) > 1:
        return None
    return shift, wider * _WIDER if wider > narrower else 1 / (narrower * _NARROWER)


@np.errstate(all="ignore")
def search(recipe: Recipe, model: pm.Model) -> Finding | None:
    """If the pilot is lopsided, screen the rows, and fit again without the kept ones that fail."""
    tag, kept = recipe.g.tag, recipe.kept
    if (cut := leveled(rebound(recipe.g, model), recipe.hints.within(model), model)) is None:
        return None
    marks = getattr(tag, "counts", None), getattr(tag, "exact", False)
    full = Deletion(problem := cut.problem(1.0 * kept, *marks), recipe.fit)
    sizes, pulls = full.meet(full.line()).size, full.shared.rows @ full.shared.axes.T
    if not any(_is_lopsided(x[kept]) for x in (sizes, *pulls.T)):
        return None
    with warnings.catch_warnings(action="ignore", category=ScreenWarning):
        aside = kept & ~kept_rows(screen_leveled(cut, *marks).log_odds)
    if not aside.any():
        return None
    problem = problem._replace(weights=1.0 * (kept & ~aside))
    start = Deletion(problem, recipe.fit).followed()
    rest = Deletion(problem, fit_levels(problem, start.x, start, _ROUNDS))
    if (harm := _compare(full, rest)) is None:
        return None
    rows = np.flatnonzero(aside)
    return Finding(rows[np.argsort(-rest.meet(rest.line()).size[rows])], *harm)


def dominated(fit: Finished) -> Iterator[str]:
    """Tell if a few kept rows hold most of the pooled variance, or decide a shared parameter."""
    model, words = fit.space.structure.model, vocabulary.current()
    for recipe in fit.space.structure.pooled:
        found, name = None, recipe.name
        with contextlib.suppress(ValueError):  # too few rows to screen, or no fit without some
            found = search(recipe, model)
        if found is not None:
            # The successes and the failures of one row of the data share its label.
            rows = np.array([*{words.rows([k], name): k for k in found.rows}.values()])
            where = named_rows(model, name, recipe.g, len(recipe.kept), rows)
            yield dominance.message(
                dominance.Finding(rows, [], found.shift, found.ratio),
                "row",
                f"fit of the levels{words.within(name)}: {where}",
                screened=recipe.log_odds is not None,
            )
