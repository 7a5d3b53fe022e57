"""Weigh each row's residual against the mixtures that the other rows support."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_rbetel.estimation.scales import MAD_TO_SD, spread
from pymc_rbetel.screening.mixture import fitting, forms
from pymc_rbetel.screening.mixture.densities import STRAY_ROWS, Mixture
from pymc_rbetel.screening.pilots.base import Pilot

# The core, which shapes the mixture, has the fitted values within this many robust sds: 97% of
# normal ones, and always the middle half.
_CORE_REACH = 2.2
_ROUNDING = 1e-9  # in spreads of the fitted values, so that equal rows get equal odds
_FURTHEST = 1e15  # robust sds; residuals are cut to this, so that the densities stay finite
_LEAST_FREEDOM = 5  # of the Student-t; with fewer, its tails would excuse gross errors
_LARGE_CLUSTERS = 0.15  # a share of the rows that inflates the pilot's scale, so it is no yardstick
_CORE_VOTES = 20  # the outer rows' share of outliers leans on the core's, as if on this many rows
_SHARE_STEPS = 20  # toward that share, which is a fixed point
_WORTH_REFITTING = 0.01  # a form less probable than this hardly moves the average

# A group with more than this share of the rows is as likely a population as errors. The further
# rows spare a small sample, where a few outliers are a large share.
_LARGE_SHARE, _LARGE_ROWS = 1 / 4, 10
# Such a group is sound if, in the bulk's sds, it is broader than a shifted bulk would be, begins
# near, and is not centred far off. These are judgments, made on durations cut off by a follow-up.
_BROAD, _BEGINS, _CENTRED = 2.5, 8, 30
_FIRST, _MOST = 0.02, 0.75  # its quantiles: where it begins, and one that gross errors do not reach
_FROM, _UNTIL = 2, 2  # it is kept from this many sds out, up to this multiple of that last quantile
_KEPT = 10  # the least log odds of its rows: sure enough for thousands of them

# The price of width is due only from rows that are doubted anyway: half of it at these log odds.
_DOUBTED = -2
_LEAST_COLUMNS = 2  # given predictions hide their number of coefficients, so take it for a line's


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
    slack = _ROUNDING * spread(ordered)
    ranks = np.searchsorted(ordered, fitted - slack) + np.searchsorted(
        ordered, fitted + slack, "right"
    )
    scores = special.ndtri((ranks + 1) / (2 * len(ordered) + 2))
    low, middle, high = np.quantile(ordered, [0.25, 0.5, 0.75])
    typical = spread(ordered) or 1.0
    reach = np.where(fitted > middle, max(high - middle, typical), max(middle - low, typical))
    distance = np.abs(fitted - middle) / (MAD_TO_SD * reach)
    return scores, rows & (distance <= _CORE_REACH + _ROUNDING)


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
    if fit.form.skewed and fit.shares()[2:].sum() < _LARGE_CLUSTERS:
        # A bulk that ends abruptly must not condemn a row that a normal one would keep.
        log_bulk = np.maximum(log_bulk, student(r, 0))
    return log_bulk - fit.log_outliers(r)


def _with_own_share(odds: np.ndarray, share: float) -> np.ndarray:
    """Raise the outliers' ``share`` for the rows outside the core, if they hold more of them.

    The mixture did not see these rows, and leverage points come in clusters.
    """
    shift = 0.0
    for _ in range(_SHARE_STEPS):
        own = (special.expit(shift - odds).sum() + _CORE_VOTES * share) / (len(odds) + _CORE_VOTES)
        shift = max(special.logit(own) - special.logit(share), 0)
    return odds - shift


def is_large_group(count: int, rows: int) -> bool:
    """Tell whether ``count`` of the rows are too many to be taken for errors without a look."""
    return count > _LARGE_SHARE * rows + _LARGE_ROWS


def _second_group(r: np.ndarray, doubted: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the rows of a large, broad group that begins where the bulk ends.

    Errors in over a quarter of the rows are credible as a shift, or far away. A group that is
    neither is part of the population, such as the spells that ended before a follow-up did.
    """
    group, bulk = np.zeros(len(r), bool), r[rows & ~doubted]
    if not len(bulk):
        return group
    scale = MAD_TO_SD * spread(bulk)
    for side in (-1, 1):
        distance = side * (r - np.median(bulk))
        apart = distance[rows & doubted & (distance > 0)]
        if is_large_group(len(apart), rows.sum()):
            first, middle, most = np.quantile(apart, [_FIRST, 0.5, _MOST])
            broad = MAD_TO_SD * spread(apart) > _BROAD * scale
            if broad and first < _BEGINS * scale and middle < _CENTRED * scale:
                group |= (distance > _FROM * scale) & (distance < _UNTIL * most)
    return group


def _price_of_width(residuals: np.ndarray, odds: np.ndarray, pilot: Pilot) -> np.ndarray:
    """Return what a doubted row pays for the room that it would give the coefficients.

    A kept row that outweighs all others widens the posterior, and gains mass by that volume. A
    long-tailed bulk gives it odds that are too mild to stand against this.
    """
    kept = pilot.informative & (odds >= min(0, np.median(odds[pilot.informative])))
    others = residuals[kept] @ residuals[kept] + 1e-300
    share = max(pilot.columns, _LEAST_COLUMNS) * residuals**2 / others
    return 2 * special.expit(_DOUBTED - odds) * np.log1p(share)


def judge(y: np.ndarray, untied: np.ndarray, pilot: Pilot, lumpy: bool) -> Verdict:
    """Learn the residuals' shape from the informative rows, then score every row."""
    r, shape = ((values - pilot.fitted) / pilot.stretch for values in (y, untied))
    middle = np.median(shape[pilot.informative])
    scale = MAD_TO_SD * spread(shape[pilot.informative])
    r, shape = (np.clip((x - middle) / scale, -_FURTHEST, _FURTHEST) for x in (r, shape))
    u, core = _scores(pilot.fitted, pilot.informative)
    choices = forms.choose(shape[core], u[core], lumpy)

    # The scale goes on past the core, but is never below a typical row's.
    options = [u, np.zeros(1)]
    spare = max(int(core.sum()) - pilot.columns, _LEAST_FREEDOM)
    good, bad = np.full((2, len(y)), -np.inf)
    outer = pilot.informative & ~core
    for choice in choices:
        probability, fit = choice.probability, choice.mixture
        odds = _odds(fit, r, options, spare)
        if not fit.form.degree:
            odds[outer] = _with_own_share(odds[outer], 1 - fit.shares()[0] + STRAY_ROWS / fit.rows)
        elif outer.any() and probability > _WORTH_REFITTING:
            # The outer rows that fit the scale so far show how it goes on.
            rows = core | (outer & (odds > 0))
            wider = fitting.fit(fit.form, fit.theta, fitting.thinned(shape[rows], u[rows]))
            if wider.converged:
                odds[outer] = np.maximum(odds[outer], _odds(wider, r[outer], [u[outer]], spare))
        good = np.logaddexp(good, np.log(probability) + special.log_expit(odds))
        bad = np.logaddexp(bad, np.log(probability) + special.log_expit(-odds))
    group = _second_group(r, good < bad, pilot.informative)
    odds = np.where(group, np.maximum(good - bad, _KEPT), good - bad)
    odds -= _price_of_width(r * pilot.stretch, odds, pilot)
    return Verdict(choices[0].mixture, r, shape, u, odds, group)
