"""``regularize="auto"``, against refits, plain formulas, quadrature and enumeration."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pymc.model.fgraph import clone_model
from scipy import optimize, signal, special

import pymc_rbetel as rb
from pymc_rbetel.start.space import Space
from pymc_rbetel.terms.structure import structure_of
from tests import oracle
from tests.helpers import QUIET, assert_quantiles, draws_of, sample, with_intercept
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
    d = int(np.sqrt(len(form.settings) - 3))
    return form.tau * form.settings[3 + d :].reshape(d, d)


def allowance(sums, count=None):
    """What the manual adds for the error of the variance itself."""
    share = np.diag(sums @ np.linalg.pinv(sums)) / sums.shape[1]
    return (sums.T * np.maximum(share, 2 * share - 2 / (count or len(sums)))) @ sums


def manual_factor(sums, J, pseudo, J_at_pilot=None, overlap=1, mixed=False):
    """The manual's formula, for as many conditions as parameters if they are curved."""
    omega, total = sums.T @ sums, sums.sum(axis=0)
    value = np.linalg.slogdet(J.T @ np.linalg.solve(omega + pseudo / 4, J))[1] / 2
    if J_at_pilot is None:
        return value
    follow = J @ np.linalg.inv(J_at_pilot)
    followed = moved = follow @ pseudo @ follow.T
    if mixed:
        followed = 2 * np.linalg.inv(np.linalg.inv(followed) + np.linalg.inv(pseudo))
    shrunk, fixed = (
        total @ np.linalg.solve(omega + x, total) / overlap for x in (followed, pseudo)
    )
    share = np.diag(sums @ np.linalg.solve(omega + pseudo, sums.T))
    if mixed:
        floored = omega + (followed + pseudo / 1000 + moved / 10_000) / 4
        value = np.linalg.slogdet(J.T @ np.linalg.solve(floored, J))[1] / 2
        sets = len(sums) / overlap
        shrunk, fixed = (-sets * np.log1p(-x / sets) for x in (shrunk, fixed))
    return value - max(shrunk - fixed, 0) / 2 - np.log1p((share / (1 - share) / 25) ** 2).sum()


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
    ours = bread @ (sums.T @ sums + pseudo_variance(model) - allowance(sums)) @ bread
    assert np.linalg.eigvalsh(ours - steps.T @ steps)[0] > -1e-9
    assert_allclose(ours, steps.T @ steps, rtol=1e-6 if form == "rows" else 0.1)


def test_counts_get_the_variance_of_the_hat_values_of_statsmodels():
    peer = sm.GLM(COUNTS, X, sm.families.Poisson()).fit()
    g, h = X * peer.resid_response[:, None], peer.get_hat_matrix_diag(observed=False)
    model = build(lambda b: rb.moments.glm(COUNTS, X, b, "log"))
    assert_allclose(pseudo_variance(model), (g.T * ((1 - h) ** -2 - 1)) @ g + allowance(g), 0.01)


