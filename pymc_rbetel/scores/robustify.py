"""Replace a likelihood in a model by the empirical likelihood of its scores."""

import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.distributions import TruncatedBeta
from pymc_rbetel.exceptions import ModelWarning, warn
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.scores import copying, refusals
from pymc_rbetel.scores.conditions import score_conditions
from pymc_rbetel.scores.density import Density
from pymc_rbetel.scores.factors import Factor, find_factors
from pymc_rbetel.scores.levels import level_conditions
from pymc_rbetel.terms.etel import BETEL, RBETEL
from pymc_rbetel.terms.hints import rebound
from pymc_rbetel.terms.pooled import NotPooled

_FEW_ROWS = 10  # in the mean level; with more, its own rows tell its variance well enough


def _free_names(model: pm.Model, observed: str) -> tuple[str, str]:
    """Name the indicators and their share, or else begin both with the observed variable's name."""
    taken = {*model.named_vars, *model.coords}
    prefix = ""
    while any(model.name_for(prefix + x) in taken for x in ("v", "s", "s_etel", "s_log_odds")):
        prefix += model.name_of(observed) + "_"
    return prefix + "s", prefix + "v"


def _without(model: pm.Model, name: str) -> tuple[Density, str | None]:
    """Take a variable out of a copy of the model. Return its density, and its rows' dimension."""
    new = copying.copy_of(model)
    density = Density(new, rv := new.named_vars[name])
    refusals.require_scores(density)
    dim = (new.named_vars_to_dims.get(name) or (None,))[0]
    copying.remove_observed(new, rv)
    return density, dim


def _with(
    density: Density,
    dim: str | None,
    g: TensorVariable,
    robust: bool,
    groups: TensorLike | None = None,
    lags: int | None = None,
) -> pm.Model:
    """Give that copy the term."""
    new, name = density.model, density.name
    groups = rebound(groups, new) if isinstance(groups, Variable) else groups
    with new:
        if robust:
            s, v = _free_names(new, name)
            share = TruncatedBeta(v, 2, 1)
            RBETEL(s, g, share, "auto", dim, regularize="auto", groups=groups, lags=lags)
        else:
            BETEL(f"{new.name_of(name)}_etel", g, regularize="auto", groups=groups, lags=lags)
    return new


def _warn_dense(density: Density, factors: list[Factor], reason: str) -> None:
    if density.n < _FEW_ROWS * (levels := max(factor.levels for factor in factors)):
        warn(
            f"robustify cannot pool the variance of the {levels} levels of {density.name!r}, and "
            "gives each a column of its own. That is slow, and with so few rows in a level their "
            f"spread may come out too large. {reason}",
            ModelWarning,
        )


def robustify(
    model: pm.Model,
    var_name: str | None = None,
    *,
    robust: bool = True,
    groups: TensorLike | None = None,
    lags: int | None = None,
) -> pm.Model:
    """Return a model whose intervals hold if the family is wrong, and which flags outliers.

    One observed variable's likelihood gives way to `RBETEL` on its scores: the derivatives of
    each row's log density by the parameters. The posterior then centres on the good rows' maximum
    likelihood estimate, and has the sandwich's width. Fit it with `sample`. This is our
    extension, not part of the paper.

    Parameters
    ----------
    model : Model
        It stays as it is. Its priors, data, dims, Deterministics, Potentials and other
        likelihoods are copied.
    var_name : str, optional
        The observed variable, if there are several. Its first axis holds the rows.
    robust : bool, default True
        With False all rows are kept, by `BETEL`.
    groups : array_like of shape (n,), optional
        A label for each row. Rows that share one may depend on each other in any way.
    lags : int, optional
        For a time series in its order: how many lags of dependence to allow for.

    Returns
    -------
    Model
        It has the indicators ``s`` and the share of good rows ``v``. If either name is taken,
        they are ``y_s`` and ``y_v`` for an observed variable ``y``.

    Raises
    ------
    ValueError
        If the variable has no independent rows or too few, or if a parameter is discrete, bounds
        its range, or stands for missing values.

    Examples
    --------
    >>> idata = rb.sample(model=rb.robustify(model))
    >>> rb.outlier_table(idata)
    >>> pm.sample_posterior_predictive(idata, model=model)
    """
    name = refusals.choose_observed(model, var_name).name
    density, dim = _without(model, name)
    graphs, factors = find_factors(density)
    if factors:
        try:
            if groups is not None or lags:
                raise NotPooled("That is always so beside groups or lags.")
            return _with(density, dim, level_conditions(density, graphs, factors, robust), robust)
        except NotPooled as error:
            reason = str(error)
        density, dim = _without(model, name)
    g = score_conditions(density, robust)
    if factors:
        _warn_dense(density, factors, reason)
    return _with(density, dim, g, robust, groups, lags)
