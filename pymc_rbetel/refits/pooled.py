"""Read a model's own parameters off the fit of its pooled levels."""

from typing import NamedTuple

import numpy as np
from pymc.distributions.distribution import support_point
from scipy import linalg

from pymc_rbetel.estimation.levels.deletion import Deletion, Shared
from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.parameters import Parameters
from pymc_rbetel.refits.base import Estimator, NoEstimate
from pymc_rbetel.refits.levels import LevelsEstimator
from pymc_rbetel.terms.hints import rebound
from pymc_rbetel.terms.leveled import Leveled, leveled
from pymc_rbetel.terms.pooled import Recipe
from pymc_rbetel.terms.structure import Structure

_ROUNDING = 1e-5  # relative, also in single precision
_INVOLVED = 1e-3  # of a free direction: a smaller part in the effects is the differences' error


class _Centre(NamedTuple):
    """The effects' prior mean, which is ``base + slopes @ (x - theta.initial)``."""

    theta: Parameters
    base: np.ndarray
    slopes: np.ndarray
    plain: bool  # whether it is that exactly, and the same in all levels


def _centre(cut: Leveled, recipe: Recipe) -> _Centre:
    model, layout = cut.model, cut.layout
    vector = cut.vector([tensors.fixed(x, "int64") for x in cut.first_rows])
    values = (behind := Parameters(vector, model)).named(behind.initial)
    # A sum of zero takes one entry away.
    own = [k for k, size in recipe.carriers.items() if k in values and values[k].size >= size - 1]
    (mean,) = tensors.replaced(
        [vector], model.basic_RVs, {model[k]: support_point(model[k]) for k in own}
    )
    at = (theta := Parameters(mean, model)).function(mean)
    base, steps = at(theta.initial), np.eye(len(theta.initial))
    one, two = (
        np.nan_to_num([at(theta.initial + t * e) - base for e in steps]).reshape(-1, layout.size).T
        for t in (1, 2)
    )
    parts = layout.by_factor(np.column_stack([base, one]))
    plain = np.allclose(two, 2 * one, _ROUNDING, 0) and all(
        np.allclose(x, x[:1], _ROUNDING, 0) for x in parts
    )
    means = np.vstack([x.mean(axis=0) for x in parts])
    return _Centre(theta, means[:, 0], means[:, 1:], plain)


def _recentring(seen: Shared, tied: np.ndarray) -> np.ndarray:
    """Return the move of x, along directions that no row sees, that lowers ``tied @ x`` by 1."""
    units = np.sqrt(np.abs(np.diag(seen.information)))
    units = np.where(units > 0, units, 1)
    free = linalg.null_space(seen.axes.T * units) if seen.axes.size else np.eye(len(units))
    sizes = np.linalg.norm(tied / units, axis=1)
    parts = tied / units @ free / sizes[:, None]
    if not parts.size:
        return np.zeros(tied.shape[::-1])
    return free @ linalg.pinv(parts, atol=_INVOLVED) / sizes / units[:, None]


def _signed(theta: Parameters) -> np.ndarray:
    """Tell which entries the priors' ranges allow on the other side of 0."""
    return np.array([theta.allowed(theta.initial - 2 * e) for e in np.diag(theta.initial)], bool)


def pooled_estimator(structure: Structure) -> tuple[Estimator, list[str], np.ndarray]:
    """Return the estimator, its variables, and which of their entries can have either sign.

    The variables are those that the levels share, and those that are the effects' prior mean.
    """
    if len(structure.terms) > 1:
        raise NoEstimate("pooled levels cannot be refitted together with another term")
    (recipe,), model = structure.pooled, structure.model
    cut, tag = leveled(rebound(recipe.g, model), recipe.hints.within(model), model), recipe.g.tag
    assert cut is not None
    marks = getattr(tag, "counts", None), getattr(tag, "exact", False)
    problem, x = cut.problem(1.0 * recipe.kept, *marks), recipe.fit.x
    places, centre = cut.theta.named(np.arange(len(x))), _centre(cut, recipe)
    common, whole = places.pop(cut.common.name), np.eye(len(x))

    # What no parameter of the prior takes of the effects' common part goes to any intercept.
    fixed = linalg.null_space(centre.slopes.T).T if centre.slopes.any() else np.eye(len(common))
    move = _recentring(Deletion(problem, recipe.fit).shared, fixed @ whole[common]) @ fixed
    reading = np.column_stack([whole - move @ whole[common], move @ centre.base])
    signed = _signed(cut.theta)
    found = {
        k: (reading[j.ravel()], signed[j.ravel()])
        for k, j in places.items()
        if k not in recipe.spreads
    }

    if centre.plain and centre.slopes.any():
        inverse, start = np.linalg.pinv(centre.slopes), centre.theta.initial
        reading = inverse @ reading[common]
        reading[:, -1] += start - inverse @ centre.base
        reading[np.diag(inverse @ centre.slopes) < 1 - _ROUNDING, -1] = np.nan
        signed = _signed(centre.theta)
        for name, j in centre.theta.named(np.arange(len(start))).items():
            if name not in places and centre.slopes[:, j.ravel()].any():
                found[name] = reading[j.ravel()], signed[j.ravel()]
    if not found:
        raise NoEstimate("the levels share no parameter")
    reading, signed = (np.concatenate(x) for x in zip(*found.values(), strict=True))
    estimator = LevelsEstimator(
        problem, recipe.fit, reading[:, :-1], reading[:, -1], bool(recipe.spreads)
    )
    return estimator, list(found), signed
