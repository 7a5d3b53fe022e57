"""Set aside the rows that stand out, solve the conditions without them, and compare the two fits.

One fit cannot tell: wild rows inflate the others' residuals, and hide their own.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation.rows import counted
from pymc_rbetel.results.estimate import Estimate

BODY = 0.9  # the quantile that stands for the ordinary rows, so up to a tenth may be wild
APART = 3.0  # times that quantile: five sds of a normal
_FEWEST = 8  # values; fewer have no body to stand out from
_ABOVE_BODY = 2  # rows, even in the smallest sample
_MOST_ASIDE = 0.15  # of the rows; more are no slip, but a population
_ROUNDS = 3  # the second finds the rows that the first fit hid, and the third confirms them
_MATRIX_ENTRIES = 100_000  # in the jackknife's matrices for rows of high leverage: a moment's work
_ROUNDING = 1e-11  # of the largest leverage: what is left of a row outside a category
_OVERFLOW = 1e100  # stands for what is not finite in a row that was set aside, and can be squared


def body(values: np.ndarray, share: float = BODY) -> float:
    """Return a quantile of the positive ``values``, or infinity if they are too few."""
    if len(values := values[values > 0]) < _FEWEST:
        return np.inf
    rank = min(int(share * len(values)), len(values) - 1 - _ABOVE_BODY)
    return float(np.partition(values, rank)[rank])


class Pulls:
    """How one term's rows pull on an estimate. A row that is not kept would pull so if it were."""

    def __init__(self, estimate: Estimate, term: int) -> None:
        self.estimate, self.term, self.form = estimate, term, estimate.forms[term]
        influence, single = estimate.influence, counted(self.form.counts)
        self.kept = estimate.masks[term] == 1
        self.trials = self.form.counts if len(self.form.counts) else np.ones(len(self.kept))
        g = estimate.moments(estimate.x)[term]
        self.g = np.clip(np.where(np.isnan(g), np.inf, g), -_OVERFLOW, _OVERFLOW)
        most = _MATRIX_ENTRIES // (estimate.rank * g.shape[1])
        sets = influence.sets(term, self.g, single)
        steps, _, self.leverage, _ = influence.left_out(term, sets, single, most)
        self.steps = steps @ influence.axes.T

    @cached_property
    def information(self) -> np.ndarray:
        """The size of each trial's part in the diagonal of J⁺J: its leverage, by parameter."""
        estimate = self.estimate
        if estimate.space.jumps:  # residuals are bounded, so influence is all leverage
            return np.square(self.steps) * self.kept[:, None]
        errors = np.linalg.norm(estimate.spread, axis=1)
        given_the_rest = 1 / np.linalg.norm(
            np.linalg.pinv(estimate.spread / errors[:, None]), axis=0
        )
        found, gain = np.empty_like(self.steps), estimate.influence.gain(self.term)
        for j, axis in enumerate(np.diag(errors * given_the_rest)):
            change = estimate.influence.change(axis)[self.term]
            found[:, j] = np.abs(change @ gain[:, j]) / (axis[j] * self.trials)
        return found * (found > _ROUNDING * found.max(axis=0))

    @cached_property
    def errors(self) -> np.ndarray:
        """The standard errors, by the jackknife in this term and by the sandwich in any other."""
        estimate = self.estimate
        sums = self.form.sum(self.steps * (self.kept * np.sqrt(self.trials))[:, None])
        variance = np.einsum("ij,ij->j", sums, sums) / (self.form.lags + 1)
        for k, (g, form) in enumerate(zip(estimate.rows(estimate.x), estimate.forms, strict=True)):
            if k != self.term:
                variance += np.square(form.scatter(g) @ estimate.influence.gain(k)).sum(axis=0)
        return np.sqrt(variance)


class Units:
    """What is set aside whole: single rows, or groups. It knows the fit to all the kept rows."""

    def __init__(self, pulls: Pulls, grouped: bool) -> None:
        self.pulls, self.codes = pulls, pulls.form.codes if grouped else None
        self.copies = pulls.trials if self.codes is None else np.ones(self.codes.max() + 1)

    def sizes(self, values: np.ndarray) -> np.ndarray:
        """Return the absolute total in each unit, from a value for each row."""
        values = values * self.pulls.kept
        return np.abs(values if self.codes is None else np.bincount(self.codes, values))

    def influence(self, pulls: Pulls, j: int) -> np.ndarray:
        """Return the size of each unit's step in parameter ``j``."""
        return self.sizes(pulls.steps[:, j])

    def information(self, j: int) -> np.ndarray:
        """Return each unit's information on parameter ``j``, which is 0 outside its category."""
        return self.sizes(self.pulls.information[:, j])

    def rows(self, chosen: np.ndarray) -> np.ndarray:
        """Turn a mask of units into one of rows."""
        return chosen if self.codes is None else chosen[self.codes]

    def apart(self, views: Iterable[np.ndarray]) -> np.ndarray:
        """Score the units that stand out in some view, and together hold most of its squares."""
        scores = np.zeros(len(self.copies))
        for view in views:
            own = view / body(view)
            own_apart, squares = own > APART, self.copies * np.square(view)
            if 2 * squares[own_apart].sum() > squares.sum():
                scores = np.maximum(scores, own * own_apart)
        return scores

    def views(self, pulls: Pulls) -> Iterator[np.ndarray]:
        """Yield the influence on each parameter, and each condition: a spare one may hide a row."""
        for j in range(pulls.steps.shape[1]):
            yield self.influence(pulls, j) * (self.information(j) > 0)
        for column in pulls.g.T:
            yield self.sizes(column / pulls.trials)


class Refit(NamedTuple):
    """The fit without some units."""

    aside: np.ndarray
    pulls: Pulls


def _worst(scores: np.ndarray) -> np.ndarray:
    rank = len(scores) - 1 - int(_MOST_ASIDE * len(scores))
    return scores > np.partition(scores, rank)[rank]


def _without(units: Units, aside: np.ndarray, start: Estimate) -> Refit | None:
    full, term = units.pulls.estimate, units.pulls.term
    masks = [mask * ~units.rows(aside) if k == term else mask for k, mask in enumerate(full.masks)]
    lengths = np.linalg.norm(start.influence.axes, axis=1) / 2
    rest = Estimate(full.space, full.layout.put(full.point, start.x), lengths, masks)
    return Refit(aside, Pulls(rest, term)) if usable(rest) else None


def usable(estimate: Estimate) -> bool:
    """Tell whether an estimate determines anything, and is finite."""
    parts = [estimate.spread, *estimate.rows(estimate.x)]
    return estimate.rank > 0 and all(np.abs(x).max() < _OVERFLOW for x in parts)


def refits(units: Units) -> Iterator[Refit]:
    """Yield the fit without all suspects, and then that without those of high leverage alone.

    Rare events stand out by their influence, and a fit without them may have nothing left to say.
    """
    full, size = units.pulls, units.pulls.steps.shape[1]
    leverage = units.apart(np.sqrt(units.information(j)) for j in range(size))
    found = Refit(np.zeros(len(leverage), bool), full)
    for _ in range(_ROUNDS):
        aside = _worst(np.maximum(leverage, units.apart(units.views(found.pulls))))
        if not aside.any() or np.array_equal(aside, found.aside):
            break
        if (refit := _without(units, aside, found.pulls.estimate)) is None:
            break
        found = refit
    if found.aside.any():
        yield found
    aside = _worst(leverage)
    other = aside.any() and not np.array_equal(aside, found.aside)
    if other and (refit := _without(units, aside, full.estimate)):
        yield refit
