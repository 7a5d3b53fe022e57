"""Which forms of the mixture are found, allowed and preferred."""

import numpy as np
import pytest
from scipy import special

from pymc_rbetel.estimation.scales import MAD_TO_SD, spread
from pymc_rbetel.screening.mixture import densities as mx
from pymc_rbetel.screening.mixture import fitting, forms, starts
from pymc_rbetel.screening.mixture.densities import Form
from tests.screening.cases import mixture, normal_quantiles


def best_form(residuals, scores=None):
    r = (residuals - np.median(residuals)) / (MAD_TO_SD * spread(residuals))
    return forms.choose(r, 0 * r if scores is None else scores, False)[0].mixture.form


def merit(fit, residuals, lumpy=False):
    return forms._merit(fit, fitting.thinned(residuals, 0 * residuals), lumpy)


def with_cluster(rows, share, centre):
    """Return a mixture with one cluster, and residuals that follow it."""
    count = round(share * rows)
    residuals = np.r_[normal_quantiles(rows - count), centre + normal_quantiles(count) / 2]
    return mixture(rows, clusters=[(special.logit(share), centre, np.log(0.5))]), residuals


def test_a_cluster_on_each_side():
    r = np.r_[normal_quantiles(340), normal_quantiles(30) - 7, normal_quantiles(30) + 7]
    assert best_form(r) == Form(clusters=2)


def test_a_bulk_that_a_large_cluster_hid_may_still_be_skewed():
    bulk, cluster = (special.gammaincinv(4, (np.arange(n) + 0.5) / n) for n in (360, 240))
    form = best_form(np.r_[bulk, cluster - 10])
    assert form.skewed and form.clusters


def test_no_cluster_is_started_on_rows_that_the_wild_part_explains():
    r = np.r_[normal_quantiles(360), np.exp(special.logit((np.arange(40) + 0.5) / 40) / 4 + 3)]
    base = mixture(400, skewed=True, wild=special.logit(0.1))
    base.theta[[mx.TAIL, mx.RANGE, mx.SIDE]] = 0.1, 0.25, 6
    assert not starts.with_cluster(base, fitting.thinned(r, 0 * r))


def test_a_scale_that_grows_toward_both_ends():
    e, u = np.random.default_rng(0).normal(size=(2, 400))
    assert best_form(e * np.exp(u**2 / 3), u) == Form(degree=2)


def test_few_rows_have_one_scale():
    e, u = np.random.default_rng(0).normal(size=(2, 45))
    assert best_form(e * np.exp(u), u).degree == 0


def test_thinning_does_not_make_the_scale_vary():
    e, u = np.random.default_rng(0).normal(size=(2, 200_000))
    assert best_form(e, u) == Form()


def test_a_cluster_needs_a_valley_in_the_rows_themselves():
    fit, r = with_cluster(400, 0.1, 6)
    assert merit(fit, r) > -np.inf
    assert merit(fit, np.r_[r, np.linspace(2, 6, 120)]) == -np.inf


def test_among_few_rows_a_cluster_must_lie_further_off():
    assert merit(*with_cluster(400, 0.1, 4.8)) > -np.inf
    assert merit(*with_cluster(20, 0.1, 4.8)) == -np.inf


def test_the_bulk_holds_most_rows():
    r = np.r_[normal_quantiles(120), normal_quantiles(90) - 9, normal_quantiles(90) + 9]
    sides = [(np.log(90 / 120), centre, 0) for centre in (-9, 9)]
    assert merit(mixture(300, clusters=sides), r) == -np.inf


def test_skew_and_a_varying_scale_need_odds_of_twenty_to_one_beyond_bic():
    r, each = normal_quantiles(400), np.log(400) / 2
    assert merit(mixture(400, skewed=True), r) < -2 * each - np.log(20)
    assert merit(mixture(400, degree=1), r) < -each - np.log(20)


def test_skew_is_free_where_y_has_large_ties():
    assert merit(mixture(400, skewed=True), normal_quantiles(400), lumpy=True) == 0


def test_a_cluster_pays_for_itself_and_for_each_of_its_rows():
    bic = np.log(400) / 2 + np.log(41) / 2
    assert merit(*with_cluster(400, 0.1, 8)) == pytest.approx(-bic - 0.5 - 0.2 * 40)
