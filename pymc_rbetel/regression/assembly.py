"""Put a prepared design into a PyMC model, from the public parts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable
from scipy import linalg

from pymc_rbetel import moments, names
from pymc_rbetel.distributions import TruncatedBeta
from pymc_rbetel.estimation.rows import Rows
from pymc_rbetel.exceptions import ModelWarning, warn
from pymc_rbetel.graphs import tensors
from pymc_rbetel.likelihood.regularizer import Regularizer
from pymc_rbetel.moments.family import scores
from pymc_rbetel.regression.design import Design
from pymc_rbetel.regression.flags import INDICATORS, SHARE
from pymc_rbetel.regression.levels.form import add_effects
from pymc_rbetel.regression.levels.pilot import is_exact
from pymc_rbetel.regression.preparation import Prepared, separated, weighted
from pymc_rbetel.results.labels import as_coordinates
from pymc_rbetel.terms.etel import BETEL, RBETEL
from pymc_rbetel.terms.instruments import instrument_prior


def _conditions(design: Design, prepared: Prepared, beta: TensorVariable) -> TensorVariable:
    rows, options = prepared.rows, design.options
    if options.family.linear:
        y, regressors, instruments = weighted(rows)
        X, (Z, mix) = pd.DataFrame(regressors, columns=design.terms), separated(instruments)
        if design.parts.instruments is not None:
            instrument_prior("instrument_prior", y, X, instruments, beta, prepared.log_odds)
        elif mix is None:
            return moments.regression(y, X, beta)
        return moments.instrumental(y, X, pd.DataFrame(Z, columns=design.instruments), beta)
    columns, mix = separated(rows.X)
    X = pd.DataFrame(columns, columns=design.terms)
    if mix is not None:
        beta = tensors.fixed(linalg.solve_triangular(mix, np.eye(len(mix)))) @ beta
    plain = scores(options.family, rows.y, X, beta, None if options.offset is None else rows.offset)
    if options.weights is None and options.trials is None:
        return plain
    g = (plain.T * tensors.fixed(rows.weights)).T
    g.tag.convex_bends = plain.tag.convex_bends
    if design.counts is not None:
        g.tag.counts = design.counts
    return g


def _lacks_hull(design: Design, prepared: Prepared) -> bool:
    """Warn if a quantile, which otherwise has no pseudo-rows, has too few groups to do without."""
    if design.options.quantile is None or design.groups is None:
        return False
    count, terms = len(np.unique(design.groups[prepared.kept.weights > 0])), len(design.terms)
    if count <= terms:
        warn(
            f"A quantile needs more groups than terms, but {design.options.groups!r} has {count} "
            f"for {terms}. So the regulariser and the priors decide the posterior, and neither its "
            "centre nor its width means much. Use finer groups, or drop terms.",
            ModelWarning,
        )
    return count <= terms


def _by_level(
    design: Design,
    rows: Rows,
    beta: TensorVariable,
    bases: Sequence[tuple[np.ndarray, np.ndarray]],
    effects: Sequence[Sequence[TensorVariable]],
) -> TensorVariable:
    """Return the shared conditions and those of each level.

    A factor has its codes and its columns in ``bases``, and a vector of effects for each column.
    """
    eta, shared = 0.0, rows.X.shape[1] > 0
    if shared:
        eta = beta.astype("float64") @ tensors.fixed(rows.X.T)
    if design.options.offset is not None:
        eta = eta + tensors.fixed(rows.offset)
    columns = [[1.0 if (z == 1).all() else tensors.fixed(z) for z in Z.T] for _, Z in bases]
    for (codes, _), own, factors in zip(bases, effects, columns, strict=True):
        index = tensors.fixed(codes, "int64")
        eta = eta + sum(own[j][index] * z for j, z in enumerate(factors))
    e = design.options.family.symbolic_errors(tensors.fixed(rows.y), eta)
    if (rows.weights != 1).any():
        e = e * tensors.fixed(rows.weights)
    parts = [(e * tensors.fixed(separated(rows.X)[0].T)).T] if shared else []
    for (codes, _), factors in zip(bases, columns, strict=True):
        parts.append(moments.by_level([e * z for z in factors], codes))
    g = pt.concatenate(parts, axis=1)
    g.tag.exact, g.tag.smooth = is_exact(design), True
    if design.counts is not None:
        g.tag.counts = design.counts
    return g


def _with_dummies(design: Design, prepared: Prepared, beta: TensorVariable) -> TensorVariable:
    """Write a factor's dummies as effects by level, which are linear in their coefficients."""
    assert design.dummies is not None
    rows, (codes, own, _) = prepared.rows, design.dummies
    codes = codes if design.counts is None else codes[design.sources]
    contrasts = rows.X[np.unique(codes, return_index=True)[1]][:, own]
    effects = tensors.fixed(contrasts) @ beta[own].astype("float64")
    others = np.setdiff1d(np.arange(len(design.terms)), own)
    shared = beta[others]
    shared.name, shared.tag.estimate = "shared", prepared.fit.coef[others]
    rows = rows._replace(X=rows.X[:, others])
    return _by_level(design, rows, shared, [(codes, np.ones((len(codes), 1)))], [[effects]])


