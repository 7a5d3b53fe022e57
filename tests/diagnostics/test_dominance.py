"""Wild rows are named whichever way they hide, and long tails and rare things pass."""

import re
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import pymc_rbetel as rb
from pymc_rbetel.diagnostics import dominance
from tests.diagnostics.cases import findings, finished, hc3
from tests.helpers import sample, with_intercept

N, WILD = 200, [5, 40, 77]
RNG = np.random.default_rng(0)
E, X, Z, W = RNG.normal(size=(4, N))
U, X = RNG.random(N), X + 4
Y = 1 + X + E


def spoiled(values, rows=WILD):
    return np.where(np.isin(np.arange(len(values)), rows), 100 * values, values)


def model_of(y, design, residual=lambda y, t: y - t, instruments=None, **form):
    with pm.Model() as model:
        e = residual(y, design @ pm.Normal("beta", 0, 100, shape=design.shape[1]))
        rb.BETEL("etel", e[:, None] * (design if instruments is None else instruments), **form)
    return model


def logit(y, t):
    return y - pm.math.sigmoid(t)


def poisson(y, t):
    return y - pm.math.exp(t)


def median(y, t):
    return (y > t) - 0.5


def said(model, centre, sd=0.01):
    return " ".join(dominance.dominated(finished(model, np.array(centre, float), sd)))


def named(message):
    rows = re.search(r": rows? ([\d, ]+) of", message)
    return sorted(map(int, rows[1].split(","))) if rows else []


@pytest.mark.parametrize(
    ("y", "x", "form"),
    [
        (spoiled(Y), X, {}),
        (Y, spoiled(X), {}),  # the rows pull the line to themselves
        (E, spoiled(X), {}),  # the estimate is right, and its interval far too narrow
        (spoiled(Y), X, {"regularize": "auto"}),
        (spoiled(Y), X, {"groups": np.arange(N) % 30}),
        (spoiled(Y), X, {"lags": 3}),
        (spoiled(Y), X, {"instruments": with_intercept(X + Z, X + W)}),
        (Y, spoiled(X), {"residual": median}),
    ],
)
def test_wild_rows_are_named(y, x, form):
    design = with_intercept(x)
    assert named(said(model_of(y, design, **form), *hc3(y, design))) == WILD


def test_the_figures_are_those_of_a_refit():
    y, design = spoiled(Y[:30], [5]), np.ones((30, 1))
    (coef, se), (clean, error) = hc3(y, design), hc3(np.delete(y, 5), design[1:])
    found = said(model_of(y, design), coef, se)
    assert found.startswith("One row decides the parameter 'beta[0]': row 5 of 'etel'")
    figures = [float(x.replace(",", "")) for x in re.findall(r"up to ([\d,.]+)", found)]
    np.testing.assert_allclose(figures, np.r_[(coef - clean) / error, (se / error) ** 2], 0.05)
    assert "times smaller" in found


def test_a_flattened_logit_is_found():
    y = 1.0 * (special.expit(X - 4) > U)
    assert named(said(model_of(y, with_intercept(spoiled(X)), logit), [0, 0], 1e-4)) == WILD


def test_a_wild_group_of_mild_rows_is_named():
    rng, codes = np.random.default_rng(1), np.arange(4000) // 200
    y = rng.normal(size=4000)
    y += 3.5 * (codes == 7)
    found = said(model_of(y, np.ones((4000, 1)), groups=codes), [0])
    assert "One group decides the parameter 'beta[0]': the group of row 1400" in found


def test_the_term_and_the_parameter_are_told_apart():
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 100, shape=2)
        rb.BETEL("first", Y - beta[0])
        rb.BETEL("second", spoiled(X[:100]) - beta[1])
    found = said(model, [5, 16])
    assert named(found) == WILD and "'beta[1]'" in found and "first" not in found


def test_more_parameters_than_conditions():
    with pm.Model() as model:
        rb.BETEL("etel", spoiled(Y) - pm.Normal("beta", 0, 100, shape=3).sum())
    assert named(said(model, [4, 4, 4])) == WILD


SKEWED, RARE = np.exp(E), np.eye(4)[np.searchsorted([3, 8, 20], np.arange(N), "right")]


