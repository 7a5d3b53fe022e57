"""Survey the posterior of θ before a fit, to choose its step and to find far mass."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_rbetel.diagnostics.causes import may_have_instruments
from pymc_rbetel.exceptions import ModelWarning, warn
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.inputs import vocabulary
from pymc_rbetel.start import tails
from pymc_rbetel.start.find import Starts
from pymc_rbetel.start.space import Space
from pymc_rbetel.steps.density import ThetaDensity
from pymc_rbetel.steps.independence import MOST_DIMENSIONS, Plan, curved
from pymc_rbetel.steps.influence import Influence
from pymc_rbetel.steps.proposal import Mixture
from pymc_rbetel.steps.ridge import find_ridge

_TRIAL_DRAWS = 48  # a solve each: enough to tell a poor proposal from a good one, and no more
_UNTRIED_ACCEPTANCE = 0.5  # a neutral guess, which tuning replaces
_LEAST_ACCEPTANCE = 0.2  # a move then takes 5 solves, and an independent draw about twice that
_MOST_FAR_SHARE = 0.05  # of the mass; bumps fit it roughly, so beyond this NUTS must explore it
# The same for a small curve, whose far mass is the end of its ridge. NUTS would spend longer on
# compiling the gradient of such a g than this step spends on the whole fit.
_MOST_FAR_ON_A_CURVE = 0.2
# Sds. Curved conditions leave room by flattening too, and with no hull to end it, take that room
# to widen as a cone from here on. It is only a guess at where to look.
_CONE = 2.0
# Many parameters, and few rows for each: see `_thin`. Both are judgments, and a fit on the wrong
# side of either is slower but still exact.
_MANY_PARAMETERS, _FEW_ROWS_EACH = 10, 5
_MOST_TRACED = 10  # parameters: tracing a ridge takes about a hundred solves for each
_TANGENT = 0.01  # sds: a step over which a ridge is straight
# The chance that a step accepts no proposal, to aim for. A lower one costs more solves a draw, and
# is worth them with jumps, where the proposal fits less well and NUTS cannot take over.
_MISS, _MISS_WITH_JUMPS = 0.2, 0.03


class Survey(NamedTuple):
    """A plan for the independence step, and what lies far from the mode."""

    plan: Plan
    tails: tails.Tails
    determined: bool  # whether there are as many conditions as parameters
    thin: bool  # whether θ has many dimensions, each with a heavy tail of its own
    curve: bool  # whether g is a smooth curve in a few parameters, with one mode

    @property
    def pays(self) -> bool:
        """Whether the step should do better than NUTS, which takes about 20 solves a draw."""
        fits = self.determined and not self.thin
        accepted = self.plan.acceptance > _LEAST_ACCEPTANCE
        near = self.tails.share < (_MOST_FAR_ON_A_CURVE if self.curve else _MOST_FAR_SHARE)
        return bool(fits and accepted and near)


def _thin(space: Space, masks: list[np.ndarray], size: int) -> bool:
    """Tell whether a regularised model has many parameters, and few rows for each.

    With no hull to end it, each parameter then has a long tail. A trial seldom visits them, and
    a chain that does rests there, because a t in all dimensions is too thin along any one.
    """
    forms = [term.form() for term in space.terms]
    if size < _MANY_PARAMETERS or not any(form.tau for form in forms):
        return False
    kept = (
        form.counts @ mask if len(form.counts) else len(form.kept_sums(mask[:, None], mask > 0))
        for form, mask in zip(forms, masks, strict=True)
    )
    return sum(kept) <= _FEW_ROWS_EACH * size


def _acceptance(log_weights: np.ndarray) -> float:
    """Estimate the acceptance rate of an independence sampler from draws of its proposal."""
    if not np.isfinite(log_weights.max()):
        return 0.0
    weights = np.sort(np.exp(log_weights - log_weights.max()))
    return float(2 * weights @ np.arange(len(weights))[::-1] / (len(weights) - 1) / weights.sum())


def survey(
    density: ThetaDensity, space: Space, starts: Starts, rng: np.random.Generator, trial: bool
) -> Survey | None:
    """Survey around the best centre. Only with ``trial`` is the acceptance rate measured."""
    layout, (best, *others) = starts.spreads[0].layout, starts.centres
    if not 0 < layout.size <= MOST_DIMENSIONS:
        return None
    centre, spread = layout.get(best.point), best.spread
    density.reset()
    if not np.isfinite(peak := density.at(best.point)):
        return None

    ridge, units = None, np.linalg.norm(spread, axis=1)[:, None]

    def point(z: np.ndarray) -> Point:
        return layout.put(best.point, centre + spread @ curved(z, ridge))

    def log_density(z: np.ndarray) -> float:
        return density.propose(point(z)) - peak

    # Linear models and links have straight ridges.
    if curve := not (space.one_root or space.jumps) and layout.size <= _MOST_TRACED:
        ridge = find_ridge(log_density, spread / units)

    masks = [(mask == 1).astype(float) for mask in space.masks(best.point)]

    def moments(z: np.ndarray) -> list[np.ndarray]:
        return space.moments(point(z))

    def sizes(z: np.ndarray) -> np.ndarray:
        return np.concatenate([mask @ np.abs(g) for g, mask in zip(moments(z), masks, strict=True)])

    def growth(z: np.ndarray) -> float:
        grown = float(np.nan_to_num(np.log(sizes(z) / base), posinf=0, neginf=0).mean())
        return max(grown, np.log(np.linalg.norm(z) / _CONE)) if flattens else grown

    flattens = not space.affine and any(term.form().tau for term in space.terms)
    base = sizes(np.zeros(layout.size))
    found = tails.explore(log_density, growth, spread / units)
    if ridge is not None:
        far = curved(tails.FAR * found.direction, ridge)
        found = found._replace(direction=far / np.linalg.norm(far))
    for other in others:
        place = np.column_stack([layout.get(other.point) - centre, other.spread])
        z, *axes = np.linalg.solve(spread / units, place / units).T
        if ridge is not None:
            ends = [x - ridge.offset(x) for x in z + _TANGENT * np.array(axes)]
            axes = [*(np.array(ends) - (z := z - ridge.offset(z))) / _TANGENT]
            if np.linalg.norm(z) < tails.FAR:  # no other mode, but a part of the ridge
                continue
        curve = False
        log_mass = log_density(z) + np.linalg.slogdet(axes)[1]
        if log_mass > tails.NEGLIGIBLE:
            found.bumps.append(tails.Bump(z, np.transpose(axes), log_mass))
            if (share := float(special.expit(log_mass))) > found.share:
                found = found._replace(direction=z / np.linalg.norm(z), share=share)
    if found.improper:
        words = vocabulary.current()
        weak = may_have_instruments(space, layout, best.point, spread)
        warn(
            "The posterior does not fall off far from the estimate, and may be improper. That "
            f"happens with {'weak instruments and ' * weak}flat priors. Give the "
            f"{words.parameter}s proper {words.priors}.",
            ModelWarning,
        )
    mixture, acceptance = Mixture(layout.size, found.bumps), _UNTRIED_ACCEPTANCE
    if trial:
        z = mixture.draw(rng, _TRIAL_DRAWS)
        acceptance = _acceptance(np.array([*map(log_density, z)]) - mixture.log_density(z))
    influences = []
    for k, term in enumerate(space.terms if trial else ()):
        if term.indicators is not None:
            own = Influence(lambda z, k=k: moments(z)[k], layout.size, masks[k], term.form())  # type: ignore[misc]
            influences.append((term.indicators.name, own))
    miss = _MISS_WITH_JUMPS if space.jumps else _MISS
    density.reset()
    return Survey(
        Plan(layout, centre, spread, mixture, influences, acceptance, miss, ridge),
        found,
        len(base) >= layout.size,
        _thin(space, masks, layout.size),
        curve,
    )
