import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg, special

from pymc_rbetel.estimation.levels.arrow import Arrow
from pymc_rbetel.estimation.levels.fit import fit_levels
from pymc_rbetel.estimation.levels.layout import Factor, Layout
from pymc_rbetel.estimation.levels.pooling import pool
from pymc_rbetel.estimation.levels.problem import Problem
from pymc_rbetel.estimation.levels.scores import NoScores


def problem_of(y, X, codes, Z, mean=lambda eta: eta, columns=None):
    both, ones = np.hstack([X, Z if columns is None else columns]), np.ones(len(y))

    def g(x, U):
        return (y - mean(X @ x + (Z * U).sum(axis=1)))[:, None] * both

    return Problem(g, Layout([Factor(codes, Z.shape[1])]), ones, ones)


def slopes_data(levels=150, seed=0):
    rng = np.random.default_rng(seed)
    codes = np.repeat(np.arange(levels), rng.integers(1, 12, levels))
    X = np.c_[np.ones(len(codes)), rng.normal(size=len(codes))]
    effects = rng.multivariate_normal([1, 2], [[1, 0.2], [0.2, 0.25]], levels)
    return (X * effects[codes]).sum(axis=1) + rng.normal(size=len(codes)), X, codes


def test_the_arrow_inverts_the_dense_precision_of_crossed_factors():
    rng = np.random.default_rng(0)
    factors = [
        Factor(np.arange(60) % 7, 2),
        Factor(np.arange(60) % 4, 1),
        Factor(np.arange(60) // 20, 2),
    ]
    layout, z = Layout(factors), rng.normal(size=(60, 5))
    priors = [np.eye(f.width) + 0.3 for f in factors]
    Z = np.zeros((60, layout.size))
    np.put_along_axis(Z, layout.places, z, axis=1)
    prior = linalg.block_diag(
        *(p for p, f in zip(priors, factors, strict=True) for _ in range(f.levels))
    )
    inverse, arrow = (
        np.linalg.inv(Z.T @ Z + prior),
        Arrow(layout, z[:, :, None] * z[:, None], priors),
    )
    np.testing.assert_allclose(arrow.solve(np.eye(layout.size)), inverse, atol=1e-12)
    expected = inverse[layout.places[:, :, None], layout.places[:, None]]
    np.testing.assert_allclose(arrow.covariances(), expected, atol=1e-12)


def test_random_slopes_agree_with_statsmodels():
    y, X, codes = slopes_data()
    data = pd.DataFrame({"y": y, "x": X[:, 1]})
    peer = smf.mixedlm("y ~ x", data, groups=codes, re_formula="~x").fit()
    fit = fit_levels(problem_of(y, X, codes, X), np.zeros(2))
    assert fit.settled and fit.affine
    # Both estimate the same things from the same rows, so they differ by far less than an error.
    assert np.all(np.abs(fit.x - peer.fe_params) < 0.25 * peer.bse_fe)
    errors = peer.bse_re.to_numpy()
    assert np.all(
        np.abs(fit.spreads[0] - peer.cov_re.to_numpy())[np.triu_indices(2)] < 0.5 * errors
    )


def test_units_and_the_order_of_the_conditions_change_nothing():
    y, X, codes = slopes_data(40)
    plain = fit_levels(problem_of(y, X, codes, X), np.zeros(2))
    units = np.array([1, 1e-5])
    mixed = problem_of(1e7 * y, X * units, codes, X * units, columns=X @ [[3, 1], [2e4, 0]])
    found = fit_levels(mixed, np.zeros(2))
    np.testing.assert_allclose(found.x * units / 1e7, plain.x, rtol=2e-3)
    spread = found.spreads[0] * np.outer(units, units) / 1e14
    np.testing.assert_allclose(spread, plain.spreads[0], atol=0.03)  # both stop within 1%


@pytest.mark.parametrize("dispersion", [1, 3])
def test_four_counts_in_a_level_show_their_dispersion(dispersion):
    rng, codes, ones = np.random.default_rng(0), np.arange(8000) // 4, np.ones((8000, 1))
    mean = np.exp(0.7 * rng.normal(size=2000)[codes])
    y = dispersion * rng.poisson(mean / dispersion)
    fit = fit_levels(problem_of(y, ones, codes, ones, np.exp), np.zeros(1))
    squares = (y - mean) ** 2  # of which the levels leave three in four
    assert abs(fit.mix.item() * dispersion - 1) < 3 * squares.std() / squares.mean() / np.sqrt(6000)


def test_binary_rows_have_a_dispersion_of_one_from_a_start_where_the_logit_is_straight():
    rng, codes, ones = np.random.default_rng(0), np.arange(6000) // 4, np.ones((6000, 1))
    chance = special.expit(-2 + 1.5 * rng.normal(size=1500)[codes])
    y = 1.0 * (rng.random(6000) < chance)
    fit = fit_levels(problem_of(y, ones, codes, ones, special.expit), np.zeros(1))
    squares = (y - chance) ** 2
    assert fit.settled and not fit.affine
    assert abs(fit.mix.item() - 1) < 3 * squares.std() / squares.mean() / np.sqrt(4500)


def test_conditions_that_are_no_gradient_are_told():
    y, X, codes = slopes_data(20)
    with pytest.raises(NoScores):
        fit_levels(problem_of(y, X, codes, X, columns=X**3), np.zeros(2))


@pytest.mark.parametrize("unequal", [False, True])
def test_a_level_gets_its_own_variance_only_if_the_variances_differ(unequal):
    rng, codes = np.random.default_rng(0), np.arange(8000) // 40
    sd, ones = np.exp(0.5 * unequal * rng.normal(size=200)), np.ones((8000, 1))
    y = rng.normal(size=200)[codes] + sd[codes] * (rng.exponential(size=8000) - 1)
    problem = problem_of(y, ones, codes, ones)
    log_weights = np.log(pool(problem, fit_levels(problem, np.zeros(1))).weights[::40])
    own = np.log(y.reshape(200, 40).var(axis=1))
    if unequal:
        assert np.corrcoef(log_weights, -np.log(sd))[0, 1] > 0.8
    else:
        assert log_weights.std() < own.std() / 4


@pytest.mark.parametrize(("a", "b"), [(1, 0.5), (3, 0)])
def test_the_variance_of_counts_may_outgrow_their_mean(a, b):
    rng, codes, ones = np.random.default_rng(0), np.arange(3000) // 6, np.ones((3000, 1))
    mean = np.exp(2 + 1.2 * rng.normal(size=500)[codes])
    y = a * rng.poisson(mean / a * (rng.gamma(1 / b, b, 3000) if b else 1))
    problem = problem_of(y, ones, codes, ones, np.exp)
    fit = fit_levels(problem, np.log([y.mean()]))
    found = pool(problem, fit).counts
    np.testing.assert_allclose(found.y / fit.mix.item(), y, rtol=1e-3, atol=1e-2)
    for rows in (mean < 5, mean > 15):
        ratios = ((y - mean) ** 2 / mean / (a + b * mean))[rows]
        fitted = (found.a / fit.mix.item() + found.b * mean) / (a + b * mean)
        assert abs(fitted[rows].mean() - 1) < 3 * ratios.std() / np.sqrt(rows.sum() * 5 / 6)


@pytest.mark.parametrize("kind", ["gamma", "shares"])
def test_other_curves_are_not_taken_for_counts(kind):
    rng, codes, ones = np.random.default_rng(0), np.arange(300) // 6, np.ones((300, 1))
    eta = rng.normal(size=50)[codes]
    problem = problem_of(
        special.expit(eta) + 1e-3 * rng.normal(size=300), ones, codes, ones, special.expit
    )
    if kind == "gamma":
        y = rng.gamma(3, np.exp(eta) / 3)[:, None]
        problem = problem._replace(g=lambda x, U: y * np.exp(-x - U) - 1)
    assert pool(problem, fit_levels(problem, np.zeros(1))).counts is None
