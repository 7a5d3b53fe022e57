"""Screen and demean a design, and fit it in the ordinary way."""

import contextlib
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rbetel.estimation.demeaning import Effects
from pymc_rbetel.estimation.glm import Separated
from pymc_rbetel.estimation.least_squares import projected
from pymc_rbetel.estimation.ordinary import fit_ordinary
from pymc_rbetel.estimation.quantile import TIES_REMEDY, pile_on_fit
from pymc_rbetel.estimation.rows import Fit, Rows
from pymc_rbetel.exceptions import DataWarning, ScreenWarning, warn
from pymc_rbetel.inputs import arrays, rank
from pymc_rbetel.regression import patterns
from pymc_rbetel.regression.design import Design, require_independent
from pymc_rbetel.regression.levels.pilot import Pilot, fit_pilot
from pymc_rbetel.regression.levels.screen import screen_by_level
from pymc_rbetel.screening.models import kept_rows, screen_model, screen_regressors

_EXACT = 1e-13  # of the response's range: errors that only rounding leaves


class Prepared(NamedTuple):
    """The rows as the conditions take them, and what the screen made of them."""

    rows: Rows
    effects: Effects | None
    log_odds: np.ndarray | None
    kept: Rows  # the same, without weight on the rows that the screen doubts
    fit: Fit  # to the kept rows
    # Whether the screen judged the regressors alone. If it doubts no row, there are no log odds.
    regressors_only: bool = False
    pilot: Pilot | None = None  # of any levels. Then ``fit`` has its coefficients
    reasons: np.ndarray | None = None  # for the log odds, unless they judge the regressors alone
    spared: int = 0  # far rows that are kept, since a log of the response explains them


def log_odds_by_label(design: Design, prepared: Prepared) -> np.ndarray | None:
    """Return the log odds of the frame's rows. Both parts of a row that is split share them."""
    if prepared.log_odds is None or design.counts is None:
        return prepared.log_odds
    return prepared.log_odds[np.unique(design.sources, return_index=True)[1]]