@pytest.mark.parametrize(
    ("y", "design", "options"),
    [
        (SKEWED, with_intercept(np.exp(Z)), {}),
        (SKEWED[:15], with_intercept(Z[:15]), {}),
        (RNG.standard_t(3, N), with_intercept(RNG.standard_t(3, N)), {}),
        (RNG.standard_t(3, N) ** 2, np.ones((N, 1)), {}),
        (RNG.negative_binomial(0.3, 0.1, N), with_intercept(Z), {"residual": poisson}),
        (1.0 * (U < 0.04), with_intercept(Z), {"residual": logit}),
        (1.0 * (U < 0.04), with_intercept(Z), {}),
        (E, with_intercept(*RARE.T[1:], Z), {}),
        (E, RARE, {}),
        (SKEWED, with_intercept(Z), {"groups": np.arange(N) % 12}),
    ],
)
def test_sound_data_pass(y, design, options):
    assert said(model_of(y, design, **options), np.zeros(design.shape[1])) == ""


@pytest.mark.parametrize("baseline", [False, True])
def test_a_rare_category_has_too_few_rows_to_judge(baseline):
    y, z = np.random.default_rng(3).normal(size=(2, 20_000))
    y[:4] = 0.1, 0.11, 0.12, 3  # none is far out, but three happen to agree
    inside = (np.arange(20_000) < 4) != baseline
    assert said(model_of(y, with_intercept(inside, z)), np.zeros(3)) == ""


def test_it_explains_a_posterior_that_lies_astray():
    y, design = spoiled(Y), with_intercept(X)
    coef, se = hc3(y, design)
    found = findings(model_of(y, design, regularize="auto"), coef + 10 * se, se)
    assert found.startswith("A few rows decide") and "The posterior" not in found


def test_a_regression_speaks_of_its_labels_and_options():
    data = pd.DataFrame({"y": spoiled(Y, [5]), "dose": X}, index=[f"plot {k}" for k in range(N)])
    model = rb.Regression("y ~ dose", data, robust=False).model
    found = findings(model, *hc3(data.y.to_numpy(), with_intercept(X)))
    assert re.search("the terms? .*: row 'plot 5'.*robust=True", found) and "log_odds" not in found


@pytest.mark.parametrize("wild", [False, True])
def test_counted_rows_are_judged_by_the_trial(wild):
    trials = np.where(np.arange(N) < 3, 5000, 20)
    hits = np.random.default_rng(2).binomial(trials, special.expit(X - 4))
    data = pd.DataFrame({"hits": hits, "n": trials, "x": spoiled(X) if wild else X})
    model = rb.Regression("hits ~ x", data, link="logit", trials="n", robust=False).model
    rows = re.search(r": rows ([\d, ]+)\.|^$", findings(model, [0, 0] if wild else [-4, 1], 1e-4))
    assert sorted(map(int, rows[1].split(","))) == WILD if wild else not rows[0]


@pytest.mark.parametrize("screened", [False, True])
def test_a_fit_names_the_rows_that_it_keeps(screened):
    age = np.tile([3.0, 5, 10, 15, 20, 25], 14)
    height = spoiled(2.5 * age + 3 * E[:84], [5, 40])
    with pm.Model(coords={"tree": [f"t{k}" for k in range(84)]}) as model:
        g = height - pm.Normal("rate", 0, 100) * age
        log_odds = rb.adaptive_screen(height, age) if screened else None
        rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), log_odds, "tree")
    with warnings.catch_warnings(record=True, action="always") as caught:
        sample(model, 300, tune=300, compute_convergence_checks=True)
    found = [str(x.message) for x in caught if issubclass(x.category, rb.RBETELWarning)]
    assert len(found) == (0 if screened else 2)
    if not screened:
        assert re.search("'rate': rows 't5', 't40' of 's'.*log_odds='auto'", found[0])
        assert "cannot find outliers" in found[1]


def test_the_few_failures_of_a_category_are_no_wild_rows():
    # Without them the others are separated, and their estimate only runs off.
    sizes, shares = [130, 100, 150, 150, 160, 350], [0.96, 0.89, 0.47, 0.35, 0.15, 0.17]
    cell, rng = np.repeat(np.arange(6), sizes), np.random.default_rng(0)
    for _ in range(3):
        x = rng.normal(size=len(cell))
        y = 1.0 * (special.ndtri(shares)[cell] - 0.3 * x + rng.normal(size=len(cell)) > 0)
        data = pd.DataFrame({"y": y, "x": x + 2, "cell": cell})
        reg = rb.Regression("y ~ C(cell) + x", data, link="probit", robust=False)
        assert not said(reg.model, reg._prepared.fit.coef)
