"""A second look at the rows that the screen doubts for their residuals.

Errors follow no pattern. So rows that are only an amount's long tail are kept, and rows that
gather in one place bring a warning.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rbetel.exceptions import ScreenWarning, warn
from pymc_rbetel.regression import frame
from pymc_rbetel.regression.design import Design
from pymc_rbetel.screening import gathering, reasons
from pymc_rbetel.screening.gaps import beyond_gap
from pymc_rbetel.screening.log_scale import ordinary_in_logs
from pymc_rbetel.screening.long_tails import in_long_tail
from pymc_rbetel.screening.mixture.verdict import is_large_group
from pymc_rbetel.screening.models import kept_rows
from pymc_rbetel.screening.reasons import Screened
from pymc_rbetel.screening.report import large_group

_KEPT = 10.0  # the least log odds of a row that logs explain: sure enough for thousands of them
_MOST_VALUES = 20  # a numeric variable with no more, such as a dose or a year, has categories too
_OTHERWISE = "To keep all rows pass robust=False. If they are errors, the fit is right as it is."


class _Place(NamedTuple):
    """Where the doubted rows gather, among the values of one variable."""

    log_chance: float
    values: pd.Series
    inside: np.ndarray
    at_ends: bool


def _variables(design: Design) -> pd.DataFrame:
    return design.formula.columns[design.formula.own_columns()].iloc[design.used]


def _is_numeric(design: Design, values: pd.Series) -> bool:
    as_levels = any(values.name == x.categories for x in design.syntax.factors.values())
    return frame.kind_of(values) == "number" and not as_levels


def _tried(design: Design, found: Screened, doubted: np.ndarray) -> Iterator[_Place]:
    """Look along each variable of the regressors."""
    y, for_y = design.rows.y, doubted & (found.reasons == reasons.RESIDUAL)
    # Wrong regressors lie at an end by their nature. They are real if y goes with them.
    remote = doubted & (found.reasons == reasons.REGRESSOR)
    if (
        remote.any()
        and not design.factors
        and any(in_long_tail(x, remote) for x in design.rows.X.T)
    ):
        return  # the screen has warned of that, with the same remedy
    if gathering.worth_looking(remote := remote & ~beyond_gap(y)):
        for_y |= remote & (gathering.at_ends(y, remote).log_chance < np.log(gathering.CHANCE))
    if not gathering.worth_looking(for_y):
        return
    for _, values in _variables(design).items():
        codes, levels = pd.factorize(values, use_na_sentinel=False)
        numeric = _is_numeric(design, values) and len(levels) > 2
        if numeric:
            log_chance, inside = gathering.at_ends(values.to_numpy(float), for_y)
            yield _Place(log_chance, values, inside, True)
        if not numeric or len(levels) <= _MOST_VALUES:
            log_chance, inside = gathering.in_category(codes, for_y)
            yield _Place(log_chance, values, inside, False)


def _places(design: Design, found: Screened, doubted: np.ndarray) -> list[_Place]:
    """Return the places that chance does not explain: ends first, and the plainest first."""
    tried = list(_tried(design, found, doubted))
    places = [x for x in tried if x.log_chance + np.log(len(tried)) < np.log(gathering.CHANCE)]
    return sorted(places, key=lambda x: (not x.at_ends, x.log_chance))


def _range(place: _Place) -> str:
    """Say which values lie at the ends."""
    x, rest = place.values[place.inside], place.values[~place.inside].median()
    low, high = x[x < rest], x[x > rest]
    ends = [f"{low.max():.6g} or less"] if len(low) else []
    return ", or ".join(ends + ([f"{high.min():.6g} or more"] if len(high) else []))


def _remedy(design: Design, place: _Place, by_logs: bool) -> str:
    name = frame.as_written(place.values.name)
    if not _is_numeric(design, place.values) or place.values.nunique() == 2:
        return (
            "that category may follow another line, vary more, or hold two groups. Try an "
            f"interaction with {name}, or fit it apart."
        )
    curves = [f"np.log({name})"] if place.values.min() > 0 else []
    curves += [f"bs({name}, df=4)" if place.values.nunique() > _MOST_VALUES / 2 else f"C({name})"]
    tries = f"{' or '.join(curves)} in place of {name}"
    if by_logs:
        logged = f"np.log{'1p' * int(design.rows.y.min() <= 0)}({design.parts.response})"
        tries = f"{logged} as the response, since a log explains them, or {tries}"
    return f"the line may be a curve, or the spread grow there. Try {tries}."


def _warn(design: Design, place: _Place, doubted: np.ndarray, by_logs: bool) -> None:
    there, count = int(np.sum(doubted & place.inside)), int(doubted.sum())
    first = place.values[place.inside].iloc[:1].tolist()[0]
    where = f"of {_range(place)}" if place.at_ends else f"= {first!r}"
    warn(
        f"The screen doubts {count} rows, and {'all' if there == count else there} of them have "
        f"{place.values.name!r} {where}, as only {place.inside.sum()} of {len(doubted)} rows do. "
        f"Errors seldom gather like that, so {_remedy(design, place, by_logs)} {_OTHERWISE}",
        ScreenWarning,
    )


def review(design: Design, found: Screened, columns: np.ndarray | None) -> tuple[Screened, int]:
    """Return the verdict after a second look, and how many doubted rows that has spared.

    ``columns`` are what the screen fitted y on, if a log of y may be tried. That takes a line
    without levels, since nothing predicts a level whose rows are all doubted.
    """
    doubted = ~kept_rows(found.log_odds)
    if not doubted.any():
        return found, 0
    ordinary = np.zeros(len(doubted), bool)
    if columns is not None:
        rows = ~doubted | (found.reasons == reasons.RESIDUAL)
        y = design.rows.y - design.rows.offset
        ordinary[rows] = ordinary_in_logs(y[rows], columns[rows], doubted[rows])
    places, spared = _places(design, found, doubted), int(np.sum(ordinary & doubted))
    by_logs = 2 * spared > doubted.sum()
    if places and places[0].at_ends:
        spared = 0
    elif spared:  # the line is right, and its errors skewed
        log_odds = np.where(ordinary, np.maximum(found.log_odds, _KEPT), found.log_odds)
        found, doubted = found._replace(log_odds=log_odds), ~kept_rows(log_odds)
        places, by_logs = _places(design, found, doubted), False
    # Codes have a warning of their own, and so has the screen by level.
    apart = int(np.sum(doubted & (found.reasons != reasons.CODE)))
    if is_large_group(apart, len(doubted)) and not design.groupings:
        warn(large_group(doubted.mean()), ScreenWarning)
    if places:
        _warn(design, places[0], doubted, by_logs)
    return found, spared
