"""Weigh each row's residual against the mixtures that the other rows support."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_rbetel.estimation.scales import spread
from pymc_rbetel.screening.mixture import fitting, forms
from pymc_rbetel.screening.mixture.densities import Mixture
from pymc_rbetel.screening.pilots.base import Pilot


class Verdict(NamedTuple):
    """The best mixture, and for each row what it was judged on and how."""

    mixture: Mixture
    residuals: np.ndarray  # in robust scales, about their median
    untied: np.ndarray  # the same with ties spread out, as the mixture saw them
    scores: np.ndarray
    odds: np.ndarray  # the log odds of belonging to the bulk, the shares included
    second_group: np.ndarray  # the rows that are kept although the bulk does not explain them


def _scores(fitted: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the normal scores of the fitted values, and the rows without unusual ones.

    A scale that varies would absorb a cluster of leverage points, so they do not shape it.
    """
    ordered = np.sort(fitted[rows])
    slack = 1e-9 * spread(ordered)
    ranks = np.searchsorted(ordered, fitted - slack) + np.searchsorted(
        ordered, fitted + slack, "right"
    )
    scores = special.ndtri((ranks + 1) / (2 * len(ordered) + 2))
    low, middle, high = np.quantile(ordered, [0.25, 0.5, 0.75])
    typical = spread(ordered) or 1.0
    reach = np.where(fitted > middle, max(high - middle, typical), max(middle - low, typical))
    distance = np.abs(fitted - middle) / (1.4826 * reach)
    return scores, rows & (distance <= max(2.2, np.quantile(distance[rows], 0.75)) + 1e-9)


def _odds(fit: Mixture, r: np.ndarray, options: list[np.ndarray], spare: int) -> np.ndarray:
    """Return the log odds under one mixture, at the kindest of the scores in ``options``."""

    def student(z: np.ndarray, log_scale: np.ndarray | float) -> np.ndarray:
        """Stand in for a normal density whose scale is only an estimate."""
        share = fit.shares()[0] / np.sqrt(2 * np.pi)
        return np.log(share) - log_scale - 0.5 * (spare + 1) * np.log1p(z * z / spare)

    log_bulk = np.full(len(r), -np.inf)
    for u in options if fit.form.degree else [0.0]:
        if fit.form.skewed:
            log_bulk = np.maximum(log_bulk, fit.log_bulk(r, u))
        else:
            log_bulk = np.maximum(log_bulk, student(fit.normal_score(r, u), fit.log_scale(u)))
    if fit.form.skewed and fit.shares()[2:].sum() < 0.15:
        # A bulk that ends abruptly must not condemn a row that a normal one would keep.
        log_bulk = np.maximum(log_bulk, student(r, 0))
    return log_bulk - fit.log_outliers(r)


def _with_own_share(odds: np.ndarray, share: float) -> np.ndarray:
    """Raise the outliers' ``share`` for the rows outside the core, if they hold more of them.

    The mixture did not see these rows, and leverage points come in clusters.
    """
    shift = 0.0
    for _ in range(20):
        own = (special.expit(shift - odds).sum() + 20 * share) / (len(odds) + 20)
        shift = max(special.logit(own) - special.logit(share), 0)
    return odds - shift


def _second_group(r: np.ndarray, doubted: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the rows of a large, broad group that begins where the bulk ends.

    Errors in over a quarter of the rows are credible as a shift, or far away. A group that is
    neither is part of the population, such as the spells that ended before a follow-up did.
    """
    group, bulk = np.zeros(len(r), bool), r[rows & ~doubted]
    if not len(bulk):
        return group
    scale = 1.4826 * spread(bulk)
    for side in (-1, 1):
        distance = side * (r - np.median(bulk))
        apart = distance[rows & doubted & (distance > 0)]
        if len(apart) > rows.sum() / 4 + 10:
            first, middle, most = np.quantile(apart, [0.02, 0.5, 0.75])
            if 1.4826 * spread(apart) > 2.5 * scale and first < 8 * scale and middle < 30 * scale:
                group |= (distance > 2 * scale) & (distance < 2 * most)
    return group


def _price_of_width(residuals: np.ndarray, odds: np.ndarray, pilot: Pilot) -> np.ndarray:
    """Return what a doubted row pays for the room that it would give the coefficients.

    A kept row that outweighs all others widens the posterior, and gains mass by that volume. A
    long-tailed bulk gives it odds that are too mild to stand against this.
    """
    kept = pilot.informative & (odds >= min(0, np.median(odds[pilot.informative])))
    share = max(pilot.columns, 2) * residuals**2 / (residuals[kept] @ residuals[kept] + 1e-300)
    return 2 * special.expit(-odds - 2) * np.log1p(share)


def judge(y: np.ndarray, untied: np.ndarray, pilot: Pilot, lumpy: bool) -> Verdict:
    """Learn the residuals' shape from the informative rows, then score every row."""
    r, shape = ((values - pilot.fitted) / pilot.stretch for values in (y, untied))
    middle, scale = np.median(shape[pilot.informative]), 1.4826 * spread(shape[pilot.informative])
    r, shape = (np.clip((x - middle) / scale, -1e15, 1e15) for x in (r, shape))
    u, core = _scores(pilot.fitted, pilot.informative)
    fits = forms.choose(shape[core], u[core], lumpy)

    # The scale may be extended past the core or not, and is never below a typical row's.
    options = [u, np.clip(u, u[core].min(), u[core].max()), np.zeros(1)]
    spare = max(int(core.sum()) - pilot.columns, 5)
    good, bad = np.full((2, len(y)), -np.inf)
    outer = pilot.informative & ~core
    for probability, fit in fits:
        odds = _odds(fit, r, options, spare)
        if not fit.form.degree:
            odds[outer] = _with_own_share(odds[outer], 1 - fit.shares()[0] + 0.3 / fit.rows)
        elif outer.any() and probability > 0.01:
            # The outer rows that fit the scale so far show how it goes on.
            rows = core | (outer & (odds > 0))
            wider = fitting.fit(fit.form, fit.theta, fitting.thinned(shape[rows], u[rows]))
            if wider.converged:
                odds[outer] = np.maximum(odds[outer], _odds(wider, r[outer], [u[outer]], spare))
        good = np.logaddexp(good, np.log(probability) + special.log_expit(odds))
        bad = np.logaddexp(bad, np.log(probability) + special.log_expit(-odds))
    group = _second_group(r, good < bad, pilot.informative)
    odds = np.where(group, np.maximum(good - bad, 10), good - bad)
    odds -= _price_of_width(r * pilot.stretch, odds, pilot)
    return Verdict(fits[0][1], r, shape, u, odds, group)
