"""``regularize="auto"`` for conditions by level: fit the pilot, and keep it up with the data."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel import names
from pymc_rbetel.estimation.levels.fit import LevelFit, fit_levels
from pymc_rbetel.estimation.levels.pooling import Pooling, pool
from pymc_rbetel.estimation.levels.problem import Problem
from pymc_rbetel.estimation.levels.scores import NoScores
from pymc_rbetel.exceptions import ModelWarning, warn
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.effects import find_effects
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.graphs.levels import split
from pymc_rbetel.graphs.questions import count_bends, has_jumps
from pymc_rbetel.inputs import arrays, vocabulary
from pymc_rbetel.likelihood.levels import Compact
from pymc_rbetel.screening.models import kept_rows
from pymc_rbetel.terms import working
from pymc_rbetel.terms.hints import Hints, hints_of, rebound
from pymc_rbetel.terms.leveled import Leveled, leveled
from pymc_rbetel.terms.screened import without_lost_rows
from pymc_rbetel.terms.staleness import checksums

_FEW_ROWS = 30  # for each condition by level; with more, a level's own likelihood is sound
_LEAST_FREEDOM = 0.5  # rows beyond the effects; with none, no variance within levels can be seen


class NotPooled(ValueError):
    """The levels have effects of their own, but in a form that cannot be pooled."""


class Pilot(NamedTuple):
    """A fit of the levels to the present data."""

    model: Leveled
    problem: Problem
    fit: LevelFit
    pooling: Pooling


@dataclasses.dataclass
class Recipe:
    """What a pooled term came from, and where its pilot ended.

    It lives in the tag of the term's settings. A model's clones share it, as they do the numbers.
    """

    name: str
    g: TensorVariable
    hints: Hints
    log_odds: TensorVariable | None
    numbers: dict[str, SharedVariable]
    shape: working.Shape
    state: tuple
    fit: LevelFit
    kept: np.ndarray  # the rows that it took
    root: Point  # of the shared parameters
    carriers: dict[str, int]  # the free variables behind the effects, and their factors' levels
    spreads: list[str]  # those behind them, or behind their priors, that do not only shift them


def recipe_of(settings: Variable) -> Recipe | None:
    """Return the recipe of a term with these settings, if it is pooled."""
    return next((x.tag.pooled for x in graph_inputs([settings]) if hasattr(x.tag, "pooled")), None)


def _state(g: TensorVariable, log_odds: TensorVariable | None) -> tuple:
    return checksums(g, None), None if log_odds is None else checksums(log_odds, None)


def _refuse(name: str, pilot: Pilot) -> None:
    (model, problem, fit, pooling), words = pilot, vocabulary.current()
    if pooling.freedom < _LEAST_FREEDOM and not problem.exact:
        raise NotPooled(
            f"The levels{words.within(name)} have no more rows than effects, so their spread "
            "cannot be told from that of the rows. Use coarser levels, or fewer effects in each."
        )
    if pooling.entangled:
        positions = model.theta.named(np.arange(len(fit.x)))
        found = [key for key, own in positions.items() if np.isin(own, pooling.entangled).any()]
        raise NotPooled(
            f"The {arrays.listing(found, 'parameter')} of {name!r} changes what the levels' "
            "effects do, and no shared condition determines it. Compute each level's whole effect "
            "first, and index that last, as in (mean * pm.math.exp(z))[index]. Or add a condition."
        )
    if not fit.settled:
        warn(
            f"The first fit of the levels{words.within(name)} did not settle, so the intervals may "
            "be off. Look for gross errors, or for a term that fits some rows exactly.",
            ModelWarning,
        )
    if pooling.blind:
        warn(
            f"One row alone decides a {words.parameter}{words.within(name)}, so nothing tells its "
            "variance, and its interval is too narrow. Merge its category with another.",
            ModelWarning,
        )


def _pilot(
    name: str, g: TensorVariable, hints: Hints, log_odds: TensorVariable | None, model: pm.Model
) -> Pilot | None:
    if (cut := leveled(g, hints, model)) is None:
        return None
    theta, n = cut.theta, len(cut.layout.places)
    discrete = any("float" not in rv.dtype for rv in theta.variables)
    random = log_odds is not None and not tensors.is_data(log_odds)
    smooth = getattr(g.tag, "smooth", False) or not has_jumps(theta.variables, cut.g)
    if discrete or random or not smooth:
        return None
    kept = np.ones(n, bool)
    if log_odds is not None:
        kept = kept_rows(np.broadcast_to(tensors.evaluate(log_odds), n))
        with model:
            cut.shared = [without_lost_rows(x, log_odds) for x in cut.shared]
            cut.columns = [without_lost_rows(x, log_odds) for x in cut.columns]
    problem = cut.problem(
        1.0 * kept, getattr(g.tag, "counts", None), getattr(g.tag, "exact", False)
    )
    x = cut.start(problem.weights)
    if x is None or not np.isfinite(problem.rows(x, np.zeros(cut.layout.places.shape))).all():
        raise ValueError(
            f"regularize='auto' found no estimate for {name!r}: around the priors' centre, g is "
            "not finite or does not move. Check the data, or give the parameters an initval."
        )
    try:
        fit = fit_levels(problem, x)
    except NoScores:
        return None
    _refuse(name, pilot := Pilot(cut, problem, fit, pool(problem, fit)))
    return pilot


def _root(pilot: Pilot) -> Point:
    """Return the shared parameters that go with the effects' initial values.

    Nothing but a prior parts an intercept from the effects' common part, so the pilot may have put
    them at ±800.
    """
    theta, x, shift = pilot.model.theta, pilot.fit.x.copy(), pilot.pooling.parts.shift
    common = theta.named(np.arange(len(x)))[pilot.model.common.name]
    free = np.setdiff1d(np.flatnonzero(~pilot.pooling.slope.any(axis=0)), common)
    x[free] += np.linalg.lstsq(shift[:, free], shift[:, common] @ (x - theta.initial)[common])[0]
    return theta.point(x)


def _found(pilot: Pilot) -> dict:
    cut, model, carriers, graphs = pilot.model, pilot.model.model, dict[str, int](), []
    fitted = [x for x in cut.theta.variables if hasattr(x.tag, "estimate")]
    for factor, effects in zip(cut.layout.factors, cut.effects, strict=True):
        graphs += (own := [x for effect in effects for x in (effect.uses[0], *effect.scales)])
        behind = set(ancestors(own, [*model.basic_RVs, *fitted])).difference(fitted)
        carriers |= {rv.name: factor.levels for rv in model.free_RVs if rv in behind and rv.ndim}
    above = set(ancestors(graphs))
    graphs += [x for name in carriers for x in model[name].owner.inputs]
    blocked = tensors.replaced(graphs, [], ends := {rv: rv.type() for rv in model.free_RVs})
    spreads = [
        rv.name
        for rv in model.free_RVs
        if rv in above
        and (model.rvs_to_transforms.get(rv) or any(count_bends([ends[rv]], x) for x in blocked))
    ]
    found = {"fit": pilot.fit, "kept": pilot.problem.weights > 0}
    return found | {"root": _root(pilot), "carriers": carriers, "spreads": spreads}


def add_pooling(name: str, g: TensorVariable, log_odds: TensorVariable | None) -> Compact | None:
    """Add the working likelihood to the current model, and return the inputs of the term.

    Return None unless each level has as many smooth conditions as effects, and they are scores.
    """
    model, hints = pm.modelcontext(None), hints_of(g)
    if (pilot := _pilot(name, g, hints, log_odds, model)) is None:
        return None
    numbers = working.as_shared(working.numbers_of(*pilot))
    shape, state = working.shape_of(pilot.model, pilot.fit, pilot.pooling), _state(g, log_odds)
    compact, factor = working.graphs_of(pilot.model, numbers, shape)
    pm.Potential(name + names.POOLED, tensors.for_compiling(factor))
    recipe = Recipe(
        model.name_for(name), g, hints, log_odds, numbers, shape, state, **_found(pilot)
    )
    numbers["settings"].tag.pooled = recipe
    return Compact(tensors.for_compiling(compact), numbers["index"], numbers["settings"])


def warn_unpooled(name: str, g: TensorVariable, summed: bool) -> None:
    """Warn if small levels with effects of their own had to do without the working likelihood."""
    if (parts := split(g)) is None:
        return
    n, model = len(parts.blocks[0].present), pm.modelcontext(None)
    if n < _FEW_ROWS * parts.blocks[0].size and find_effects([parts.compact], model.basic_RVs, n):
        remedy = (
            "Give each level one condition for each of its effects: the residual times the mean's "
            "slope in that effect, or a likelihood's score"
        )
        warn(
            f"regularize='auto' cannot pool the variance of the levels in {name!r}, so it takes "
            "them for dense conditions. That is slow, and with so few rows in a level their spread "
            f"may come out too large. {'Leave groups and lags out' if summed else remedy}.",
            ModelWarning,
        )


def renew_pooling(recipe: Recipe, model: pm.Model) -> None:
    """Fit the pilot again if the data have changed."""
    g = rebound(recipe.g, model)
    log_odds = None if recipe.log_odds is None else rebound(recipe.log_odds, model)
    if (state := _state(g, log_odds)) == recipe.state:
        return
    g.tag.__update__(recipe.g.tag)
    pilot = _pilot(recipe.name, g, recipe.hints.within(model), log_odds, model)
    if pilot is None or working.shape_of(pilot.model, pilot.fit, pilot.pooling) != recipe.shape:
        raise ValueError(
            f"After pm.set_data, the levels of {recipe.name!r} no longer match their effects, or "
            "span other conditions than before. Set the labels and the index alike, or build the "
            "model again."
        )
    for name, values in working.numbers_of(*pilot).items():
        recipe.numbers[name].set_value(values, borrow=True)
    vars(recipe).update(state=state, **_found(pilot))
