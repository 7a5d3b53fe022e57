import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_rbetel as rb
from tests import oracle
from tests.helpers import with_intercept

RNG = np.random.default_rng(0)
X = with_intercept(RNG.lognormal(size=(30, 2)))
Y, GROUPS = X.sum(axis=1) + RNG.normal(size=30), RNG.integers(0, 8, 30)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 0.5], [0.2, 1]],), "not symmetric"),
        (([[1e-16, 2], [2, 1e16]],), "not positive semi-definite"),
        (([[0, 1], [1, 1]],), "not positive semi-definite"),
        ((-1.0,), "not positive semi-definite"),
        (([1.0, 2],), "square matrix"),
        (([[1, np.nan], [np.nan, 1]],), "not finite"),
        ((np.eye(2), 0), "tau must be one positive"),
        ((np.eye(2), np.inf), "tau must be one positive"),
        ((np.eye(2), 1, [0, 0, 0]), "mean has shape"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        rb.Regularizer(*arguments)


@pytest.mark.parametrize("name", ["cov", "tau", "mean"])
def test_a_free_parameter(name):
    with pm.Model(), pytest.raises(ValueError, match=f"{name} depends on a free parameter.*pilot"):
        rb.Regularizer(**{"cov": 1.0, name: pm.HalfNormal("a")})


def jackknife(groups):
    """Return the variance of the coefficients, by refitting without each group."""
    whole = np.linalg.lstsq(X, Y)[0]
    steps = [np.linalg.lstsq(X[groups != k], Y[groups != k])[0] - whole for k in np.unique(groups)]
    return np.transpose(steps) @ steps


def sandwich(groups, pseudo):
    sums = oracle.membership(30, groups) @ (X * (Y - X @ np.linalg.lstsq(X, Y)[0])[:, None])
    bread = np.linalg.inv(X.T @ X)
    return bread @ (sums.T @ sums + pseudo.tau * pseudo.cov) @ bread


def test_the_small_sample_choice_has_the_jackknifes_variance():
    rows, pseudo = np.arange(30), rb.Regularizer.small_sample(Y, X)
    one_row = np.linalg.lstsq(X, Y)[1] / 30**2 * np.linalg.inv(X.T @ X)
    assert pseudo.tau == 6
    assert_allclose(sandwich(rows, pseudo), jackknife(rows) + one_row)


def test_with_groups_it_has_at_least_that_variance_and_little_more():
    ours = sandwich(GROUPS, rb.Regularizer.small_sample(Y, X, groups=GROUPS))
    assert np.linalg.eigvalsh(ours - jackknife(GROUPS))[0] > 0
    assert np.all(np.diag(ours) < 1.2 * np.diag(jackknife(GROUPS)))


def test_rows_that_the_screen_rejects_have_no_say():
    spoiled, log_odds = np.r_[1e9, Y[1:]], np.r_[-50, np.ones(29)]
    ours = rb.Regularizer.small_sample(spoiled, X, log_odds=log_odds)
    assert_allclose(ours.cov, rb.Regularizer.small_sample(Y[1:], X[1:]).cov)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning", "error:.*hull")
def test_find_map_and_advi_from_far_outside_the_hull():
    y = 5 + np.random.default_rng(1).normal(size=40)
    pseudo, grid = rb.Regularizer.small_sample(y), np.linspace(4, 6, 2001)
    log_density = oracle.general_etel_1d(y - grid[:, None], np.ones(40), regularize=pseudo)
    p = oracle.normalise(log_density - grid**2 / 2e4)
    with pm.Model():
        rb.BETEL("etel", rb.moments.location(y, pm.Normal("mu", 0, 100)), regularize=pseudo)
        assert pm.find_MAP(progressbar=False)["mu"] == pytest.approx(grid[p.argmax()], abs=1e-3)
        fit = pm.fit(
            5000, obj_optimizer=pm.adagrad(learning_rate=1), random_seed=0, progressbar=False
        )
    sd = np.sqrt(p @ (grid - p @ grid) ** 2)
    assert np.isfinite(fit.hist).all()
    assert abs(fit.mean.eval() - p @ grid) < sd / 4
    assert fit.std.eval() == pytest.approx(sd, rel=0.25)
