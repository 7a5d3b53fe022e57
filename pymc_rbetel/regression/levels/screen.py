"""Hand a formula's rows to the screen for conditions by level."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_rbetel.estimation.levels.layout import Factor, Layout
from pymc_rbetel.estimation.levels.problem import Problem
from pymc_rbetel.estimation.ordinary import fit_ordinary
from pymc_rbetel.regression.design import Design
from pymc_rbetel.regression.levels import pilot
from pymc_rbetel.screening import reasons
from pymc_rbetel.screening.levels import screen_levels
from pymc_rbetel.screening.models import kept_rows
from pymc_rbetel.screening.pilots.cells import remote_cells
from pymc_rbetel.screening.reasons import Screened
from pymc_rbetel.screening.weights import among_peers, warn_of_lost_weight


def _distinct(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column once, and where each of the matrix's lies among those."""
    seen: dict[bytes, int] = {}
    places = np.array([seen.setdefault(x.tobytes(), len(seen)) for x in matrix.T])
    return matrix[:, np.unique(places, return_index=True)[1]], places


def _screen(design: Design, chosen: np.ndarray, x: np.ndarray) -> Screened:
    """Judge the ``chosen`` rows among themselves, with one vote for each."""
    family, ones = design.options.family, np.ones(chosen.sum())
    rows = design.rows.where(chosen)._replace(weights=ones)
    groupings = [own.where(chosen) for _, own in pilot.ranked(design)]
    # A column that has both a coefficient and effects is one piece of data.
    columns, places = _distinct(np.hstack([rows.X, *(own.Z for own in groupings)]))
    numbers, (of_X, of_Z) = np.column_stack([rows.y, columns]), np.split(places + 1, [len(x)])
    now: list[Any] = [rows, numbers[:, of_Z]]

    @contextlib.contextmanager
    def using(j: int, values: np.ndarray | float) -> Iterator[None]:
        before, other = now[:], numbers.copy()
        other[:, j] = values
        now[:] = rows._replace(y=other[:, 0], X=other[:, of_X]), other[:, of_Z]
        try:
            yield
        finally:
            now[:] = before

    def start(weights: np.ndarray) -> np.ndarray:
        with contextlib.suppress(ValueError):  # those rows alone may have no estimate
            return fit_ordinary(family, rows._replace(Z=rows.X, weights=weights)).coef
        return x

    codes = (np.unique(own.codes, return_inverse=True)[1] for own in groupings)
    layout = Layout([Factor(c, len(own.effects)) for c, own in zip(codes, groupings, strict=True)])
    problem = Problem(
        lambda x, U: pilot.conditions(family, now[0], now[1], x, U),
        layout,
        ones,
        ones,
        pilot.is_exact(design),
    )
    report = screen_levels(problem, x, numbers, using=using, start=start, usable=ones > 0)
    # To that screen the response is one more column of data.
    misplaced = report._misplaced & ~remote_cells(numbers[:, :1])[:, 0]
    return Screened(report.log_odds, reasons.of_rows(False, misplaced))


def screen_by_level(design: Design, start: np.ndarray) -> Screened:
    """Judge each row. Gross errors may have spoiled the coefficients ``start``."""
    weights = design.rows.weights
    with pilot.fitting(design):
        found = among_peers(lambda chosen: _screen(design, chosen, start), weights)
    warn_of_lost_weight(~kept_rows(found.log_odds), weights, design.options.weights)
    return found
