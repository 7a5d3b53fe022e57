"""A few kept rows that decide a parameter, and lie further out than a long tail would carry them.

docs/diagnostics.md has the rates of alarms, on sound and on spoiled data, that these limits give.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_rbetel.diagnostics import blind, suspects
from pymc_rbetel.diagnostics.finished import MOST_PARAMETERS, Finished
from pymc_rbetel.diagnostics.suspects import APART, Pulls, Refit, Units
from pymc_rbetel.inputs import vocabulary
from pymc_rbetel.results.estimate import Estimate
from pymc_rbetel.screening.models import kept_rows

_OFTEN = 1 / 3  # of the draws: an unscreened row that is kept so often shapes the posterior

# The other rows' tail is taken for a power's, whose index Hill's estimate gives from two quantiles.
_SHOULDER = 0.75
_USUAL_INDEX, _USUAL_ROWS = 0.5, 50  # t₃ has about that index there; it counts as so many rows
_CHANCE, _STEEPER = 0.01, 2  # suspects are cut off if their own index is so rare, and so much more
_HELD = 10  # times the others' standard error: the suspects then hold 99% of the variance
_HELD_IF_FAR, _FAR_SHIFT = 3, 10  # 90% is enough for many that all pull one way, by so many errors

# What must change without rows that are cut off.
_WIDER, _NARROWER = 4, 6  # the standard error, by more than a lognormal's largest values give
_SHIFT, _REMOTE = 5, 15  # standard errors, by rows so many times the body; nearer ones may too
_INFORMED, _ALL_INFORMED = 10, 30  # the information: in support of narrowing, and by itself
# Rows that are not cut off, as when a long-tailed column is spoiled, must widen far more.
_FAR_WIDER, _PER_INDEX = 12, 3  # and e³ times for each unit of index, which spares squares

_OTHERS_EACH = 4  # rows that carry the variance, for each suspect; rare events leave fewer
_LEVEL = 0.975  # of Student's t, which allows for a standard error that rests on few rows
_RUNS_OFF = 0.2  # standard errors; under separation Newton's step stays at a half or more
_ROUNDING = 1e-7  # a ratio of standard errors: the others are fitted exactly, or say nothing
# Leverages of a row in a category of up to six, and of up to two. In a small sample all are high.
_IN_RARE, _NEARLY_ALONE, _TIMES_MEAN = 0.15, 0.45, 3


class Finding(NamedTuple):
    """Some rows or groups, and what they do to some parameters."""

    units: np.ndarray  # the worst first
    parameters: list[int]
    shift: float  # in the standard errors of the fit without them
    ratio: float  # of the standard error with them to that without


def _count(sizes: np.ndarray, copies: np.ndarray) -> float:
    """Return how many units carry a total: all of them, if they are alike."""
    return (copies @ sizes) ** 2 / (copies @ np.square(sizes))


def _index(sizes: np.ndarray) -> float:
    """Return the index of the tail between the shoulder and the end of the body."""
    own = np.log(suspects.body(sizes) / suspects.body(sizes, _SHOULDER))
    own /= np.log((1 - _SHOULDER) / (1 - suspects.BODY))
    rows = np.count_nonzero(sizes)
    return float((own * rows + _USUAL_INDEX * _USUAL_ROWS) / (rows + _USUAL_ROWS))


def _of_rare_category(full: Pulls, rest: Pulls, j: int) -> bool:
    """Tell whether a parameter rests on a rare category, of which too little is left."""
    usual = _TIMES_MEAN * np.average(full.leverage, weights=full.kept * full.trials)
    rare, squares = full.leverage > max(_IN_RARE, usual), full.kept * np.square(full.steps[:, j])
    left = np.any(rest.leverage[rare] > _NEARLY_ALONE)
    return bool(left and 2 * (rare @ squares) > full.trials @ squares)


def _culprits(
    units: Units, refit: Refit, j: int, error: float, shift: float, ratio: float
) -> np.ndarray | None:
    """Score the units that decide parameter ``j``, or return None if none do."""
    aside, copies, information = refit.aside, units.copies, units.information(j)
    # Each row is compared with those that inform the same parameter, which spares rare categories.
    sizes = units.influence(refit.pulls, j) * (information > 0)
    informed = (copies @ information) / ((copies * ~aside) @ information)
    others = _count(sizes[~aside], copies[~aside])
    if not others > _OTHERS_EACH:
        return None
    if informed < _INFORMED and _of_rare_category(units.pulls, refit.pulls, j):
        return None  # every row informs the intercept, even if the baseline is rare
    few = others > _OTHERS_EACH * _count(sizes[aside], copies[aside])
    student = special.stdtrit(others - 1, _LEVEL) / special.ndtri(_LEVEL)
    wider, narrower, shift = ratio / student, 1 / (ratio * student), shift / student

    index, scores = _index(sizes), aside * sizes / suspects.body(sizes)
    if not len(far := scores[scores > APART]):
        return None
    remote = np.exp(np.log(far).mean())
    steeper = np.log(remote / APART) / index
    held = _HELD_IF_FAR if shift > _FAR_SHIFT else _HELD
    cut_off = (
        steeper > _STEEPER
        and special.gammaincc(len(far), len(far) * steeper) < _CHANCE
        and np.sqrt((copies * aside) @ np.square(sizes)) > held * error
    )
    harmful = wider > _WIDER or (shift > _SHIFT and remote > _REMOTE) or informed > _ALL_INFORMED
    pinned = narrower > _NARROWER and informed > _INFORMED
    swamped = wider > max(_FAR_WIDER, np.exp(_PER_INDEX * index))
    if not ((few and swamped) or (cut_off and (pinned or (few and harmful)))):
        return None
    if informed > _INFORMED:  # a wild regressor may happen to lie on the others' curve
        scores = np.maximum(scores, aside * np.sqrt(information / suspects.body(information)))
    # The largest of the sound rows were set aside too. They lie nearer the body, in the logarithm.
    return scores * (scores > max(APART, np.sqrt(far.max())))


def _compare(units: Units, refit: Refit) -> Finding | None:
    full, rest = units.pulls.estimate, refit.pulls.estimate
    before, errors = units.pulls.errors, refit.pulls.errors
    shifts, ratios = np.abs(full.x - rest.x) / errors, before / errors
    # The others may not meet the conditions at all, as when they hold no event.
    has_root = not (rest.df or rest.space.jumps)
    unmet = np.abs(rest.influence.to_root()) > errors * (_RUNS_OFF if has_root else 1)
    sound = (ratios > _ROUNDING) & (ratios < 1 / _ROUNDING) & ~unmet
    if rest.rank < full.rank:  # a rare category was set aside whole
        known, free = np.split(rest.spread, [rest.rank], axis=1)
        sound &= np.linalg.norm(free, axis=1) < np.linalg.norm(known, axis=1)
    scores, found = np.zeros(len(refit.aside)), list[int]()
    for j in np.flatnonzero(sound).tolist():
        if (own := _culprits(units, refit, j, errors[j], shifts[j], ratios[j])) is not None:
            scores, found = np.maximum(scores, own), [*found, j]
    if not found:
        return None
    worst = np.argsort(-scores)[: np.count_nonzero(scores)]
    ratio = ratios[found][np.abs(np.log(ratios[found])).argmax()]
    return Finding(worst, found, shifts[found].max(), ratio)


@np.errstate(all="ignore")
def search(estimate: Estimate, term: int) -> tuple[Finding, bool] | None:
    """Look among a term's rows, and then among its groups. Tell whether groups were found."""
    if not suspects.usable(estimate):
        return None
    pulls = Pulls(estimate, term)
    for grouped in (False, True) if len(pulls.form.codes) else (False,):
        units = Units(pulls, grouped)
        for refit in suspects.refits(units):
            if found := _compare(units, refit):
                return found, grouped
    return None


