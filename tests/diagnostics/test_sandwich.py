"""A regularised posterior is compared with HC3, and the cause of a departure is named."""

import re

import numpy as np
import pymc as pm
import pytest

import pymc_rbetel as rb
from pymc_rbetel.diagnostics import causes, sandwich, vanishing
from pymc_rbetel.start.scope import Centre
from tests.diagnostics.cases import findings, finished, hc3
from tests.helpers import with_intercept

E, X, Z = np.random.default_rng(0).normal(size=(3, 40))
DESIGN, REMOTE = with_intercept(X), with_intercept(np.r_[X[:7], 12, X[8:]])


def model_of(design, instruments=None, prior=(0, 100), **form):
    with pm.Model(coords={"term": ["one", "dose"]}) as model:
        e = E - design @ pm.Normal("beta", *prior, dims="term")
        g = e[:, None] * (design if instruments is None else instruments)
        rb.BETEL("etel", g, **({"regularize": "auto"} | form))
    return model


@pytest.mark.parametrize(
    ("shift", "width", "message"),
    [
        (0.6, 1.6, "^$"),
        (
            2,
            1,
            r"lies up to ... standard errors off in the parameter 'beta\[dose\]'. Too few rows",
        ),
        (0, 3, r"times as wide in the parameter 'beta\[dose\]'. Too few rows"),
    ],
)
def test_the_limits_lie_between_sound_and_wrong(shift, width, message):
    coef, se = hc3(E, DESIGN)
    assert re.search(message, findings(model_of(DESIGN), coef + [0, shift] * se, [1, width] * se))


def test_an_informative_prior_is_no_fault():
    coef, se = hc3(E, DESIGN)
    centre = coef + [0, 2.5] * se
    assert findings(model_of(DESIGN, prior=(centre, se / 3)), centre, se / 3) == ""


def test_a_row_of_high_leverage_is_named():
    coef, se = hc3(E, REMOTE)
    model = model_of(REMOTE)
    assert "rests on row 7 of 'etel'" in findings(model, coef, 3 * se)
    (found,) = causes.leverages(finished(model, coef, se).estimate(0))
    np.testing.assert_allclose(found, np.diag(REMOTE @ np.linalg.pinv(REMOTE)), atol=1e-8)


def test_instruments_are_suggested_only_where_g_has_them():
    instruments = with_intercept(X + Z)
    coef, se = hc3(E, DESIGN, instruments)
    assert "weak instruments" in findings(model_of(DESIGN, instruments), coef, 3 * se)
    assert "instrument" not in findings(model_of(DESIGN), coef + 10 * se, se)


@pytest.mark.parametrize(("error", "odds"), [(0, -6), (40, -6), (40, -1)])
def test_a_doubted_row_that_widens_the_posterior_is_named(error, odds):
    y, log_odds = E + error * (np.arange(40) == 7), np.where(np.arange(40) == 7, odds, 6)
    with pm.Model() as model:
        g = rb.moments.regression(y, DESIGN, pm.Normal("beta", 0, 100, shape=2))
        rb.RBETEL("s", g, 0.9, log_odds, regularize="auto")
    fit = finished(model, *hc3(y, DESIGN))  # its draws keep every row
    fit.modes = [Centre(fit.point | {"s": (log_odds > 0).astype("int8")}, np.eye(2), 0)]
    found = " ".join(sandwich.undecided(fit))
    named = error and odds < -np.log(9)  # the share of 0.9 outweighs milder odds
    assert re.search("unsure whether to keep row 7.*Check the data" if named else "^$", found)


@pytest.mark.parametrize(
    ("prior", "shift", "widths", "message"),
    [
        (100, 0, [1, 1], "^$"),
        (0.1, 0, [1, 0.4], "^$"),
        (100, 0, [1, 0.4], r"only 0.. times as wide .* 'beta\[1\]'.*fade toward 0.*the data alone"),
        (100, 0, [1, 4], r"up to ... times as wide .* 'beta\[1\]'.*fade toward 0.*the data alone"),
        (100, 3, [1, 1], "standard errors off.*fade toward 0"),
    ],
)
def test_fading_only_explains_a_departure(prior, shift, widths, message):
    coef, se = hc3(E, DESIGN)
    with pm.Model() as model:
        beta = pm.Normal("beta", coef, [100, prior])
        e, scale = E - DESIGN @ beta, pm.math.exp((beta[0] - coef[0]) / se[0] / 2)
        rb.BETEL("etel", pm.math.stack([e, e * X * scale], axis=1), regularize="auto")
    assert vanishing.fading(finished(model, coef, se))
    assert re.search(message, findings(model, coef + [0, shift] * se, widths * se))
