"""Find the rows, the parameters and the estimator of a fitted model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.inputs import vocabulary
from pymc_rbetel.refits.base import NOT_FINITE, Estimator, NoEstimate, Posterior, Solution, Subject
from pymc_rbetel.refits.conditions import ConditionsEstimator
from pymc_rbetel.refits.pooled import pooled_estimator
from pymc_rbetel.screening.conditions import LOST
from pymc_rbetel.start.space import Coordinates, Space
from pymc_rbetel.terms.structure import Term


class Selection(NamedTuple):
    """The rows of all terms, one after another. Terms with the same indicators share theirs."""

    kept: np.ndarray
    every: np.ndarray
    screened: np.ndarray  # whether a row has indicators
    lost: np.ndarray  # whether the screen found g not finite, and gave the row other data
    spans: list[slice]  # of each term
    owners: list[Term]  # the first term of each span

    def labels(self, model: pm.Model, rows: np.ndarray) -> list[Any]:
        """Label rows by coordinates or positions. Among several terms, a name goes first."""
        starts = np.unique([span.start for span in self.spans])
        found, ends = [], [*starts[1:], len(self.kept)]
        known = [_labels(model, *x) for x in zip(self.owners, ends - starts, strict=True)]
        for row, k in zip(rows, np.searchsorted(starts, rows, side="right") - 1, strict=True):
            name, labels = known[k]
            label = labels[row - starts[k]]
            found.append(label if len(known) == 1 else (name, label))
        return found


def _labels(model: pm.Model, term: Term, n: int) -> tuple[str, Sequence[Any]]:
    name = term.name if term.indicators is None else term.indicators.name
    labels = vocabulary.row_labels(model, name, term.g, n)
    return name, range(n) if labels is None else list(labels)


def select(space: Space, point: Point, kept: Mapping[str, np.ndarray]) -> Selection:
    """Lay the rows out, given those that each vector of indicators keeps."""
    structure, parts, spans, owners, end = space.structure, [], {}, [], 0
    masks = [term.g[:, 0].ones_like() if term.s is None else term.s for term in structure.terms]
    at = structure.compile(masks, mode=tensors.INTERPRETED)
    given = {name: x.astype(point[name].dtype) for name, x in kept.items()}
    some = [x > 0 for x in at(point | given)]
    every = [x > 0 for x in at(point | {name: np.ones_like(x) for name, x in given.items()})]
    priors, keys = space.priors(point | given), []
    for k, term in enumerate(structure.terms):
        keys.append(key := k if term.indicators is None else term.indicators.name)
        if key not in spans:
            n = len(some[k])
            screened = term.s is not None and bool(structure.inputs([term.s]))
            lost = priors[key].log_odds == LOST if isinstance(key, str) else np.zeros(n, bool)
            parts.append((some[k], every[k], np.full(n, screened), lost))
            spans[key], end = slice(end, end + n), end + n
            owners.append(term)
    flags = np.hstack(parts)
    return Selection(flags[0], flags[1], flags[2], flags[3], [spans[key] for key in keys], owners)


def _dense(space: Space, points: list[Point], rows: Selection) -> tuple[Estimator, list[str], Any]:
    layout = Coordinates(space.parameters, points[0])
    draws = np.array([layout.get(point) for point in points])
    sd = draws.std(axis=0)
    # Between two modes the median itself would be no start.
    off = np.square((draws - np.median(draws, axis=0)) / np.where(sd > 0, sd, 1)).sum(axis=1)
    point = layout.put(points[0], draws[off.argmin()])
    estimator = ConditionsEstimator(space, point, sd / 2, rows.spans, rows.kept)
    return estimator, estimator.variables, estimator.signed()


def subject_of(space: Space, points: list[Point], rows: Selection) -> Subject:
    """Put a model's parts together, from some draws. The first has its indicators."""
    structure = space.structure
    if structure.hidden:
        raise NoEstimate("a term lies within a loop")
    others = set(structure.inputs([term.g for term in structure.terms])) - {*structure.parameters}
    if others or not structure.parameters:
        raise NoEstimate("g has discrete parameters" if others else "g has no parameters")
    fit, variables, signed = (
        pooled_estimator(structure) if space.pooled else _dense(space, points, rows)
    )

    def estimator(kept: np.ndarray, near: Solution | None = None) -> Solution:
        if (kept & rows.lost).any():
            raise NoEstimate(NOT_FINITE)
        return fit(kept, near)

    def labels(chosen: np.ndarray) -> list[Any]:
        return rows.labels(structure.model, chosen)

    return Subject(estimator, variables, rows.kept, rows.every, labels, signed)


def posterior_of(
    model: pm.Model, variables: list[str], read: Callable[[str], np.ndarray]
) -> Posterior:
    """Summarise some variables. ``read`` gives one's draws, by chain and draw."""
    words, draws = vocabulary.of(model), [read(name) for name in variables]
    parts = zip(variables, draws, strict=True)
    names = [label for name, x in parts for label in words.entries(model, name, x.shape[2:])]
    return Posterior.of(names, np.hstack([x.reshape(x.shape[0] * x.shape[1], -1) for x in draws]))