def _on_kept_rows(fit: Finished) -> Estimate:
    """Return the estimate on the rows that the posterior keeps, and not those of one draw."""
    masks, at_random = [], {k for _, terms in blind.unguided(fit) for k in terms}
    for k, drawn in enumerate(zip(*(fit.space.masks(x) for x in fit.latest), strict=True)):
        share, log_odds = np.mean(drawn, axis=0), fit.log_odds(k)
        # Where the screen doubts a row and the draws disagree, `sandwich.undecided` tells of it.
        least = _OFTEN if log_odds is None else np.where(kept_rows(log_odds), _OFTEN, 1)
        masks.append((share >= least) | (k in at_random))
    if all(map(np.array_equal, masks, fit.space.masks(fit.point))):
        return fit.estimate(0)
    return Estimate(fit.space, fit.point, fit.draws.std(axis=0) / 2, masks)


def _about(value: float) -> str:
    """Give two digits: the second fit may lack a few sound rows too."""
    return f"{float(f'{value:.2g}'):,.{int(value < 10)}f}"


def _message(fit: Finished, term: int, found: Finding, grouped: bool) -> str:
    words, units, noun = vocabulary.current(), found.units, "group" if grouped else "row"
    name, form = fit.space.terms[term].name, fit.space.terms[term].form()
    if len(form.counts):  # the successes and the failures of one row of the data share its label
        units = np.array([*{words.rows([k], name): k for k in units}.values()])
    if grouped:
        where = words.groups(np.unique(form.codes, return_index=True)[1][units], name)
    else:
        where = fit.named_rows(term, units)
    what = f"{fit.named(found.parameters)}: {where}"
    return message(found._replace(units=units), noun, what, fit.log_odds(term) is not None)


def message(found: Finding, noun: str, what: str, screened: bool) -> str:
    """Say that some rows or groups decide ``what``, by how much, and what to do."""
    subject, them = f"A few {noun}s decide", "them"
    if len(found.units) == 1:
        subject, them = f"One {noun} decides", "it"
    change = f"{_about(max(found.ratio, 1 / found.ratio) ** 2)} times"
    return (
        f"{subject} the {what}. Without {them} the estimate "
        f"moves by up to {_about(found.shift)} standard errors, and its variance is up to "
        f"{change} {'smaller' if found.ratio > 1 else 'larger'}. Check {them} for gross errors, "
        f"and {vocabulary.current().against_wild_rows(screened)}."
    )


def dominated(fit: Finished) -> Iterator[str]:
    """Tell if a few kept rows, or groups, hold most of a parameter's variance or information."""
    if not (fit.space.terms and 0 < fit.layout.size <= MOST_PARAMETERS):
        return
    estimate = _on_kept_rows(fit)
    for term in range(len(fit.space.terms)):
        if found := search(estimate, term):
            yield _message(fit, term, *found)
