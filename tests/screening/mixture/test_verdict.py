"""How the rows are weighed against a mixture."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_rbetel as rb
from pymc_rbetel.screening.mixture import densities as mx
from pymc_rbetel.screening.mixture import forms, verdict
from pymc_rbetel.screening.pilots import given
from tests.screening.cases import assert_finds, kept, line, mixture, normal_quantiles


def judge(residuals, fitted=0.0, unseen=0):
    """Judge the residuals, of which the first ``unseen`` do not shape the mixture."""
    fitted = fitted + np.zeros(len(residuals))
    pilot = given.wrap(fitted + residuals, fitted, np.arange(len(fitted)) >= unseen)
    return verdict.judge(fitted + residuals, fitted + residuals, pilot, lumpy=False)


@pytest.fixture
def fixed(monkeypatch):
    """Put equally likely mixtures in the place of the fitted ones."""

    def fix(*fits):
        choices = [forms.Choice(1 / len(fits), fit) for fit in fits]
        monkeypatch.setattr(forms, "choose", lambda *_: choices)

    return fix


def test_leverage_points_cannot_hide_in_a_varying_scale():
    rng, y, X = line("normal")
    X[:40, 1], y[:40] = rng.normal([[4], [-1]], 0.3, (2, 40))
    assert_finds(rb.adaptive_screen(y, X), 40)


def test_the_long_side_of_skewed_fitted_values_shapes_the_scale_too():
    fitted = np.exp(normal_quantiles(400))
    assert verdict._scores(fitted, np.ones(400, bool))[1].mean() > 0.9


def test_fitted_values_that_differ_by_rounding_have_one_score():
    fitted = np.repeat([0, 0.3, 0.1 + 0.2, 1], 10)
    assert np.ptp(verdict._scores(fitted, np.ones(40, bool))[0][10:30]) == 0


def test_few_rows_leave_more_doubt_about_the_scale():
    fit, r = mixture(100), np.array([4.5])
    assert verdict._odds(fit, r, [], spare=8) > 0 > verdict._odds(fit, r, [], spare=1000)


def test_beside_large_clusters_the_pilots_scale_excuses_no_row():
    fit = mixture(400, skewed=True, clusters=[(-1, -2, np.log(0.3))])
    fit.theta[[mx.SCALE, mx.TAIL]] = np.log(0.3), 0.1
    assert verdict._odds(fit, np.array([-2.0]), [], spare=400) < -5


def test_a_fan_goes_on_past_the_core_but_never_narrows_below_a_typical_row(fixed):
    fan = mixture(400, degree=1)
    fan.theta[mx.SLOPE] = 1
    fixed(fan)
    u = np.r_[-2, 4, normal_quantiles(398)]
    r = np.r_[1, 40, np.random.default_rng(0).normal(size=398) * np.exp(u[2:])]
    assert judge(r, u, unseen=2).odds[:2].min() > 0


def test_outer_rows_show_how_a_fan_goes_on(fixed):
    fan = mixture(400, degree=1)
    fan.theta[mx.SLOPE] = 0.2
    fixed(fan)
    u = normal_quantiles(400)
    r = np.random.default_rng(0).normal(size=400) * np.exp(u / 2)
    r[-1] = 2.5 * np.exp(u[-1] / 2)
    assert judge(r, u).odds[-1] > 0


def test_a_row_among_doubted_leverage_points_is_doubted_sooner(fixed):
    fixed(mixture(400))
    r = np.r_[3.5, 3.5, np.full(30, 8), normal_quantiles(368)]
    fitted = np.r_[0, np.full(31, 5), np.random.default_rng(0).normal(size=368)]
    odds = judge(r, fitted).odds
    assert odds[1] < odds[0] - 2


def test_the_mixtures_are_averaged(fixed):
    r, chances = np.r_[3.0, normal_quantiles(399)], []
    fits = mixture(400), mixture(400, clusters=[(-5, 3.5, 0)])
    for some in (fits[:1], fits[1:], fits):
        fixed(*some)
        chances.append(special.expit(judge(r).odds[0]))
    assert chances[0] > chances[1] + 0.1
    assert_allclose(chances[2], np.mean(chances[:2]), atol=0.01)


def test_a_row_that_outweighs_all_others_pays_for_the_width_that_it_would_add(fixed):
    fixed(fit := mixture(400, skewed=True))
    found = judge(np.r_[1000, normal_quantiles(399)])
    unpaid = verdict._odds(fit, found.residuals, [], spare=399)
    # Keeping it would widen the posterior 50 times.
    assert found.odds[0] < unpaid[0] - 2 * np.log(50)


@pytest.mark.parametrize("errors", [np.linspace(15, 35, 130), np.geomspace(6, 5000, 130)])
def test_a_broad_group_that_begins_or_is_centred_far_off_is_no_population(errors):
    with pytest.warns(UserWarning, match="doubts 3.% of the rows"):
        assert kept(rb.adaptive_screen(np.r_[errors, normal_quantiles(270)]))[:130].mean() < 0.1
