"""A first fit of a formula's levels in NumPy, which sets the priors' scales and the form."""

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_rbetel.estimation.levels.fit import LevelFit, fit_levels
from pymc_rbetel.estimation.levels.layout import Factor, Layout
from pymc_rbetel.estimation.levels.problem import Problem
from pymc_rbetel.estimation.levels.scores import NoScores
from pymc_rbetel.estimation.rows import Rows
from pymc_rbetel.families import Family
from pymc_rbetel.inputs import rank
from pymc_rbetel.regression.design import Design
from pymc_rbetel.regression.levels.groupings import Grouping, known_dispersion


class Basis(NamedTuple):
    """A factor's columns, made orthogonal, so that calendar years are as easy as centred ones."""

    place: int  # of the factor in the formula
    codes: np.ndarray
    columns: np.ndarray
    mix: np.ndarray  # from the effects of the user's columns to those of these


class Pilot(NamedTuple):
    """The fit, and the rows as the conditions take them. The largest factor is first."""

    rows: Rows
    kept: np.ndarray
    bases: list[Basis]
    layout: Layout
    fit: LevelFit

    @property
    def columns(self) -> np.ndarray:
        """What each row's effects multiply."""
        return np.hstack([basis.columns for basis in self.bases])

    @property
    def variance(self) -> float:
        """The variance that the levels give the linear predictor of a typical row."""
        return float(sum(np.trace(spread) for spread in self.fit.spreads))


def _basis(place: int, own: Grouping, kept: np.ndarray) -> Basis:
    if lost := rank.collinear_columns(own.Z[kept]):
        raise ValueError(
            f"The screen doubts every row that informs {own.terms[lost[0]]!r}. Check those rows, "
            "drop that effect, or pass robust=False."
        )
    mix = np.linalg.qr(own.Z[kept] / np.sqrt(kept.sum()), mode="r")
    mix *= np.sign(np.diag(mix))[:, None]
    if (own.Z[:, 0] == 1).all():
        mix[0, 0] = 1
    return Basis(place, own.codes, own.Z @ np.linalg.inv(mix), mix)


def ranked(design: Design) -> list[tuple[int, Grouping]]:
    """Return the factors in the conditions' rows, largest first, each with its place."""
    groupings = design.groupings
    if design.counts is not None:
        groupings = [own.where(design.sources) for own in groupings]
    return sorted(enumerate(groupings), key=lambda x: -x[1].size * len(x[1].effects))


def conditions(
    family: Family, rows: Rows, Z: np.ndarray, x: np.ndarray, U: np.ndarray
) -> np.ndarray:
    """Return g, for the coefficients ``x`` and each row's effects ``U`` of the columns ``Z``."""
    eta = rows.X @ x + rows.offset + np.einsum("na,na->n", Z, U)
    return (family.errors(rows.y, eta) * rows.weights)[:, None] * np.hstack([rows.X, Z])


def is_exact(design: Design) -> bool:
    """Tell whether the rows' dispersion is known to be 1."""
    family, counted = design.options.family, design.counts is not None
    return known_dispersion(design.groupings, family, design.rows.y, counted)


@contextlib.contextmanager
def fitting(design: Design) -> Iterator[None]:
    """Report in the formula's words that the levels have no fit."""
    try:
        yield
    except (NoScores, np.linalg.LinAlgError) as error:
        raise ValueError(
            "The levels cannot be fitted: they and the terms explain the response "
            f"{design.parts.response!r} exactly, or a few rows swamp the others. Look for gross "
            "errors, or drop an effect."
        ) from error


def _calibrated(design: Design, kept: np.ndarray) -> Rows:
    """Scale any sampling weights so that a dispersion of 1 stays 1, by Kish's effective size."""
    rows, counts = design.rows, np.ones(len(kept)) if design.counts is None else design.counts
    weights = rows.weights / rows.weights[kept].max()
    return rows._replace(weights=weights * (weights @ kept) / (weights**2 / counts @ kept))


def fit_pilot(design: Design, kept: np.ndarray, start: np.ndarray) -> Pilot:
    """Fit the ``kept`` rows, from coefficients that suit them all together."""
    rows, bases = _calibrated(design, kept), [_basis(*x, kept) for x in ranked(design)]
    Z = np.hstack([basis.columns for basis in bases])
    layout = Layout([Factor(basis.codes, len(basis.mix)) for basis in bases])
    counts = np.ones(len(Z)) if design.counts is None else design.counts
    g = functools.partial(conditions, design.options.family, rows, Z)
    with fitting(design):
        fit = fit_levels(Problem(g, layout, 1.0 * kept, counts, is_exact(design)), start)
    return Pilot(rows, kept, bases, layout, fit)
