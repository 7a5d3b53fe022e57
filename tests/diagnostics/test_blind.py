"""Indicators are said to be blind only if nothing at all can inform them."""

import numpy as np
import pymc as pm
import pytest

import pymc_rbetel as rb
from pymc_rbetel.diagnostics.blind import blind
from tests.diagnostics.cases import finished

Y, X = np.random.default_rng(0).normal(size=(2, 60))


def one(b, v=0.9, log_odds=None):
    return rb.RBETEL("s", Y - b[0], v, log_odds)


def shared(b, second):
    pm.Potential("second", rb.log_etel(X - b[second], one(b)))


MODELS = {
    "plain": (one, True),
    "zeros": (lambda b: one(b, log_odds=np.zeros(60)), True),
    "a mean and a variance": (
        lambda b: rb.RBETEL("s", pm.math.stack([Y - b[0], Y**2 - b[1]], axis=1), 0.9),
        True,
    ),
    "two terms, two parameters": (lambda b: shared(b, 1), True),
    "a spare condition elsewhere": (
        lambda b: (one(b), rb.BETEL("other", pm.math.stack([X - b[1], X**2 - 1], axis=1))),
        True,
    ),
    "a screen that found nothing": (lambda b: one(b, log_odds=np.full(60, 6.0)), False),
    "log odds": (lambda b: one(b, log_odds=X), False),
    "v by row": (lambda b: one(b, np.linspace(0.6, 0.9, 60)), False),
    "a spare condition": (
        lambda b: rb.RBETEL("s", pm.math.stack([Y - b[0], (Y - b[0]) ** 3], axis=1), 0.9),
        False,
    ),
    "two terms, one parameter": (lambda b: shared(b, 0), False),
    "pinned by BETEL": (lambda b: (one(b), rb.BETEL("other", X - b[0])), False),
    "pinned by a likelihood": (lambda b: (one(b), pm.Normal("x", b[0], 0.1, observed=X)), False),
    "no parameter": (lambda b: rb.RBETEL("s", Y, 0.9), False),
    "no indicators": (lambda b: rb.BETEL("etel", Y - b[0]), False),
}


@pytest.mark.parametrize("name", MODELS)
def test_blind(name):
    build, expected = MODELS[name]
    with pm.Model() as model:
        build(pm.Normal("beta", 0, 10, shape=2))
    found = list(blind(finished(model, [0, 0], 0.1)))
    assert len(found) == expected and all("Pass log_odds='auto'" in x for x in found)
