"""``regularize="auto"``, against refits, plain formulas, quadrature and enumeration."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pymc.model.fgraph import clone_model
from scipy import optimize, special

import pymc_rbetel as rb
from pymc_rbetel.start.space import Space
from pymc_rbetel.terms.structure import structure_of
from tests import oracle
from tests.helpers import assert_quantiles, draws_of, sample, with_intercept
from tests.steps import test_exactness as nine

pytestmark = pytest.mark.filterwarnings("error::pymc_rbetel.RBETELWarning")
RNG = np.random.default_rng(0)
X, Z = with_intercept(RNG.lognormal(0, 0.5, 30)), RNG.normal(size=30)
Y, COUNTS = X.sum(axis=1) + RNG.normal(size=30), RNG.poisson(np.exp(X @ [0.5, 0.5]))
GROUPS = RNG.permutation(30) % 8
FORMS = {"rows": {}, "groups": {"groups": GROUPS}, "lags": {"lags": 2}}
STEPS = ["independence", pytest.param("nuts", marks=pytest.mark.slow)]


def build(conditions, shape=2, **options):
    with pm.Model() as model:
        rb.BETEL("e", conditions(pm.Normal("b", 0, 30, shape=shape)), regularize="auto", **options)
    return model


def pseudo_variance(model):
    form = structure_of(model).terms[0].form()
    d = round(form.tau / 2)
    return form.tau * form.settings[3 + d :].reshape(d, d)


def log_factors(model, points):
    structure = structure_of(model)
    at = structure.compile([f for owner, f in structure.factors if owner.name == "e_jeffreys"])
    values = np.array([at({"b": point})[0] for point in points])
    return values - values[0]


@pytest.mark.parametrize("form", ["rows", "groups"])
def test_a_line_gets_at_least_the_variance_of_refits_and_little_more(form):
    sets = GROUPS if form == "groups" else np.arange(30)
    model = build(lambda b: (Y - X @ b)[:, None] * X, **FORMS[form])
    whole = np.linalg.lstsq(X, Y)[0]
    steps = np.array([np.linalg.lstsq(X[sets != k], Y[sets != k])[0] - whole for k in set(sets)])
    g, bread = X * (Y - X @ whole)[:, None], np.linalg.inv(X.T @ X)
    sums = oracle.membership(30, sets) @ g
    ours = bread @ (sums.T @ sums + pseudo_variance(model) - g.T @ g / 30) @ bread
    assert np.linalg.eigvalsh(ours - steps.T @ steps)[0] > -1e-9
    assert_allclose(ours, steps.T @ steps, rtol=1e-6 if form == "rows" else 0.1)


def test_counts_get_the_variance_of_the_hat_values_of_statsmodels():
    peer = sm.GLM(COUNTS, X, sm.families.Poisson()).fit()
    g, h = X * peer.resid_response[:, None], peer.get_hat_matrix_diag(observed=False)
    model = build(lambda b: rb.moments.glm(COUNTS, X, b, "log"))
    assert_allclose(pseudo_variance(model), (g.T * (1 / (1 - h) ** 2 - 1 + 1 / 30)) @ g, rtol=0.01)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("spare", [False, True])
def test_the_factor_is_its_formula(form, curved, spare):
    W = np.column_stack([X, Z]) if spare else X
    model = build(
        lambda b: (COUNTS - (pt.exp(X @ b) if curved else X @ b))[:, None] * W, **FORMS[form]
    )
    points, expected = np.array([[0.5, 0.5], [0, 1], [-4, 2], [3, -1.0]]), []
    for b in points:
        mean, slope = (np.exp(X @ b),) * 2 if curved else (X @ b, 1)
        sums = oracle.membership(30, **FORMS[form]) @ (W * (COUNTS - mean)[:, None])
        J, omega = (W.T * slope) @ X, sums.T @ sums + pseudo_variance(model)
        expected.append(np.linalg.slogdet(J.T @ np.linalg.solve(omega, J))[1] / 2)
    assert_allclose(log_factors(model, points), np.subtract(expected, expected[0]), atol=1e-8)


def test_more_parameters_than_conditions_keep_the_variance_alone():
    model = build(lambda b: (Y - X @ (b[:2] * pt.exp(b[2])))[:, None] * X, 3)
    points, expected = np.array([[1, 1, 0], [3, 0, 1], [-1, 2, 0.5]]), []
    for b in points:
        g = X * (Y - X @ b[:2] * np.exp(b[2]))[:, None]
        expected.append(-np.linalg.slogdet(g.T @ g + pseudo_variance(model))[1] / 2)
    assert_allclose(log_factors(model, points), np.subtract(expected, expected[0]), atol=1e-8)


@pytest.mark.parametrize("theta_step", STEPS)
def test_a_logit_stays_with_its_data_under_a_vague_prior(theta_step):
    x, y = Z[:20], (Z + Y - X.sum(axis=1) > 0)[:20] * 1.0
    peer = sm.GLM(y, x, sm.families.Binomial()).fit()
    g, h = x * peer.resid_response, peer.get_hat_matrix_diag(observed=False)
    missing, grid = g**2 @ (1 / (1 - h) ** 2 - 1 + 1 / 20), np.sinh(np.linspace(-5, 5, 4001))
    mean = special.expit(grid[:, None] * x)
    g, pseudo = x * (y - mean), rb.Regularizer(missing / 2, 2)
    log_density = oracle.general_etel_1d(g, np.ones(20), regularize=pseudo) - grid**2 / 1800
    log_density += np.log(mean * (1 - mean) @ x**2) - np.log((g**2).sum(axis=1) + missing) / 2
    model = build(lambda b: rb.moments.glm(y, x, b, "logit"), ())
    assert_quantiles(draws_of(sample(model, 3000, theta_step=theta_step), "b"), grid, log_density)


@pytest.mark.filterwarnings("ignore:The conditions force", "ignore:There are too few groups")
@pytest.mark.slow
@pytest.mark.parametrize(("form", "theta_step"), [({}, "nuts"), ({"lags": 2}, "independence")])
def test_every_subset_of_nine_rows(form, theta_step):
    kept = nine.Y[nine.LOG_ODDS >= 0]
    k, members = len(kept), oracle.membership(9, **form)
    missing = k * kept.var() * ((k / (k - 1)) ** 2 - 1 + 1 / k) * (1 + form.get("lags", 0))
    e, pseudo = nine.Y - nine.GRID, rb.Regularizer(missing / 2, 2)
    omega = (((e * special.expit(nine.LOG_ODDS)) @ members.T) ** 2).sum(axis=1) + missing
    log_density = oracle.general_etel_1d(e[:, None], nine.SUBSETS, regularize=pseudo, **form)
    log_density += nine.LOG_PRIOR - np.log(omega)[:, None] / 2
    with pm.Model() as model:
        v = rb.TruncatedBeta("v", *nine.SHARE)
        rb.RBETEL("s", nine.conditions()[1], v, nine.LOG_ODDS, regularize="auto", **form)
    idata = sample(model, 2000, theta_step=theta_step)
    nine.check(idata, log_density + nine.LOG_SHARE + nine.SUBSETS @ nine.LOG_ODDS, nine.MEAN_SHARE)


@pytest.mark.parametrize("copy", [lambda model: model, clone_model], ids=["itself", "a clone"])
def test_new_data_give_the_density_of_a_fresh_model(copy):
    def model_of(y, X, odds, groups):
        with pm.Model() as model:
            b = pm.Normal("b", 0, 30, shape=2)
            g = rb.moments.glm(pm.Data("y", y), pm.Data("X", X), b, "log")
            options = {"regularize": "auto", "groups": pm.Data("groups", groups)}
            rb.RBETEL("s", g, 0.9, pm.Data("odds", odds), **options)
        return model

    model = copy(model_of(1.0 * COUNTS, X, np.full(30, 5.0), GROUPS))
    new = {"y": np.r_[1e9, COUNTS[1:25] / 10], "X": X[:25], "odds": np.r_[-30, np.full(24, 5.0)]}
    pm.set_data(new := new | {"groups": np.arange(25) // 2}, model=model)
    sample(model, 5, tune=5, theta_step="independence")
    point = {"b": np.array([-2, 0.6]), "s": (new["odds"] > 0).astype("int8")}
    values = [Space(structure_of(x)).log_density(point) for x in (model, model_of(**new))]
    assert np.isfinite(values[0]) and values[0] == pytest.approx(values[1])


def test_mixing_the_conditions_and_their_units_changes_nothing():
    points = np.array([[0.5, 0.5], [0, 1], [1, -1.0]])
    values = []
    for W in (X, X @ [[1e6, 2], [0, 1e-2]]):
        space = Space(structure_of(build(lambda b, W=W: (COUNTS - pt.exp(X @ b))[:, None] * W)))
        values.append(np.diff([space.log_density({"b": b}) for b in points]))
    assert_allclose(*values, rtol=1e-2)


def test_a_curve_is_found_from_priors_that_centre_far_above_it():
    x, found = X[:, 1] / 10, []
    for sd in ([200, 0.1], [1000, 10]):
        with pm.Model() as model:
            b = pm.HalfNormal("b", sd)
            u = x / (b[1] + x)
            e = 200 * x / (0.06 + x) + 5 * Z - b[0] * u
            rb.BETEL("e", e[:, None] * pt.stack([u, u / (b[1] + x)], axis=1), regularize="auto")
        found.append(pseudo_variance(model))
    assert_allclose(*found, rtol=0.02)


@pytest.mark.slow
def test_scores_that_fade_warn_and_their_remedy_finds_least_squares():
    warnings.filterwarnings("ignore", category=rb.SamplingWarning)  # the wrong one mixes badly too
    x = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2)
    y = 200 * x / (0.06 + x) + 10 * Z[:12]

    def fit(scores):
        with pm.Model() as model:
            b = pm.HalfNormal("b", [1000, 10])
            u, half = x / (b[1] + x), b[1] if scores else 0.1
            factors = pt.stack([x / (half + x), x / (half + x) ** 2], axis=1)
            rb.BETEL("e", (y - b[0] * u)[:, None] * factors, regularize="auto")
        return draws_of(sample(model, 300, tune=300, theta_step="independence"), "b")

    with pytest.warns(rb.ModelWarning, match="fade toward 0.*functions of the data alone"):
        fit(scores=True)
    estimate, covariance = optimize.curve_fit(lambda x, a, k: a * x / (k + x), x, y, [200, 0.06])
    assert np.all(
        np.abs(np.median(fit(False), axis=(0, 1)) - estimate) < np.diag(covariance) ** 0.5
    )


def test_a_quantile_keeps_its_hull():
    model = build(lambda b: rb.moments.quantile(Y, X, b, 0.8))
    assert [x.name for x in model.potentials] == ["e"]
    assert Space(structure_of(model)).log_density({"b": np.array([50.0, 0])}) == -np.inf


def test_what_has_no_pilot_is_told_so():
    with pytest.warns(rb.ModelWarning, match="no parameters that meet the conditions of 'e'"):
        build(lambda b: Y + b**2, ())
    with pytest.raises(ValueError, match=r"found no estimate.*initval"):
        build(lambda b: Y - pt.log(b - 1e6), ())
    with pytest.raises(ValueError, match="no discrete ones"):
        build(lambda b: Y - b - pm.Bernoulli("k", 0.5), ())
    with (
        pm.Model(),
        pytest.raises(ValueError, match="log_odds to be data"),
        pytest.warns(rb.ModelWarning, match="log_odds depends on"),
    ):
        rb.RBETEL("s", Y - pm.Normal("b"), 0.9, pm.Normal("x", shape=30), regularize="auto")
    with pytest.raises(ValueError, match=r"BETEL and rb\.RBETEL also take 'auto'"):
        rb.log_etel(Y, regularize="auto")


def test_few_rows_are_pointed_to_it():
    with (
        pm.Model() as model,
        pytest.warns(rb.ModelWarning, match="too few rows.*regularize='auto'"),
    ):
        rb.BETEL("e", COUNTS[:9] - pm.LogNormal("b"))
        sample(model, 5, tune=5, theta_step="independence")