def _all_conditions(
    design: Design, prepared: Prepared, beta: TensorVariable, effects: Sequence[TensorVariable]
) -> TensorVariable:
    if design.dummies is not None:
        return _with_dummies(design, prepared, beta)
    beta.tag.estimate = prepared.fit.coef
    if (pilot := prepared.pilot) is None:
        return _conditions(design, prepared, beta)
    return _by_level(design, pilot.rows, beta, [(x.codes, x.columns) for x in pilot.bases], effects)


def add_levels(
    design: Design, prepared: Prepared, beta: TensorVariable, given: Mapping[str, TensorVariable]
) -> tuple[list[TensorVariable], list[str]]:
    """Add any levels to the current model. Return their effects, and their priors in words."""
    if (pilot := prepared.pilot) is None:
        return [], []
    # On y's scale the levels explain at most what the terms leave. Otherwise 1 is a large effect.
    reach = max(1.0, np.sqrt(pilot.variance))
    if design.options.family.linear:
        reach = np.sqrt(np.mean(prepared.fit.errors[pilot.kept] ** 2))
    kept = pilot.kept
    if design.counts is not None:
        kept = np.bincount(design.sources, kept) > 0
    return add_effects(design.groupings, pilot, beta, reach, kept, given)


def add_likelihood(
    design: Design, prepared: Prepared, beta: TensorVariable, effects: Sequence[TensorVariable]
) -> None:
    """Add the conditions to the current model, with indicators if the rows were screened."""
    g = _all_conditions(design, prepared, beta, effects)
    form: dict[str, Any] = {"groups": design.groups, "lags": design.lags}
    if _lacks_hull(design, prepared):
        root = np.sqrt(prepared.rows.weights)
        y, X = prepared.fit.errors * root, separated(prepared.rows.X)[0] * root[:, None]
        form["regularize"] = Regularizer.small_sample(y, X, log_odds=prepared.log_odds, **form)
    elif design.parts.instruments is None:
        form["regularize"] = "auto"
    else:  # `instrument_prior` gives the intervals of Jeffreys' factor, in two thirds of the time
        y, X, Z = weighted(prepared.rows)
        form["regularize"] = Regularizer.small_sample(
            y, X, Z=separated(Z)[0], log_odds=prepared.log_odds, **form
        )
    if prepared.log_odds is None:
        BETEL("etel", g, **form)
        return
    pm.modelcontext(None).add_coord(
        names.ROW, as_coordinates(design.row_labels, names.ROW)[names.ROW].values
    )
    RBETEL(INDICATORS, g, TruncatedBeta(SHARE, 2, 1), prepared.log_odds, names.ROW, **form)
