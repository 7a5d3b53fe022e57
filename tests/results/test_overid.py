import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_rbetel as rb
from tests import oracle
from tests.helpers import linear_model, sample, with_intercept

pytestmark = pytest.mark.filterwarnings("ignore:The overidentifying")


def data(n=3000, direct=0.0, seed=0):
    rng = np.random.default_rng(seed)
    Z, (u, e) = with_intercept(rng.normal(size=(n, 3))), rng.normal(size=(2, n))
    X = with_intercept(Z.sum(axis=1) + u)
    return X.sum(axis=1) + (u + e) * np.sqrt(1 + Z[:, 1] ** 2) + direct * Z[:, 3], X, Z


def hansen(y, X, Z, groups=None, lags=0):
    """Return the J of iterated GMM."""
    weight = np.linalg.inv(Z.T @ Z)
    members = None if groups is None and not lags else oracle.membership(len(y), groups, lags)
    for _ in range(10):
        g = (
            Z
            * (y - X @ np.linalg.solve(X.T @ Z @ weight @ Z.T @ X, X.T @ Z @ weight @ Z.T @ y))[
                :, None
            ]
        )
        sums = g if members is None else members @ g
        weight = np.linalg.inv(sums.T @ sums / (lags + 1))
    return g.sum(axis=0) @ weight @ g.sum(axis=0)


def model_of(y, X, Z, log_odds=None, **form):
    with pm.Model() as model:
        g = rb.moments.instrumental(y, X, Z, pm.Normal("beta", 0, 10, shape=2))
        if log_odds is None:
            rb.BETEL("etel", g, **form)
        else:
            rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), log_odds, **form)
    return model


def result_of(model, **options):
    return rb.overid_test(sample(model, 100, tune=50, **options), model)


@pytest.mark.parametrize("form", [{}, {"groups": np.arange(3000) % 500}, {"lags": 4}], ids=list)
def test_it_agrees_with_hansens_j(form):
    y, X, Z = data(direct=0.05)
    regularize = rb.Regularizer.small_sample(y, X, Z=Z, **form)
    result = result_of(model_of(y, X, Z, regularize=regularize, **form))
    assert result.statistic == pytest.approx(hansen(y, X, Z, **form), rel=0.05)
    assert result.df == 2 and result.p_value == pytest.approx(stats.chi2.sf(result.statistic, 2))


def test_it_uses_the_kept_rows_and_catches_a_false_instrument():
    y, X, Z = data(1000)
    bad = np.arange(1000) < 30
    model = model_of(y + 100 * bad * Z[:, 3], X, Z, np.where(bad, -30, 10))
    statistic = result_of(model, store_inclusion=False).statistic
    assert statistic == pytest.approx(hansen(y[30:], X[30:], Z[30:]), rel=0.05)
    assert result_of(model_of(*data(1000, direct=0.5))).p_value < 1e-4


def test_bad_input():
    y, X, Z = data(300)
    exact = model_of(y, X, Z[:, :2])
    idata = sample(exact, 20, tune=20)
    with pytest.raises(ValueError, match="exactly identified"):
        rb.overid_test(idata, exact)
    for other in (model_of(y, X, Z), model_of(y, X, Z, np.ones(300)), linear_model(y)):
        with pytest.raises(ValueError, match="from another model"):
            rb.overid_test(idata, other)
