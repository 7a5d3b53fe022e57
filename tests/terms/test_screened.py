"""`screen_conditions` and ``log_odds="auto"``, on data whose errors are known."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pymc.model.fgraph import clone_model
from scipy import optimize, signal, special, stats

import pymc_rbetel as rb
from pymc_rbetel.start.space import Space
from pymc_rbetel.terms.automatic import refresh
from pymc_rbetel.terms.structure import structure_of
from tests.helpers import QUIET, classic, draws_of, sample, with_intercept

pytestmark = pytest.mark.filterwarnings("error::pymc_rbetel.RBETELWarning")
N, BAD = 240, [3, 40, 77, 118, 150, 201, 233]


def vague(size):
    return pm.Normal("b", 0, 100, shape=size)


def simulate(seed=0):
    rng = np.random.default_rng(seed)
    x, z, u = rng.uniform(1, 9, N), rng.normal(5, 1, (N, 2)), rng.normal(size=N)
    return {
        "x": x,
        "z": z[:, 0],
        "w": z[:, 1],
        "y": 20 + 2 * x + rng.gamma(3, size=N),
        "curve": 3 + 30 / (1 + np.exp((5 - x) / 0.8)) + u,
        "event": 1.0 * (rng.random(N) < special.expit(0.6 * x - 3)),
        "endogenous": z.sum(axis=1) + u,
        "outcome": 10 + z.sum(axis=1) + 2 * u + rng.normal(size=N),
        "series": 500 + signal.lfilter([1], [1, -0.7], u),
        "level": np.arange(N) % 12,
    }


def line(d):
    X = with_intercept(d["x"])
    return X * (d["y"] - X @ vague(2))[:, None]


def correlation(d):
    b, sd = vague(2), pm.HalfNormal("sd", 100, shape=2)
    u, w = (d["x"] - b[0]) / sd[0], (d["y"] - b[1]) / sd[1]
    return pt.stack([u, w, u**2 - 1, w**2 - 1, u * w - pm.Uniform("rho", -1, 1)], axis=1)


def growth_scores(d):
    b, scale = vague(3), pm.HalfNormal("scale", 100)
    share = pt.sigmoid((d["x"] - b[2]) / scale)
    e, bend = d["curve"] - b[0] - b[1] * share, b[1] * share * (1 - share) / scale
    return pt.stack([e, e * share, e * bend, e * bend * (d["x"] - b[2]) / scale], axis=1)


def logit(d):
    X = with_intercept(d["x"])
    return X * (d["event"] - pt.sigmoid(X @ vague(2)))[:, None]


def spare_instrument(d):
    e = d["outcome"] - with_intercept(d["endogenous"]) @ vague(2)
    return with_intercept(d["z"], d["w"]) * e[:, None]


def autoregression(d):
    b = vague(2)
    x = np.r_[500, d["series"]] - b[0]
    e = x[1:] - b[1] * x[:-1]
    return pt.stack([e, e * x[:-1]], axis=1)


def quantile(d):
    return rb.moments.quantile(d["y"], with_intercept(d["x"]), vague(2), 0.9)


def sign(d):
    return pt.sign(d["y"] - vague(()))


def huber_key(d):
    return rb.moments.regression(d["y"], with_intercept(d["x"]), vague(2), keys=["huber"])


def shortfall(d):
    b = vague(2)
    return pt.stack([d["y"] - b[0], pt.maximum(b[0] - 6 - d["y"], 0) - b[1]], axis=1)


def hierarchical(d):
    effects = vague(()) + pm.HalfNormal("sd", 10) * pm.Normal("unit", shape=12)
    e = d["y"] - effects[d["level"]] - pm.Normal("slope", 0, 100) * d["x"]
    return np.c_[np.eye(12)[d["level"]], d["x"]] * e[:, None]


CASES = [
    (line, "y"),
    (line, "x"),
    (correlation, "y"),
    (growth_scores, "curve"),
    (logit, "x"),
    (spare_instrument, "z"),
    (autoregression, "series"),
    (quantile, "y"),
    (sign, "y"),
    (huber_key, "y"),
    (shortfall, "y"),
    (hierarchical, "y"),
]


def spoiled(column, code=None, seed=0):
    d = simulate(seed)
    d[column][BAD] = code or 100 * d[column][BAD]
    return d


def screen(conditions, d):
    with pm.Model():
        return rb.screen_conditions(conditions(d))


def doubted(log_odds):
    return np.flatnonzero(log_odds < -3).tolist()


@pytest.mark.parametrize(("conditions", "column"), CASES)
def test_it_finds_the_gross_errors_and_nothing_else(conditions, column):
    bad = sorted([*BAD, *np.add(BAD, 1)]) if conditions is autoregression else BAD
    assert doubted(screen(conditions, simulate()).log_odds) == []
    assert doubted(screen(conditions, spoiled(column)).log_odds) == bad
    assert doubted(screen(conditions, spoiled(column, code=-9999)).log_odds) == bad


@pytest.mark.parametrize(
    ("name", "rows"), [("animals2", [5, 15, 25]), ("stars_cyg", [10, 19, 29, 33])]
)
def test_it_finds_the_textbooks_outliers_among_ordinary_values(name, rows):
    y, X = classic(name)
    assert doubted(screen(lambda _: X * (y - X @ vague(2))[:, None], None).log_odds) == rows


def borderline(conditions, column):
    """Return data with gross errors, and with a row whose log odds are graded."""
    for size in np.geomspace(1.1, 6, 25):
        d = spoiled(column)
        d[column][0] *= size
        log_odds = screen(conditions, d).log_odds
        if -20 < log_odds[0] < log_odds.max() - 0.5:
            return d, log_odds
    pytest.fail("No size of error gave graded log odds.")


@pytest.mark.parametrize(
    ("conditions", "column"), [(line, "y"), (growth_scores, "curve"), (spare_instrument, "outcome")]
)
def test_mixed_columns_other_units_and_another_order_change_nothing(conditions, column):
    rng, (d, expected) = np.random.default_rng(0), borderline(conditions, column)

    def mixed(d):
        g = conditions(d)
        size = g.eval().shape[1]
        return g @ (rng.normal(size=(size, size)) * 10.0 ** rng.integers(-3, 4, size))

    order = rng.permutation(N)
    units = d | {column: d[column] * 1000, "x": d["x"] / 60, "z": d["z"] * 7}
    assert_allclose(screen(mixed, d).log_odds, expected, atol=1e-3)
    assert_allclose(screen(conditions, units).log_odds, expected, atol=1e-3)
    shuffled = screen(conditions, {name: x[order] for name, x in d.items()})
    assert_allclose(shuffled.log_odds, expected[order], atol=1e-3)


def test_rare_events_and_mostly_zero_amounts_are_kept():
    rng = np.random.default_rng(0)
    events = 1.0 * (np.arange(N) < 6)
    for y in (events, (np.arange(N) < 20) * rng.gamma(2, size=N)):
        report = screen(lambda y: pt.stack([y - vague(())], axis=1), y)
        assert report.share_doubted == 0


def test_a_remote_regressor_stays_if_the_response_follows_it():
    d = simulate()
    d["y"][0] += 2 * (300 - d["x"][0])
    d["x"][:2] = 300, 310
    assert doubted(screen(line, d).log_odds) == [1]


def test_a_mean_that_nearly_overflows_does_not_bear_its_regressor_out():
    d = simulate()
    counts = np.random.default_rng(0).poisson(np.exp(0.6 * d["x"]))
    d["x"][BAD] = np.linspace(700, 1100, len(BAD))
    X = with_intercept(d["x"])
    report = screen(lambda _: X * (counts - pt.exp(X @ vague(2)))[:, None], None)
    assert doubted(report.log_odds) == BAD


def test_a_column_whose_length_makes_an_index_is_still_data():
    with pm.Model():
        d = spoiled("x")
        x, b = pm.Data("x", d["x"]), vague(2)
        e = d["event"] - pt.sigmoid(b[0] + b[1] * x)
        g = pt.stack([e, e * x], axis=1)[pt.arange(x.shape[0])]
        assert doubted(rb.screen_conditions(g).log_odds) == BAD


def test_a_code_that_the_conditions_ignore_is_no_error():
    d = spoiled("y", code=-9999)
    seen = d["y"] > 0
    assert screen(lambda d: seen * (d["y"] - vague(())), d).share_doubted == 0


def test_a_lagged_series_counts_as_data():
    report = screen(autoregression, spoiled("series"))
    assert repr(report).endswith("14 for a gross error in the data")


def test_residuals_find_nearer_outliers():
    y = np.random.default_rng(0).normal(size=N)
    y[BAD] = np.linspace(5, 6, len(BAD))
    with pm.Model():
        e = y - vague(())
        g = pt.stack([e, e**2 - pm.HalfNormal("sd", 10) ** 2], axis=1)
        assert doubted(rb.screen_conditions(g).log_odds) == []
        assert set(doubted(rb.screen_conditions(g, residuals=e).log_odds)) == set(BAD)


def test_the_report_prints_and_plots_every_row():
    report = screen(line, spoiled("y"))
    assert "Doubted: 7 of 240 rows (2.9%)\n  7 for a gross error in the data" in repr(report)
    kept, apart = report.plot().containers
    assert (kept.datavalues.sum(), apart.datavalues.sum()) == (N - 7, 7)
    assert "only the data" in screen(logit, simulate()).form


def test_a_large_group_brings_a_warning():
    d = simulate()
    d["y"][:80] += 500
    with pytest.warns(rb.ScreenWarning, match="doubts 33% of the rows"):
        screen(line, d)


def test_conditions_that_cannot_hold_bring_a_warning():
    with pytest.warns(rb.ScreenWarning, match="found no parameters"):
        screen(lambda d: d["y"] + vague(()) ** 2, simulate())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: rb.screen_conditions(y), "continuous parameters"),
        (lambda y: rb.screen_conditions(y - pm.Poisson("k", 3)), "no discrete ones"),
        (lambda y: rb.screen_conditions(y[:6] - vague(())), "6 rows are too few"),
        (lambda y: rb.screen_conditions(y - vague(()), residuals=y[:9]), r"shape \(9,\)"),
        (lambda y: rb.screen_conditions(y - vague(()), residuals=y - pm.Normal("c")), "g does not"),
        (lambda y: rb.screen_conditions(np.r_[y, np.nan] - vague(())), "row 240"),
        (lambda y: rb.RBETEL("s", y - vague(()), 0.9, "screen"), "Unknown log_odds"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        call(simulate()["y"])


@pytest.mark.parametrize("options", [{}, {"log_odds": "auto"}, {"regularize": "auto"}])
def test_a_condition_without_data_names_its_remedy(options):
    with pm.Model(), pytest.raises(ValueError, match=r"column 1 of g.*pm\.Deterministic"):
        b = vague(2)
        g = pt.stack([simulate()["y"] - b[0], np.ones(N) * (2 * b[0] - b[1])], axis=1)
        rb.RBETEL("s", g, 0.9, **options)
        rb.find_start(random_seed=0)


def assert_near(idata, estimate, errors):
    """Hold a fit to the limits of the study, which are far beyond the Monte Carlo error."""
    draws = draws_of(idata, "b").reshape(-1, len(estimate))
    assert np.all(np.abs(np.median(draws, axis=0) - estimate) < 0.5 * errors)
    assert np.all((draws.std(axis=0) > 0.8 * errors) & (draws.std(axis=0) < 1.4 * errors))


def flagged(idata):
    return sorted(rb.outlier_table(idata).query("outlier_probability > 0.5").index)


def on_data(d, **options):
    with pm.Model() as model:
        x, y, b = pm.Data("x", d["x"]), pm.Data("y", d["y"]), vague(2)
        e = pt.log(y) - b[0] - b[1] * x
        g, v = pt.stack([e, e * x], axis=1), rb.TruncatedBeta("v", 2, 1)
        rb.RBETEL("s", g, v, log_odds="auto", regularize="auto", **options)
    return model


def least_squares(d, bad, **options):
    y, x = np.delete(d["y"], bad), np.delete(d["x"], bad)
    fit = sm.OLS(np.log(y), with_intercept(x)).fit(**({"cov_type": "HC0"} | options))
    return fit.params, fit.bse


def test_auto_follows_new_data_of_another_length(cores):
    """The second data set has codes whose logarithm is NaN."""
    first = spoiled("y")
    second = {name: x[20:] for name, x in spoiled("y", code=-99, seed=1).items()}
    sampler = rb.Sampler(model := on_data(first), **QUIET, tune=200, random_seed=1)
    for d, bad in ((first, BAD), (second, [k - 20 for k in BAD[1:]])):
        pm.set_data({"x": d["x"], "y": d["y"]}, model=model)
        idata = sampler.sample(500)
        assert flagged(idata) == bad
        assert doubted(idata.constant_data["s_log_odds"].to_numpy()) == bad
        assert_near(idata, *least_squares(d, bad))


@pytest.mark.parametrize("copy", [clone_model, lambda x: pickle.loads(cloudpickle.dumps(x))])
def test_a_copy_screens_its_own_data(copy):
    other = copy(model := on_data(simulate()))
    pm.set_data({"y": spoiled("y")["y"]}, model=other)
    refresh(other)
    assert doubted(other["s_log_odds"].get_value()) == BAD
    assert other["y"].container is model["y"].container or not doubted(
        model["s_log_odds"].get_value()
    )


def test_a_fit_with_groups_has_the_clustered_errors():
    d, groups = spoiled("y"), np.arange(N) // 4
    idata = sample(on_data(d, groups=groups), 500, 200)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": np.delete(groups, BAD)}}
    assert_near(idata, *least_squares(d, BAD, **clustered))


@pytest.mark.parametrize("step", ["auto", pytest.param("nuts", marks=pytest.mark.slow)])
def test_a_row_that_overflows_does_not_spoil_the_gradient(step):
    d = spoiled("x", code=999_999)
    with pm.Model() as model:
        X = with_intercept(d["x"])
        g = X * (d["y"] - pt.exp(X @ vague(2)))[:, None]
        rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), "auto", regularize="auto")
    y, X = np.delete(d["y"], BAD), np.delete(X, BAD, axis=0)
    fit = sm.GLM(y, X, sm.families.Poisson()).fit(cov_type="HC0")
    assert_near(sample(model, 500, 300, theta_step=step), fit.params, fit.bse)


def test_a_curve_needs_no_start():
    d = spoiled("curve")
    with pm.Model() as model:
        rb.RBETEL("s", growth_scores(d), rb.TruncatedBeta("v", 2, 1), "auto", regularize="auto")
    x, y = np.delete(d["x"], BAD), np.delete(d["curve"], BAD)
    estimate, covariance = optimize.curve_fit(
        lambda x, a, b, c, scale: a + b * special.expit((x - c) / scale), x, y, [3, 30, 5, 0.8]
    )
    idata = sample(model, 500, 300)
    assert flagged(idata) == BAD
    assert_near(idata, estimate[:3], np.sqrt(np.diag(covariance))[:3])


def test_scores_on_many_rows_stay_off_their_plateau():
    """Jeffreys' factor is left out here, and the pseudo-rows swamp the scores of a vast scale."""
    y = np.random.default_rng(0).normal(size=5000)
    with pm.Model() as model:
        mean, sd = pm.Normal("mean", 0, 1e4), pm.HalfNormal("sd", 1e4)
        e = (y - mean) / sd
        rb.BETEL("e", pt.stack([e / sd, (e**2 - 1) / sd], axis=1), regularize="auto")
    assert "e_jeffreys" not in model.named_vars
    at = Space(structure_of(model)).log_density
    assert np.isfinite([at({"mean": 0.1 * k, "sd_log__": 0.07 * k}) for k in (-1, 0, 1)]).all()
    assert at({"mean": 5000.0, "sd_log__": np.log(5000)}) == -np.inf


@pytest.mark.parametrize("options", [{}, {"regularize": "auto"}])
def test_a_scales_score_is_solved_from_a_vague_prior(options):
    y = stats.gumbel_r.rvs(0.5, 0.02, size=100, random_state=0)
    with pm.Model():
        place, scale = pm.Normal("place", 0, 1e3), pm.HalfNormal("scale", 1e3)
        u = 1 - pt.exp(-(e := (y - place) / scale))
        rb.BETEL("e", pt.stack([u / scale, (u * e - 1) / scale], axis=1), **options)
        start = rb.find_start(chains=1, random_seed=0)[0]
    # Five standard errors of either estimate.
    assert_allclose([start["place"], start["scale"]], stats.gumbel_r.fit(y), atol=0.01)
