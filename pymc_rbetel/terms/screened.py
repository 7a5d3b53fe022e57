"""`screen_conditions` and ``log_odds="auto"``: hand a model's graph to the screen for any g."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel import names
from pymc_rbetel.estimation import gmm
from pymc_rbetel.estimation.conditions import (
    Conditions,
    Function,
    Root,
    ever_finite,
    find_root,
    follow,
)
from pymc_rbetel.estimation.levels.scores import NoScores
from pymc_rbetel.estimation.narrowing import narrow
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.blurring import blur
from pymc_rbetel.graphs.branches import branches
from pymc_rbetel.graphs.columns import Columns, with_stand_ins
from pymc_rbetel.graphs.levels import split
from pymc_rbetel.graphs.parameters import Parameters
from pymc_rbetel.graphs.questions import has_jumps
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.inputs import memory, rank, vocabulary
from pymc_rbetel.screening.conditions import LOST, screen_data, screen_rows
from pymc_rbetel.screening.levels import screen_levels
from pymc_rbetel.screening.pilots.conditions import Model
from pymc_rbetel.screening.size_report import ConditionsReport
from pymc_rbetel.terms.climbing import climber
from pymc_rbetel.terms.hints import Hints, hints_of, rebound
from pymc_rbetel.terms.leads import Leads, leads
from pymc_rbetel.terms.leveled import Leveled, leveled
from pymc_rbetel.terms.staleness import checksums

_OWN = "Or pass log odds of your own, such as rb.adaptive_screen's."
_NO_ESTIMATE = (
    "The screen found no estimate: around the priors' centre, g is not finite or does not move. "
    f"Check the data, or give the parameters an initval. {_OWN}"
)
_KEEP_STRUCTURE = (
    "The screen takes conditions by_level for dense ones unless each is a smooth score of an "
    f"effect of its own, written as effects[index]. {_OWN.removesuffix('.')}"
)
_SPARE_ROWS = 7  # beyond the conditions: fewer show no tail to judge a row by

Solve = Callable[[Conditions, np.ndarray], Root]


def _parameters(g: TensorVariable, residuals: TensorVariable | None, model: pm.Model) -> Parameters:
    theta = Parameters(g, model)
    if not theta.variables or any("float" not in rv.dtype for rv in theta.variables):
        raise ValueError(
            "The screen needs g to depend on continuous parameters of the current model, and on no "
            f"discrete ones. Build g in this model, from its priors. {_OWN}"
        )
    if residuals is not None and not set(Parameters(residuals, model).variables) <= set(
        theta.variables
    ):
        raise ValueError(
            "residuals depends on a parameter that g does not, so no fit to g can tell it. Compute "
            "them from the data and the parameters of g."
        )
    return theta


def _by_row(graphs: list[TensorVariable], theta: Parameters, n: int) -> list[Function]:
    """Return the graphs that have one entry for each row, as functions."""
    functions = (theta.function(x.ravel()) for x in graphs)
    return [function for function in functions if len(function(theta.initial)) == n]


def _as_columns(residuals: np.ndarray, n: int) -> np.ndarray:
    if residuals.ndim not in (1, 2) or len(residuals) != n:
        raise ValueError(
            f"residuals has shape {residuals.shape}, but g has {n} rows. Pass a vector or a matrix "
            "with a row for each of them."
        )
    return residuals.reshape(n, -1)


def _solver(theta: Parameters, first: Leads) -> Solve:
    def solve(conditions: Conditions, weights: np.ndarray) -> Root:
        root = find_root(conditions, theta.initial, theta.allowed, first(weights))
        if root is None or not root.axes.size:
            raise ValueError(_NO_ESTIMATE)
        rank.require_rows_to_differ(conditions.samples(root, theta.initial))
        return root

    return solve


def _narrowing(solve: Solve, theta: Parameters, gaps: list[Function], widths: Any) -> Solve:
    """Solve blurred conditions, and leave their ``widths`` at the narrowest."""
    allowed = theta.allowed

    def gaps_at(x: np.ndarray, now: np.ndarray) -> list[np.ndarray]:
        widths.set_value(now)
        return [gap(x) for gap in gaps]

    def narrowed(conditions: Conditions, weights: np.ndarray) -> Root:
        root: Any = None

        def fit(x: np.ndarray, now: np.ndarray) -> gmm.Fit:
            nonlocal root
            widths.set_value(now)
            root = solve(conditions, weights) if root is None else follow(conditions, root, allowed)
            return gmm.Fit(root.x, root.axes, root.axes.shape[1])

        narrow(theta.initial, len(gaps), gaps_at, fit)
        return root

    return narrowed


def _require_rows(n: int, fitted: int) -> None:
    if n < (needed := _SPARE_ROWS + fitted):
        raise ValueError(
            f"{n} rows are too few to learn what a good row looks like; these conditions need "
            f"{needed}. To keep all rows, {vocabulary.current().keep_all}."
        )


def _usable(g_at: Function, theta: Parameters, hints: Hints) -> np.ndarray:
    """Tell which rows' g can be finite."""
    usable = ever_finite(g_at, theta.initial, theta.allowed)
    if not usable.all() and (climb := climber(hints.log_densities, theta)) is not None:
        # Far off, a likelihood's scores underflow.
        usable |= np.isfinite(g_at(climb(np.ones(len(usable), bool)))).all(axis=1)
    return usable