def test_lags_get_back_the_variance_that_windows_cut_off():
    y = signal.lfilter([1], [1, -0.5], np.random.default_rng(1).normal(size=50_000))
    model = build(lambda b: y - b, (), lags=7)
    plain = sm.OLS(y, np.ones(len(y))).fit(cov_type="HAC", cov_kwds={"maxlags": 7}).bse[0] ** 2
    ours = len(y) * plain + pseudo_variance(model).item() / 8 / len(y)
    error = 3 * 4 * np.sqrt(3 * 8 / len(y))  # three sds of such an estimate; the truth is 4
    assert len(y) * plain < 4 - error < ours < 4 + error


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["line", "spare", "curve", "curve, stacked", "curve, indexed"])
def test_the_factor_is_its_formula(form, kind):
    W, curved = np.column_stack([X, Z]) if kind == "spare" else X, kind.startswith("curve")

    def conditions(b):
        eta = b[0] + b[1] * X[:, 1] if "indexed" in kind else X @ b
        e = COUNTS - (pt.exp(eta) if curved else eta)
        return pt.stack([e, e * X[:, 1]], axis=1) if "stacked" in kind else e[:, None] * W

    model, members = build(conditions, **FORMS[form]), oracle.membership(30, **FORMS[form])
    pilot = (X.T * sm.GLM(COUNTS, X, sm.families.Poisson()).fit().mu) @ X if curved else None
    points, expected = np.array([[0.5, 0.5], [0, 1], [-4, 3], [1, -1.0]]), []
    for b in points:
        mean, slope = (np.exp(X @ b),) * 2 if curved else (X @ b, 1)
        sums, overlap = members @ (W * (COUNTS - mean)[:, None]), members[:, 0].sum()
        credit = 0
        if mixed := "stacked" in kind:
            hat = (g := W * (COUNTS - mean)[:, None]) @ np.linalg.pinv(g)
            weights = 1 - hat.sum(axis=1) + np.diag(hat) ** 16
            slope = slope * weights / weights.mean()
            unit, left = g / np.sqrt(np.diag(hat))[:, None], weights**2 / np.mean(weights**2)
            credit = -np.linalg.slogdet(np.linalg.solve(unit.T @ unit, (unit.T * left) @ unit))[1]
        J = (W.T * slope) @ X
        value = manual_factor(sums, J, pseudo_variance(model), pilot, overlap, mixed)
        expected.append(value + credit / 2)
    close = 1e-2 if curved else 1e-8  # the pilot is found within a tenth of a standard error
    assert_allclose(log_factors(model, points), np.subtract(expected, expected[0]), atol=close)


def test_more_parameters_than_conditions_keep_the_variance_alone():
    model = build(lambda b: (Y - X @ (b[:2] * pt.exp(b[2])))[:, None] * X, 3)
    points, expected = np.array([[1, 1, 0], [3, 0, 1], [-1, 2, 0.5]]), []
    for b in points:
        g = X * (Y - X @ b[:2] * np.exp(b[2]))[:, None]
        expected.append(-np.linalg.slogdet(g.T @ g + pseudo_variance(model) / 4)[1] / 2)
    assert_allclose(log_factors(model, points), np.subtract(expected, expected[0]), atol=1e-8)


@pytest.mark.parametrize("theta_step", STEPS)
def test_a_logit_stays_with_its_data_under_a_vague_prior(theta_step):
    x, y = Z[:20], (Z + Y - X.sum(axis=1) > 0)[:20] * 1.0
    peer = sm.GLM(y, x, sm.families.Binomial()).fit()
    g, h = x * peer.resid_response, peer.get_hat_matrix_diag(observed=False)
    missing = allowance(g[:, None]) + g**2 @ (1 / (1 - h) ** 2 - 1)
    grid, pilot = np.sinh(np.linspace(-4, 4, 2001)), peer.mu * (1 - peer.mu) @ x**2
    mean = special.expit(grid[:, None] * x)
    g, pseudo = x * (y - mean), rb.Regularizer(missing / 2, 2)
    log_density = oracle.general_etel_1d(g, np.ones(20), regularize=pseudo) - grid**2 / 1800
    for k, J in enumerate(mean * (1 - mean) @ x**2):
        log_density[k] += manual_factor(g[k, :, None], np.eye(1) * J, missing, np.eye(1) * pilot)
    model = build(lambda b: rb.moments.glm(y, x, b, "logit"), ())
    assert_quantiles(draws_of(sample(model, 3000, theta_step=theta_step), "b"), grid, log_density)


@pytest.mark.filterwarnings("ignore:The conditions force")
@pytest.mark.slow
@pytest.mark.parametrize("theta_step", ["nuts", "independence"])
def test_every_subset_of_nine_rows(theta_step):
    share = optimize.fixed_point(
        lambda v: (special.expit(nine.LOG_ODDS + special.logit(v)).sum() + 2) / 12, 0.8
    )
    chances = special.expit(nine.LOG_ODDS + special.logit(share))
    kept = nine.Y[chances >= 0.5]
    k, e = len(kept), nine.Y - nine.GRID
    missing = k * kept.var() * ((k / (k - 1)) ** 2 - 1) + allowance(kept[:, None] - kept.mean())
    omega, pseudo = (
        ((e * chances) ** 2).sum(axis=1) + missing[0] / 4,
        rb.Regularizer(missing / 2, 2),
    )
    log_density = oracle.general_etel_1d(e[:, None], nine.SUBSETS, regularize=pseudo)
    log_density += nine.LOG_PRIOR - np.log(omega)[:, None] / 2
    with pm.Model() as model:
        v = rb.TruncatedBeta("v", *nine.SHARE)
        rb.RBETEL("s", nine.conditions()[1], v, nine.LOG_ODDS, regularize="auto")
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