def separated(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Return columns with the same span that the solver tells apart with ease, and their mix."""
    mix = rank.separating_mix(matrix, 1e-3)
    return matrix if mix is None else matrix @ mix, mix


def weighted(rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the y, X and Z whose plain linear conditions have the weights and the offset."""
    root = np.sqrt(rows.weights)[:, None]
    return (rows.y - rows.offset) * root[:, 0], rows.X * root, rows.Z * root


def require_linked(
    design: Design, effects: Effects, levels: list[np.ndarray], index: pd.Index
) -> None:
    """Refuse to predict for levels of the absorbed factors that the data do not compare."""
    if (apart := effects.undetermined(levels)).any():
        raise ValueError(
            f"The prediction for {arrays.listing(index[apart].tolist(), 'row')} is not identified: "
            f"its levels of {list(design.factors)} lie in disconnected blocks of the data, which "
            "no chain of rows links. Predict within one block, or absorb fewer factors."
        )


def _columns(design: Design, rows: Rows) -> np.ndarray:
    """Return the regressors, then the instruments that are not among them."""
    excluded = [name not in design.terms for name in design.instruments]
    return np.column_stack([rows.X, rows.Z[:, excluded]])


def demeaned(design: Design, weights: np.ndarray) -> tuple[Rows, Effects | None]:
    """Remove any absorbed effects, as the rows with ``weights`` show them."""
    rows = design.rows
    if not design.factors:
        return rows._replace(Z=rows.X) if design.parts.instruments is None else rows, None
    factors = [codes for codes, _ in design.factors.values()]
    values = np.column_stack([rows.y - rows.offset, _columns(design, rows)])
    effects = Effects(values, factors, weights)
    names = list(dict.fromkeys([design.parts.response, *design.terms, *design.instruments]))
    if gone := [
        name
        for name, x in zip(names, effects.residuals.T, strict=False)
        if not x[weights > 0].any()
    ]:
        raise ValueError(
            f"absorb removes the {arrays.listing(gone, 'term')}: the effects of "
            f"{list(design.factors)} leave no variation in it. Drop it, or absorb less."
        )
    y, X = effects.residuals[:, 0], effects.residuals[:, 1 : 1 + len(design.terms)]
    Z = X
    require_independent(X, design.terms, "terms that absorb leaves")
    if design.parts.instruments is not None:
        Z = effects.residuals[:, [names.index(name) for name in design.instruments]]
        require_independent(Z, design.instruments, "instruments that absorb leaves")
    return Rows(y, X, Z, rows.weights, np.zeros(len(y))), effects


def ordinary(design: Design, rows: Rows, which: str = "") -> Fit:
    """Return the ordinary estimate, or say which terms have none."""
    if rows.Z is not rows.X and (lost := rank.collinear_columns(projected(rows))):
        raise ValueError(
            f"There are too few instruments: they do not move {design.terms[lost[0]]!r} apart from "
            "the other terms. Add one that does."
        )
    try:
        return fit_ordinary(design.options.family, rows)
    except Separated as error:
        size = np.abs(error.direction) * np.linalg.norm(rows.X, axis=0)
        terms = [design.terms[j] for j in np.argsort(-size) if size[j] > 1e-4 * size.max()]
        raise ValueError(
            f"There is perfect separation{which}: the {arrays.listing(terms, 'term')} can fit some "
            "rows exactly, such as a category whose response is always 0, so there is no finite "
            "estimate. Merge that category with another, or drop the term or those rows."
        ) from None


def _warn_of_ties(design: Design, prepared: Prepared) -> None:
    options, rows = design.options, prepared.kept.where(prepared.kept.weights > 0)
    if options.quantile is not None and (
        tied := pile_on_fit(rows, prepared.fit.coef, options.quantile)
    ):
        warn(
            f"The response {design.parts.response!r} has ties: {tied} of {len(rows.y)} rows lie "
            f"exactly on {options.family.target}. {TIES_REMEDY}",
            DataWarning,
        )


def _without_doubted(design: Design, log_odds: np.ndarray) -> Prepared:
    """Demean and fit again, on the rows that the screen keeps."""
    kept, weights = kept_rows(log_odds), design.rows.weights
    rows, effects = demeaned(design, weights * kept)
    # Rows that the conditions cannot do without get a say that is too small to spoil the rest.
    needed = bool(lost := rank.collinear_columns(rows.Z[kept]))
    if needed and design.parts.instruments is None:
        warn(
            f"The screen doubts every row that informs the term {design.terms[lost[0]]!r}, so its "
            "prior decides it. Check those rows, merge a rare category with another, or pass "
            "robust=False.",
            ScreenWarning,
        )
    pilot = rows._replace(weights=weights * np.where(kept, 1, 1e-8 * needed))
    return Prepared(rows, effects, log_odds, pilot, ordinary(design, pilot, " among the good rows"))


def _with_every_row(design: Design) -> Prepared:
    rows, effects = demeaned(design, design.rows.weights)
    return Prepared(rows, effects, None, rows, ordinary(design, rows))


def _screened(design: Design, plain: Prepared, pilot: str) -> Prepared:
    of_line = None
    if design.groupings:
        found = screen_by_level(design, plain.fit.coef)
    else:
        rows, factors = design.rows, [codes for codes, _ in design.factors.values()]
        columns = _columns(design, rows)
        if design.dummies is not None and design.options.family.linear:  # as if absorbed
            columns, factors = rows.X[:, ~design.dummies.spanned], [design.dummies.codes]
            rows = rows._replace(X=columns, Z=columns)
        found = screen_model(
            pilot,
            rows,
            columns=columns,
            instrumented=design.parts.instruments is not None,
            factors=factors,
            weights_name=design.options.weights,
        )
        if design.options.family.linear and not factors:
            of_line = columns
    found, spared = patterns.review(design, found, of_line)
    if not kept_rows(found.log_odds).all():
        plain = _without_doubted(design, found.log_odds)
    return plain._replace(log_odds=found.log_odds, reasons=found.reasons, spared=spared)


def _screened_regressors(design: Design) -> Prepared:
    """Judge the frame's rows. Unless some can go, the model needs no indicators."""
    options, columns = design.options, _columns(design, design.by_label)
    if design.groupings:  # a column may have effects, and no coefficient
        columns = np.hstack([columns, *(own.Z for own in design.groupings)])
        columns = np.delete(columns, rank.collinear_columns(columns), axis=1)
    log_odds = screen_regressors(
        options.family,
        design.by_label,
        columns=columns,
        trials=design.totals,
        factors=[codes for codes, _ in design.factors.values()],
        weights_name=options.trials if options.weights is None else options.weights,
    )
    if not (doubted := log_odds < 0).any():
        return _with_every_row(design)._replace(regressors_only=True)
    log_odds = log_odds if design.counts is None else log_odds[design.sources]
    kept = design.rows.where(log_odds > 0)
    if doubted.mean() < 0.5 and np.ptp(kept.y) and not rank.collinear_columns(kept.Z):
        with contextlib.suppress(ValueError):  # such as perfect separation
            return _without_doubted(design, log_odds)._replace(regressors_only=True)
    plain = _with_every_row(design)
    warn(
        f"The screen doubts a regressor in {arrays.listing(design.index[doubted].tolist(), 'row')}"
        ", but the other rows are too few or have no finite estimate. So all rows are kept, and "
        "the fit may be far off. Mend those values, or if they are real pass robust=False.",
        ScreenWarning,
    )
    return plain


def _with_levels(design: Design, prepared: Prepared) -> Prepared:
    rows, log_odds, fit = prepared.rows, prepared.log_odds, prepared.fit
    kept = np.ones(len(rows.y), bool) if log_odds is None else kept_rows(log_odds)
    pilot = fit_pilot(design, kept, fit.coef)
    errors = design.options.family.errors(rows.y, rows.X @ pilot.fit.x + rows.offset)
    return prepared._replace(fit=fit._replace(coef=pilot.fit.x, errors=errors), pilot=pilot)


def prepare(design: Design, robust: bool) -> Prepared:
    """Screen and demean. If y is bounded, or only its rank counts, screen the regressors alone."""
    options, pilot = design.options, design.options.family.pilot
    if len(np.unique(design.rows.y)) <= 2:
        pilot = None
    # Wild regressors can keep a fit to all rows from converging, so their screen comes first.
    prepared = _screened_regressors(design) if robust and pilot is None else _with_every_row(design)
    exact = np.abs(prepared.fit.errors).max() <= _EXACT * np.ptp(prepared.rows.y)
    if exact and options.quantile is None:
        raise ValueError(
            f"The terms fit the response {design.parts.response!r} exactly, so there is no "
            "variance to estimate. Drop the term that it is computed from."
        )
    if robust and pilot is not None:
        prepared = _screened(design, prepared, pilot)
    _warn_of_ties(design, prepared)
    return _with_levels(design, prepared) if design.groupings else prepared