def screen_leveled(cut: Leveled, counts: np.ndarray | None, exact: bool) -> ConditionsReport:
    """Screen conditions whose effects are cut out. The other arguments are as in `Problem`."""
    theta, n = _parameters(cut.g, cut.hints.residuals, cut.model), len(cut.layout.places)
    given = [] if cut.hints.residuals is None else [cut.hints.residuals]
    columns = Columns(theta.by_row([cut.g, *given]), [*cut.model.free_RVs, *theta.variables], n)
    g_at, *parts = (theta.function(x, cut.own) for x in columns.graphs)
    problem = cut.problem(np.ones(n), counts, exact)._replace(g=lambda x, U: g_at(x, *U.T))
    alike = cut.alike(columns.graphs[0])
    alike_at = theta.function(alike)
    _require_rows(n, min(alike_at(theta.initial).shape[1] - cut.layout.width, len(theta.initial)))
    usable = _usable(alike_at, theta, Hints(*(x if x is None else cut.alike(x) for x in cut.hints)))

    def start(weights: np.ndarray) -> np.ndarray:
        x = cut.start(weights) if weights.any() else None
        if x is None or not np.isfinite(alike_at(x)[weights > 0]).all():
            raise ValueError(_NO_ESTIMATE)
        return x

    ways = _by_row(branches(theta.variables, alike), theta, n)
    return screen_levels(
        problem,
        theta.initial,
        columns.numbers,
        using=columns.using,
        residuals=(lambda x, U: _as_columns(parts[0](x, *U.T), n)) if parts else None,
        start=start,
        usable=usable,
        labels=lambda x: [*columns.labels.T, *(way(x) for way in ways)],
    )