def many_rows(rare):
    rng = np.random.default_rng(2)
    X = np.column_stack([np.ones(1000), rng.normal(size=1000), np.arange(1000) < rare])
    return {"y": X.sum(axis=1) + rng.normal(size=1000), "X": X}


def test_the_factor_is_there_only_while_it_matters():
    with pm.Model() as model:
        y, X = (pm.Data(*item) for item in many_rows(500).items())
        rb.BETEL(
            "e", rb.moments.regression(y, X, pm.Normal("b", 0, 30, shape=3)), regularize="auto"
        )
    sampler = rb.Sampler(model, tune=5, theta_step="independence", **QUIET)
    points = np.array([[1.0, 1, 1], [1, 1, 9]])
    assert "e_jeffreys" not in model.named_vars
    for rare, matters in [(4, True), (500, False)]:
        pm.set_data(many_rows(rare), model=model)
        sampler.sample(5, random_seed=1)
        assert (log_factors(model, points)[1] < -1) == matters


def test_what_every_group_meets_gets_the_variance_of_pooled_rows():
    W = np.column_stack([np.eye(8)[GROUPS], Z])
    model = build(lambda b: (Y - W @ b)[:, None] * W, 9, groups=GROUPS)
    e = Y - W @ np.linalg.lstsq(W, Y)[0]
    assert_allclose(np.diag(pseudo_variance(model))[:8], np.mean(e**2) * np.bincount(GROUPS), 1e-6)


def test_a_row_that_alone_decides_a_parameter_warns_unless_it_can_be_pooled():
    alone = 1.0 * (np.arange(30) == 0)

    def residuals(b):
        return Y - b[0] - b[1] * alone

    with pytest.warns(rb.ModelWarning, match="One row or group alone.*Merge it"):
        build(lambda b: pt.stack([residuals(b), residuals(b) * (1 - alone)], axis=1))
    model = build(lambda b: residuals(b)[:, None] * with_intercept(alone))
    assert pseudo_variance(model)[1, 1] == pytest.approx(Y[1:].var() * 29 / 30)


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


def test_the_pilot_prefers_a_root_that_the_priors_allow():
    x = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2)
    y, W = 200 * x / (0.06 + x) + 10 * Z[:12], np.column_stack([x / (0.1 + x) ** k for k in (1, 2)])
    found = []
    for sd in ([200, 0.1], [1000, 10]):  # from the second, a root beyond a pole is nearer
        with pm.Model() as model:
            b = pm.HalfNormal("b", sd)
            rb.BETEL("e", (y - b[0] * x / (b[1] + x))[:, None] * W, regularize="auto")
        found.append(pseudo_variance(model))
    assert_allclose(*found, rtol=0.02)
    with pm.Model() as model:
        rb.BETEL("e", -Y - pm.HalfNormal("b"), regularize="auto")
    assert_allclose(pseudo_variance(model), pseudo_variance(build(lambda b: -Y - b, ())), rtol=1e-6)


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


def test_the_survey_weighs_the_widening_tail_of_a_logit():
    """The posterior by quadrature has much mass far out, in a cone that a ray alone would miss."""
    y = 1.0 * (2 * Z + Y - X.sum(axis=1) > 0)
    W = np.column_stack([np.ones(30), Z])
    sampler = rb.Sampler(build(lambda b: rb.moments.glm(y, W, b, "logit")), **QUIET)
    sampler.sample(1, tune=1, theta_step="independence", random_seed=1)
    survey, space = sampler._choice.survey, sampler._starter.space
    axis = np.sinh(np.linspace(-4.5, 4.5, 61))
    z = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    points = survey.plan.centre + z @ survey.plan.spread.T
    log_mass = [space.log_density({"b": b}) for b in points] + np.log1p(z**2).sum(axis=1) / 2
    far = special.softmax(log_mass) @ (z @ survey.tails.direction > 4.5)
    assert far > 0.02 and survey.tails.share == pytest.approx(far, rel=0.4)
