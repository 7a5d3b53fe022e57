"""The screen for the regressors of a logit or a quantile."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import special

import pymc_rbetel as rb
from pymc_rbetel.families import MEANS, Quantile
from pymc_rbetel.screening.models import screen_regressors
from tests.helpers import with_intercept
from tests.screening.cases import problem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
N, BAD = 400, 12
FAMILIES = {**MEANS, "quantile": Quantile(0.8)}


def outcome(kind, eta, rng):
    if kind == "quantile":
        return eta + rng.standard_t(3, len(eta))
    return 1.0 * (eta + rng.logistic(size=len(eta)) > 0)


def doubted(kind, y, *columns, **options):
    X = with_intercept(np.column_stack(columns))
    log_odds = screen_regressors(FAMILIES[kind], problem(y, X).rows, columns=X, **options)
    return np.flatnonzero(log_odds < 0)


@pytest.mark.parametrize("slope", [0, 0.2, 2])
@pytest.mark.parametrize("kind", FAMILIES)
def test_slips_go_whatever_the_slope_and_the_outcomes(kind, slope):
    rng = np.random.default_rng(0)
    x, z = rng.normal(5, 1, (2, N))
    y = outcome(kind, slope * (x - 5) + 2 * (z - 5), rng)
    y[-1] = 1e6 if kind == "quantile" else z[-1] < 5  # a surprise is no error
    assert not len(doubted(kind, y, x, z))
    x[:BAD] *= 100
    assert_array_equal(doubted(kind, y, x, z), np.arange(BAD))
    order = rng.permutation(N)
    assert set(order[doubted(kind, y[order], 3 - x[order] / 1e4, z[order])]) == set(range(BAD))


@pytest.mark.parametrize(
    ("draw", "code", "count"),
    [
        (lambda rng: rng.random(N) < 0.5, 9, 2),
        (lambda rng: np.arange(N) > N - 5, 999, 3),
        (lambda rng: rng.poisson(0.3, N), 99, 40),
        (lambda rng: rng.integers(20, 66, N), 99, BAD),
        (lambda rng: rng.uniform(0, 500, N), 999, 2),
        (lambda rng: rng.integers(0, 40, N), -9, 3),
        (lambda rng: rng.normal(size=N), -99, 100),
    ],
)
@pytest.mark.parametrize("kind", ["logit", "quantile"])
def test_codes_go(kind, draw, code, count):
    rng = np.random.default_rng(0)
    x = 1.0 * draw(rng)
    y = outcome(kind, (x - x.mean()) / x.std() / 4, rng)
    assert not len(doubted(kind, y, x))
    x[:count] = code
    assert_array_equal(doubted(kind, y, x), np.arange(count))
    assert not len(doubted(kind, y, x, x == code))  # they have a coefficient of their own


def test_a_code_goes_although_its_rows_differ_and_a_product_spreads_it():
    rng = np.random.default_rng(0)
    x, z = rng.uniform(0, 20, (2, 2000))
    y = outcome("logit", (x - 10) * (10 - z) / 50, rng)
    x[:60], y[:60] = 99, rng.random(60) < 0.8
    with warnings.catch_warnings(action="ignore"):  # of the product's long tail
        assert_array_equal(doubted("logit", y, x, z, x * z), np.arange(60))


def test_a_remote_row_that_agrees_with_a_weak_slope_goes():
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    y = outcome("logit", x / 5, rng)
    x[:2], y[:2] = [300, -500], [1, 0]
    assert_array_equal(doubted("logit", y, x), [0, 1])


@pytest.mark.parametrize("kind", ["logit", "probit"])
def test_perfect_separation_does_not_stop_the_screen(kind):
    x = np.random.default_rng(0).lognormal(size=100)
    y, x[0] = 1.0 * (x > 1), -999
    assert_array_equal(doubted(kind, y, x, np.arange(100) > 95), [0])


def test_slips_in_a_long_tail_go_without_a_gap():
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=5000)
    y = outcome("logit", x / 4 - 1, rng)
    x[:150] *= 100
    assert set(np.flatnonzero(x[:150] > 25)) <= set(doubted("logit", y, x))


def test_a_quantiles_remote_rows_stay_if_y_follows_them():
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(100, 300, 10), rng.normal(size=N)]
    y = outcome("quantile", x, rng)
    assert not len(doubted("quantile", y, x))
    for count in (1, 9):
        y[:count] = rng.normal(size=count)
        assert_array_equal(doubted("quantile", y, x), np.arange(count))


def test_many_trials_vouch_for_one_remote_row_or_condemn_it():
    rng = np.random.default_rng(0)
    x, trials = np.r_[60, rng.normal(size=30)], np.full(31, 200)
    y = rng.binomial(trials, special.expit(x / 2 - 2)) / trials
    assert not len(doubted("logit", y, x, trials=trials))
    y[0] = 0.1
    assert_array_equal(doubted("logit", y, x, trials=trials), [0])


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.lognormal(0, 1.2, 2000),
        lambda rng: rng.negative_binomial(0.3, 0.1, 2000),
        lambda rng: np.minimum(rng.lognormal(3, 0.8, 2000).round(), 99),
        lambda rng: rng.choice([0, 1, 10, 100, 1000], 2000, p=[0.3, 0.2, 0.2, 0.2, 0.1]),
        lambda rng: rng.choice([0, 0.03, 1], 2000, p=[0.8, 0.17, 0.03]),
    ],
    ids=["incomes", "counts", "top-coded", "doses", "filled dummy"],
)
@pytest.mark.parametrize("kind", ["logit", "quantile"])
def test_sound_regressors_stay_although_the_line_bends(kind, draw):
    rng = np.random.default_rng(0)
    x = 1.0 * draw(rng)
    assert not len(doubted(kind, outcome(kind, np.log1p(x) / 4 - 1, rng), x))


def test_a_long_tail_that_goes_brings_a_warning():
    rng = np.random.default_rng(0)
    x = np.r_[np.linspace(30, 34, 8), np.exp(special.ndtri(np.linspace(0.01, 0.99, N)))]
    y = outcome("quantile", 3 * x * (x < 30), rng)
    with pytest.warns(rb.ScreenWarning, match="long tail"):
        assert_array_equal(doubted("quantile", y, x), np.arange(8))


def test_an_absorbed_level_may_be_remote_as_a_whole():
    rng = np.random.default_rng(0)
    firm, x = np.arange(N) // 10, rng.normal(size=N)
    y = outcome("logit", x, rng)
    x[firm == 5] += 500
    x[0] = 999
    assert_array_equal(doubted("identity", y, x, factors=[firm]), [0])
