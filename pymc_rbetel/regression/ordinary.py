"""The estimate that other software would give for a `Regression`, on all rows."""

import functools

import numpy as np
import pandas as pd

from pymc_rbetel.estimation.sandwich import influence
from pymc_rbetel.refits.base import UNCONVERGED, NoEstimate
from pymc_rbetel.refits.front_end import Ordinary
from pymc_rbetel.regression import preparation, refits
from pymc_rbetel.regression.design import Design
from pymc_rbetel.regression.display import normal_table
from pymc_rbetel.regression.levels.normal import Normal
from pymc_rbetel.regression.levels.pilot import Pilot, fit_pilot
from pymc_rbetel.regression.preparation import Prepared


def _pilot(design: Design, start: np.ndarray) -> Pilot:
    return fit_pilot(design, np.ones(len(design.rows.y), bool), start)


def table(design: Design, prob: float) -> pd.DataFrame:
    """Return the estimate with the sandwich's intervals, or with levels the normal model's."""
    rows = preparation.demeaned(design, design.rows.weights)[0]
    fit = preparation.ordinary(design, rows)
    if design.groupings:
        pilot = _pilot(design, fit.coef)
        coef, sd = pilot.fit.x, Normal(pilot).standard_errors()
    else:
        coef, sd = fit.coef, np.linalg.norm(influence(rows, fit, design.form), axis=0)
    return normal_table(coef, sd, prob).set_axis(design.terms)


@np.errstate(all="ignore")
def _all_rows(design: Design, prepared: Prepared) -> np.ndarray:
    """Return the estimate of `table`, or raise `NoEstimate`."""
    coef, pilot = prepared.fit.coef, prepared.pilot
    if (prepared.kept.weights != design.rows.weights).any():
        try:
            coef = preparation.ordinary(
                design, preparation.demeaned(design, design.rows.weights)[0]
            ).coef
            pilot = _pilot(design, coef) if design.groupings else None
        except (ValueError, RuntimeError) as error:
            raise NoEstimate(UNCONVERGED) from error
    coef = coef if pilot is None else pilot.fit.x
    if not np.isfinite(coef).all() or not (pilot is None or pilot.fit.settled):
        raise NoEstimate(UNCONVERGED)
    return coef


def compare(design: Design, prepared: Prepared, own_priors: bool) -> Ordinary:
    """Return what a fit is compared with. If the screen doubts no row, that takes no new fit."""
    try:
        all_rows: np.ndarray | str = _all_rows(design, prepared)
    except NoEstimate as error:
        all_rows = str(error)
    return Ordinary(
        all_rows,
        prepared.fit.coef if own_priors else None,
        None if design.counts is None else design.sources,
        functools.partial(refits.subject, design, prepared),
    )
