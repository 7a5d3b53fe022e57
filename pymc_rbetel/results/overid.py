"""The exponential-tilting test of the overidentifying conditions."""

from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import special, stats

from pymc_rbetel.compat import Results
from pymc_rbetel.estimation.rows import counted
from pymc_rbetel.kernels.solver.loading import ALL_ROWS
from pymc_rbetel.kernels.solver.sums import Form
from pymc_rbetel.likelihood.solve import Status, solve_form
from pymc_rbetel.results.estimate import Estimate
from pymc_rbetel.results.points import checked_points
from pymc_rbetel.start.space import Coordinates, Space
from pymc_rbetel.terms.structure import structure_of


class OveridResult(NamedTuple):
    """The result of `overid_test`.

    Attributes
    ----------
    statistic : float
        χ² with ``df`` degrees of freedom if the conditions are true. It is infinite if no
        weights on the rows meet them.
    df : int
        The number of conditions, less the parameters that they determine.
    p_value : float
        Small values speak against the conditions.
    """

    statistic: float
    df: int
    p_value: float


def tilting_statistic(g: np.ndarray, s: np.ndarray, form: Form) -> float:
    """Return 2K times the implied weights' divergence from equal ones, with no pseudo-rows."""
    sums = form.kept_sums(g, s)
    trials = form.counts[s > 0] if len(form.counts) else form.counts
    counts = trials if len(trials) else np.ones(len(sums))
    result = solve_form(sums, ALL_ROWS, counted(trials))[1]
    if result.status != Status.CONVERGED:
        return np.inf
    count, weights = counts.sum(), result.weights
    return 2 * count * special.xlogy(weights, count * weights / counts).sum() / (form.lags + 1)


def overid_test(idata: Results, model: pm.Model | None = None) -> OveridResult:
    """Test whether any θ meets all the conditions, where there are more of them than parameters.

    This is Kitamura and Stutzer's (1997) test, which agrees with Hansen's J in large samples.
    It allows for the term's groups or lags, and ignores the priors and any regulariser. For
    RBETEL it uses the rows with P(sᵢ = 1) above 1/2. Several terms are tested together.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A result for ``model`` and its present data, with or without the draws of s.
    model : Model, optional
        By default the model of the current context.

    Returns
    -------
    OveridResult
        ``statistic``, ``df`` and ``p_value``.

    Raises
    ------
    ValueError
        If the model is exactly identified, or the results are not this model's.
    """
    space = Space(structure_of(pm.modelcontext(model)))
    if space.pooled:
        raise ValueError(
            "The test does not take pooled levels, whose priors are part of the fit. To test the "
            "shared conditions, take the levels out of them and pass the levels as groups."
        )
    if not space.terms:
        raise ValueError("This model has no BETEL or RBETEL term. Pass the one that was sampled.")
    points = checked_points(idata, space)
    layout = Coordinates(space.parameters, points[0])
    draws = np.array([layout.get(point) for point in points])
    with np.errstate(all="ignore"):
        middle = layout.put(points[0], np.median(draws, axis=0))
        estimate = Estimate(space, middle, draws.std(axis=0) / 2)
        if estimate.df < 1:
            raise ValueError(
                "The model is exactly identified: some θ meets all its conditions, so there is "
                "nothing to test. The test needs more conditions, or instruments, than parameters."
            )
        for g, form in zip(estimate.moments(estimate.x), estimate.forms, strict=True):
            if form.sets(len(g)) <= g.shape[1]:
                raise ValueError(
                    "The test needs more rows, or groups, than conditions. Drop some conditions."
                )

        def statistic(x: np.ndarray) -> float:
            parts = zip(estimate.moments(x), estimate.masks, estimate.forms, strict=True)
            return sum(tilting_statistic(*part) for part in parts)

        value = max(float(estimate.minimum(statistic)), 0.0)
    return OveridResult(value, estimate.df, float(stats.chi2.sf(value, estimate.df)))
