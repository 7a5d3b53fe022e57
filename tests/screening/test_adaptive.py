"""On clean data the ordinary answer, and on spoiled data the same answer."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_rbetel as rb
from tests.helpers import classic, draws_of, linear_model, sample, with_intercept
from tests.screening.cases import BEYOND_PLAIN, ERRORS, assert_finds, kept, line, shift, two_stage

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning:pymc_rbetel")

# Rousseeuw and Leroy's outliers, Hawkins, Bradu and Kass's, the dinosaurs, and Newcomb's two.
KNOWN = {
    "animals2": lambda y: (
        rb.datasets.animals()
        .species.isin(["Dipliodocus", "Triceratops", "Brachiosaurus"])
        .to_numpy()
    ),
    "stars_cyg": lambda y: np.isin(np.arange(47), [10, 19, 29, 33]),
    "phones": lambda y: np.isin(np.arange(24), range(14, 20)),
    "hbk": lambda y: np.arange(75) < 10,
    "newcomb": lambda y: y < 0,
}


@pytest.mark.parametrize("errors", ERRORS)
def test_any_bulk_gives_least_squares_with_or_without_gross_errors(errors):
    rng, y, X = line(errors)
    assert shift(y, X, rb.adaptive_screen(y, X)) < 0.5
    y[:12] += rng.choice([-1, 1], 12) * np.geomspace(200, 1e6, 12)
    assert_finds(log_odds := rb.adaptive_screen(y, X), 12)
    assert shift(y, X, log_odds, 12) < 0.5


@pytest.mark.parametrize(
    ("errors", "offsets"),
    [
        ("normal", [7] * 80),
        ("normal", [-7] * 40 + [7] * 40),
        ("exponential", [15] * 20),
        ("left skew", [8] * 20),
    ],
)
def test_clusters(errors, offsets):
    _, y, X = line(errors)
    y[: len(offsets)] += offsets
    assert shift(y, X, rb.adaptive_screen(y, X), len(offsets)) < 1


def test_forty_percent_are_found_and_the_user_is_told():
    _, y, X = line("normal")
    y[:160] += 6
    with pytest.warns(UserWarning, match=r"doubts 40% of the rows.*add the regressor"):
        assert shift(y, X, rb.adaptive_screen(y, X), 160) < 1


def test_a_broad_group_beside_the_bulk_is_kept_and_the_user_is_told():
    rng = np.random.default_rng(0)
    follow_up, failure = rng.uniform(100, 112, 800), rng.exponential(35, 800)
    y = np.where(rng.random(800) < 0.4, np.minimum(failure, follow_up), follow_up)
    y[:20] += 5000
    with pytest.warns(UserWarning, match="broad second group.*keeps them"):
        assert_finds(rb.adaptive_screen(y), 20)


@pytest.mark.parametrize("name", KNOWN)
def test_the_classic_outliers(name):
    y, X = classic(name)
    order = np.argsort(~(bad := KNOWN[name](y)), kind="stable")
    assert_finds(rb.adaptive_screen(y, X)[order], bad.sum())


@pytest.mark.parametrize("n", [15, 20, 30])
def test_small_samples(n):
    found = wrongly = 0
    for seed in range(10):
        _, y, X = line("normal", n, seed)
        y[:2] += 12
        probability = kept(rb.adaptive_screen(y, X))
        found, wrongly = found + sum(probability[:2] < 0.1), wrongly + sum(probability[2:] < 0.5)
    assert found >= 19
    assert wrongly <= 0.02 * 10 * n


@pytest.mark.parametrize("make", BEYOND_PLAIN)
def test_what_the_plain_screen_gets_wrong(make):
    y, X, Z, bad = make()
    assert_finds(log_odds := rb.adaptive_screen(y, X, Z=Z), bad, others=0)
    assert shift(y, X, log_odds, bad, Z) < 0.2


@pytest.mark.parametrize("zeros", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("side", [1, -1])
def test_a_pile_stays_and_a_code_goes(zeros, side):
    _, y, X = line("lognormal", 600)
    y = side * np.maximum(y, np.quantile(y, zeros))
    y[:10], y[10:20] = -9999, 9999
    assert_finds(log_odds := rb.adaptive_screen(y, X), 20)
    assert shift(y, X, log_odds, 20) < 1


def test_hours_with_zeros_and_a_standard_week():
    rng, y, X = line("normal", 800)
    hours = np.where(rng.random(800) < 0.6, 40, np.round(25 + 6 * y).clip(1))
    hours[rng.random(800) < 0.3], hours[:15] = 0, -99
    assert_finds(rb.adaptive_screen(hours, X), 15, others=0)


def test_a_common_code_is_doubted_and_the_user_is_told():
    _, y, X = line("normal")
    y[:80] = -9999
    with pytest.warns(UserWarning, match="20% of the rows repeat a value.*remove these rows"):
        assert_finds(rb.adaptive_screen(y, X), 80)


def test_a_far_pile_that_a_regressor_explains_is_no_code():
    rng, y, X = line("normal")
    enrolled = rng.random(400) < 0.7
    assert_finds(rb.adaptive_screen(enrolled * (100 + y), np.c_[X, enrolled]), 0)


def test_tied_leverage_points_are_no_floor():
    _, y, X = line("normal")
    y[:40], X[:40, 1] = y.min() - 0.1, 4
    assert_finds(rb.adaptive_screen(y, X), 40)


@pytest.mark.parametrize("level", [-1, 0, 2])
def test_counts_through_fitted(level):
    rng = np.random.default_rng(0)
    mean = np.exp(level + 0.6 * rng.normal(size=800))
    y = rng.poisson(mean * rng.exponential(size=800)).astype(float)
    X = with_intercept(np.log(mean))
    assert shift(y, X, rb.adaptive_screen(y, fitted=0.9 * mean)) < 1
    y[:24] = 100 * np.maximum(y[:24], np.round(mean[:24]) + 1)
    assert_finds(rb.adaptive_screen(y, fitted=0.9 * mean), 24)


def test_a_wild_prediction_is_doubted_even_at_the_floor():
    rng = np.random.default_rng(0)
    y = rng.poisson(mean := np.exp(rng.normal(size=300) / 2))
    y[:3], mean[:3] = 0, 1e6
    assert_finds(rb.adaptive_screen(y, fitted=mean), 3)


@pytest.mark.parametrize(("slope", "factor"), [(1, 30), (0.2, 30), (0.02, 1000)])
def test_a_wrong_regressor_goes_however_small_its_slope(slope, factor):
    _, y, X = line("exponential")
    y -= (1 - slope) * X[:, 1]
    X[:12, 1] += factor
    assert_finds(rb.adaptive_screen(y, X), 12)


@pytest.mark.parametrize("count", [1, 12])
def test_good_leverage_points_stay(count):
    _, y, X = line("exponential")
    y[:count], X[:count, 1] = y[:count] + 40, X[:count, 1] + 40
    assert kept(rb.adaptive_screen(y, X))[:count].min() > 0.9


def test_a_wrong_instrument_goes():
    y, X, Z, _ = BEYOND_PLAIN[2]()
    X[:20, 1] -= 40
    Z[:20, 1] += 400
    assert_finds(rb.adaptive_screen(y, X, Z=Z), 20)


@pytest.mark.parametrize("error", [-9999, 9999])
def test_a_category_of_two_loses_the_right_row(error):
    _, y, X = line("normal", 100)
    y[0] = error
    assert_finds(rb.adaptive_screen(y, np.c_[X, np.arange(100) < 2]), 1, others=0)


def test_an_applied_design():
    rng, n = np.random.default_rng(0), 700
    category = rng.choice(24, n, p=(odds := 0.82 ** np.arange(24)) / odds.sum())
    category[:10], category[-24:] = 0, np.arange(24)
    x, year, treated = rng.lognormal(size=n), rng.integers(2015, 2023, n), rng.random(n) < 0.1
    y = x + 3 * np.sin(category) + 20 * treated + rng.normal(size=n) * (1 + 4 * treated)
    y[:10] += 300
    dummies = category[:, None] == np.arange(1, 24)
    X = with_intercept(1e-8 * x, year, year**2, treated, 1e8 * treated * x, dummies)
    assert_finds(rb.adaptive_screen(1e8 * y, X), 10)


@pytest.mark.parametrize("periods", [3, 7])
def test_a_panel_swept_by_medians(periods):
    rng = np.random.default_rng(0)
    effects, (x, e) = rng.normal(size=150), rng.normal(size=(2, periods, 150))
    x, y = x + effects, x + 4 * effects + e
    x[0, :8], y[0, 8:16] = x[0, :8] + 40, y[0, 8:16] - 40
    assert_finds(rb.adaptive_screen(*((a - np.median(a, axis=0)).ravel() for a in (y, x))), 16)


def test_many_heavy_tailed_returns_with_bad_ticks():
    rng = np.random.default_rng(0)
    returns = 0.01 * rng.standard_t(5, 20_000) * rng.lognormal(0, 0.4, 20_000)
    returns[rng.random(20_000) < 0.05], returns[:4] = 0, [2.3, -2.3, 4.6, -4.6]
    assert_finds(rb.adaptive_screen(returns), 4)


@pytest.mark.parametrize("seed", range(8))
def test_it_follows_the_rows_and_ignores_the_units(seed):
    rng, y, X = line(list(ERRORS)[seed % 7], [25, 120, 300][seed % 3], seed)
    if seed % 2:
        y, X = np.round(np.maximum(y, 1)), np.round(X)
    y[:3] *= 100
    Z, order = with_intercept(X[:, 1] + rng.normal(size=len(y))), rng.permutation(len(y))
    data = [{}, {"X": X}, {"X": X, "Z": Z}, {"fitted": 2 + X[:, 1]}][seed // 2]
    log_odds = rb.adaptive_screen(y, **data)
    assert type(log_odds) is np.ndarray
    permuted = rb.adaptive_screen(y[order], **{name: a[order] for name, a in data.items()})
    assert_array_equal(permuted, log_odds[order])
    for offset, factor in [(5000.1, 1), (0, 1e-8), (3e8, -7e8)]:
        moved = {name: offset + factor * a if name == "fitted" else a for name, a in data.items()}
        changed = rb.adaptive_screen(offset + factor * y, **moved)
        assert_allclose(changed, log_odds, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("make", BEYOND_PLAIN)
def test_full_fits_of_what_the_plain_screen_gets_wrong(make):
    y, X, Z, bad = make()
    log_odds, Z = rb.adaptive_screen(y, X, Z=Z), X if Z is None else Z
    with pm.Model() as model:
        g = rb.moments.instrumental(y, X, Z, pm.Normal("theta", 0, 10, shape=2))
        rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), log_odds=log_odds)
    idata = sample(model)
    expected, errors = two_stage(y, X, Z, np.arange(len(y)) >= bad)
    draws = draws_of(idata, "theta").reshape(-1, 2)
    assert np.all(np.abs(draws.mean(axis=0) - expected) < 0.3 * errors)
    assert_allclose(draws.std(axis=0), errors, rtol=0.2)
    assert_array_equal(draws_of(idata, "s").mean(axis=(0, 1)) < 0.5, np.arange(len(y)) < bad)


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("name", KNOWN)
def test_full_fits_of_the_classics(name):
    y, X = classic(name)
    model = linear_model(y, X, log_odds=rb.adaptive_screen(y, X), prior_sd=100)
    probability, bad = draws_of(sample(model), "s").mean(axis=(0, 1)), KNOWN[name](y)
    assert probability[bad].max() < 0.1
    assert np.count_nonzero(probability[~bad] < 0.5) <= 2


def test_gross_errors_on_the_way_are_no_bridge_to_a_far_pile():
    rng = np.random.default_rng(0)
    y = rng.poisson(rng.gamma(2, 0.6, 300)).astype(float)
    y[:12] = [100, 100, 200, 200, *[300] * 6, 400, 700]
    assert np.all(rb.adaptive_screen(y)[:12] < -5)


def test_a_long_tailed_bulk_gives_no_shelter_to_a_row_that_outweighs_all_others():
    y = np.random.default_rng(0).lognormal(0, 1.5, 3000)
    y[:60] *= 100
    y[0] = 3e4
    # Keeping it would widen the posterior 50 times, and gain that much mass.
    assert rb.adaptive_screen(y)[0] < -np.log(3000) - 2 * np.log(50)