def _screen_dense(g: TensorVariable, hints: Hints, model: pm.Model) -> ConditionsReport:
    theta = _parameters(g, hints.residuals, model)
    n, d = theta.function(g)(theta.initial).shape
    _require_rows(n, min(d, len(theta.initial)))
    given = [] if hints.residuals is None else [hints.residuals]
    columns = Columns(theta.by_row([g, *given]), [*model.free_RVs, *theta.variables], n)
    (g, *given), gaps = columns.graphs, []
    parts = [theta.function(x) for x in given]
    if has_jumps(theta.variables, g):
        if (blurred := blur(theta.variables, [g], widths := pytensor.shared(np.ones(0)))) is None:
            return screen_data(columns.numbers)
        (g,), gaps = blurred.graphs, [theta.function(gap) for gap in blurred.gaps]
        widths.set_value(np.ones(len(gaps)))
        # Each comparison holds a residual, which its bounded conditions would hide.
        parts = parts or _by_row(blurred.gaps, theta, n)
    ways = _by_row(branches(theta.variables, g), theta, n)

    def residuals(x: np.ndarray) -> np.ndarray:
        return np.hstack([_as_columns(part(x), n) for part in parts])

    g_at, solve = theta.function(g), _solver(theta, leads(g, theta, hints))
    solve = _narrowing(solve, theta, gaps, widths) if gaps else solve
    data = columns.numbers, columns.labels, columns.using
    found = Model(
        g_at,
        residuals if parts else None,
        lambda x: [way(x) for way in ways],
        solve,
        theta.allowed,
        *data,
    )
    return screen_rows(found, _usable(g_at, theta, hints), closely=bool(given))


def screen_graph(g: TensorVariable, hints: Hints, model: pm.Model) -> ConditionsReport:
    """Screen the matrix ``g`` with the present data."""
    cut = leveled(g, hints, model)
    if cut is not None and (
        getattr(g.tag, "smooth", False) or not has_jumps(cut.theta.variables, cut.g)
    ):
        with contextlib.suppress(NoScores):
            counts, exact = getattr(g.tag, "counts", None), getattr(g.tag, "exact", False)
            return screen_leveled(cut, counts, exact)
    if (parts := split(g)) is not None:
        memory.require_room(len(parts.blocks[0].present), parts.size, _KEEP_STRUCTURE)
    return _screen_dense(g, hints, model)


class _Recipe(NamedTuple):
    """How `renew_screens` finds the log odds again. It lives in their tag."""

    g: TensorVariable
    hints: Hints
    state: list[dict[str, int]]


def _state(g: TensorVariable, hints: Hints) -> list[dict[str, int]]:
    return [checksums(x, None) for x in (g, hints.residuals) if x is not None]


def automatic_log_odds(name: str, g: TensorVariable) -> TensorVariable:
    """Add the screen's log odds to the current model, as data that `renew_screens` keeps up."""
    hints = hints_of(g)
    log_odds = pm.Data(
        name + names.LOG_ODDS, screen_graph(g, hints, pm.modelcontext(None)).log_odds
    )
    log_odds.tag.screen = _Recipe(g, hints, _state(g, hints))
    return log_odds


def renew_screens(model: pm.Model) -> None:
    """Screen again wherever the data have changed."""
    for log_odds in model.data_vars:
        if (recipe := getattr(log_odds.tag, "screen", None)) is not None:
            g, hints = rebound(recipe.g, model), recipe.hints.within(model)
            if (state := _state(g, hints)) != recipe.state:
                g.tag.__update__(recipe.g.tag)
                log_odds.set_value(screen_graph(g, hints, model).log_odds)
                log_odds.tag.screen = _Recipe(g, hints, state)


def without_lost_rows(g: TensorVariable, log_odds: TensorLike | None) -> TensorVariable:
    """Give the rows that the screen found not finite the data of a good row.

    They are never kept, so no density changes. But 0 times NaN would spoil every gradient.
    """
    if log_odds is None or (values := tensors.current_value(log_odds)) is None:
        return g
    may_be_lost = isinstance(log_odds, Variable) and hasattr(log_odds.tag, "screen")
    if not (np.any(np.asarray(values) == LOST) or (may_be_lost and tensors.changeable(g))):
        return g
    model, odds = pm.modelcontext(None), tensors.for_compiling(tensors.as_columns(log_odds)[:, 0])
    (g,) = Parameters(g, model).by_row([g])
    return with_stand_ins(g, model.free_RVs, len(values), pt.eq(odds, LOST), pt.argmax(odds))
