"""Warn about a posterior that is exact, but misleading."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from pymc_rbetel.exceptions import ModelWarning, warn
from pymc_rbetel.graphs.functions import Point
from pymc_rbetel.inputs import arrays
from pymc_rbetel.inputs.ties import LARGE_JUMP, TIES_REMEDY
from pymc_rbetel.kernels.solver.failure import exploring
from pymc_rbetel.kernels.solver.sums import Form
from pymc_rbetel.sampling.pilot import MOST_DIMENSIONS, Survey
from pymc_rbetel.start import gmm
from pymc_rbetel.start.estimate import Estimate
from pymc_rbetel.start.space import Coordinates, Space
from pymc_rbetel.start.tails import FAR
from pymc_rbetel.terms.structure import Term

_REJECTED = 1e-3  # a p-value
_REACH = np.linspace(-4, 4, 17)  # posterior sds: a pile of ties may wall the posterior in
_HALVINGS = 25  # they leave a step so short that two rows cross in it only if they are tied
_MOST_SOUNDED = 10  # parameters; a pile that matters shows along most of them


def _too_few(term: Term, form: Form, g: np.ndarray, linear: bool) -> str | None:
    (n, d), remedy = g.shape, "Pass regularize=rb.Regularizer.small_sample(y, X{})"
    if not linear:
        remedy = "Merge rare categories or add data"
    sets, narrow = form.sets(n), "so the intervals are too narrow"
    if len(form.codes):
        problem = f"There are too few groups in {term.name!r}: {sets} for {d} condition(s)"
        if form.tau:
            return (
                f"{problem}, so the regulariser decides the intervals. Drop conditions."
                if sets <= d
                else None
            )
        return (
            f"{problem}, {narrow}. {remedy.format(', groups=groups')}."
            if sets <= max(25, 10 * d)
            else None
        )
    if form.tau:
        return None
    problem = f"There are too few rows for each condition in {term.name!r}"
    if form.lags and n <= 5 * d * (form.lags + 1):
        return f"{problem}: {n} for {d} with {form.lags} lags, {narrow}. Use fewer lags."
    if n <= 10 * d:
        return f"{problem}: {n} for {d}, {narrow}. {remedy.format('')}, or drop conditions."
    labels = getattr(term.g.tag, "conditions", [""] * d)
    rare = [j for j in np.flatnonzero(np.count_nonzero(g, axis=0) <= 5) if "huber" not in labels[j]]
    if rare:
        where = arrays.listing(rare, "column")
        return f"{problem}: at most 5 in {where} of g, {narrow}. {remedy.format('')}."
    return None


def _far(estimate: Estimate, draws: np.ndarray) -> str | None:
    if not estimate.identified:
        return None
    distance = (np.abs(draws - estimate.x) / np.linalg.norm(estimate.spread, axis=1)).max(
        axis=1, initial=0
    )
    if np.mean(distance > FAR) < 0.3:
        return None
    # Another root of the conditions is far away too, and no cause for doubt.
    far = draws[distance > FAR]
    least = min(map(estimate.deviance, [np.median(far, axis=0), *far[:: len(far) // 10 + 1]]))
    if not least > estimate.minimum(estimate.deviance) + 5:
        return None
    cause = (
        "So the prior decides it, or ties in the response do. Widen the priors, or add uniform "
        "noise of one step to a response that is counted or rounded."
        if estimate.space.jumps
        else "So the prior decides it, or the volume that large residuals leave to the other "
        "parameters. With instruments add rb.instrument_prior; if it is there, they are too weak. "
        "Otherwise widen the priors."
    )
    return (
        f"The posterior sits far from where the conditions hold: {len(far) / len(draws):.0%} of "
        f"it is about {np.median(distance[distance > FAR]):.0f} standard errors from their own "
        f"estimate. {cause}"
    )


def _rejected(estimate: Estimate, draws: np.ndarray) -> str | None:
    if estimate.df < 1 or estimate.deviance(estimate.x) < (
        limit := stats.chi2.isf(_REJECTED, estimate.df)
    ):
        return None
    if not (statistic := estimate.minimum(estimate.deviance)) > limit:
        return None
    return (
        f"The overidentifying conditions are rejected: -2 log R is at least {statistic:.1f}, on "
        f"{estimate.df} degree(s) of freedom. No θ meets them all, so the intervals mean little. "
        "Drop a doubtful condition or instrument; see rb.overid_test and rb.implied_weights."
    )


def _missed(survey: Survey, draws: np.ndarray) -> str | None:
    plan, tails = survey.plan, survey.tails
    if tails.share < 0.02 or len(draws) < 100:
        return None
    along = np.linalg.lstsq(plan.spread.T, tails.direction, rcond=0)[0]
    if np.mean((draws - plan.centre) @ along > FAR - 1) > tails.share / 5:
        return None
    return (
        f"The chains missed a long tail or a second mode, which holds about {tails.share:.0%} of "
        "the posterior, as with weak instruments. Do not trust R-hat. Leave the steps to "
        "rb.sample, which jumps there, and sample for longer."
    )


def _tied(space: Space, point: Point, draws: np.ndarray) -> str | None:
    """Look along each parameter for a place where many rows of g jump at once."""
    layout, centre = Coordinates(space.parameters, point), np.median(draws, axis=0)
    masks = [mask.astype(float) for mask in space.masks(point)]

    def moments(x: np.ndarray) -> list[np.ndarray]:
        return space.moments(layout.put(point, x))

    statistic = gmm.standardiser(moments(centre), masks, [term.form() for term in space.terms])
    for axis in np.diag(draws.std(axis=0))[:_MOST_SOUNDED]:
        places = [centre + t * axis for t in _REACH]
        values = [statistic(moments(x)) for x in places]
        for _ in range(_HALVINGS):
            k = np.argmax(sizes := np.linalg.norm(np.diff(values, axis=0), axis=1))
            if not sizes[k] > LARGE_JUMP:
                break
            places = [places[k], (places[k] + places[k + 1]) / 2, places[k + 1]]
            values = [values[k], statistic(moments(places[1])), values[k + 1]]
        else:
            pairs = zip(moments(places[0]), moments(places[2]), masks, strict=True)
            count = sum(mask @ ~np.isclose(a, b, rtol=1e-3).all(axis=1) for a, b, mask in pairs)
            if count > 2:
                return (
                    f"The data have ties: {count:.0f} rows of g jump at one value of the "
                    f"parameters, so no value meets the conditions. {TIES_REMEDY}"
                )
    return None


def _findings(space: Space, points: list[Point], survey: Survey | None) -> Iterator[str | None]:
    for term, g in zip(space.terms, space.moments(points[-1]), strict=True):
        yield _too_few(term, term.form(), g, space.affine)
    layout = Coordinates(space.parameters, points[-1])
    if not space.terms or layout.size > MOST_DIMENSIONS:
        return
    draws = np.array([layout.get(point) for point in points])
    if space.jumps and (message := _tied(space, points[-1], draws)):
        yield message  # the checks below would see its effects, and blame something else
        return
    if survey is not None:
        yield _missed(survey, draws)
    # The kept rows vary, so a finding must hold for each of a few draws of them.
    checks, found = [_far, _rejected], []
    for point in points[::-1][: 3 if space.indicators else 1]:
        estimate = Estimate(space, point, draws.std(axis=0) / 2)
        found = [(check, message) for check in checks if (message := check(estimate, draws))]
        if not (checks := [check for check, _ in found]):
            break
    yield from (message for _, message in found)


def check(space: Space, points: list[Point], survey: Survey | None) -> None:
    """Judge a fit by some of its draws, the last three of which have their indicators."""
    with exploring():
        messages = list(filter(None, _findings(space, points, survey))) if points else []
    for message in messages:
        warn(message, ModelWarning)
