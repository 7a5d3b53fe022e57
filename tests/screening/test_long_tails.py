"""Real values in a regressor's long tail bring a warning, and gross errors in it do not."""

import numpy as np
import pandas as pd
import pytest

import pymc_rbetel as rb
from tests.screening.cases import normal_quantiles

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def places():
    """Return counts that follow the logarithm of a density, whose ten largest stand apart."""
    rng = np.random.default_rng(0)
    density = np.sort(rng.lognormal(3, 1, 1000))
    density[-10:] = density[-11] * np.linspace(3, 4, 10)
    return pd.DataFrame({"density": density, "y": rng.poisson(5 * np.sqrt(density))})


@pytest.mark.parametrize("link", ["identity", "log"])
def test_a_long_tail_is_reported_and_its_logarithm_is_not(link):
    with pytest.warns(UserWarning, match="remote regressor.*long tail.*logarithm") as caught:
        reg = rb.Regression("y ~ density", places(), link=link)
    assert len(caught) == 1
    assert reg.log_odds[-10:].max() < -5
    rb.Regression("y ~ np.log(density)", places(), link=link)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_a_slip_of_units_is_dropped_quietly(link):
    data = places()[:-10].copy()
    data.loc[500:509, "density"] *= 1000
    assert rb.Regression("y ~ density", data, link=link).log_odds[500:510].max() < -5


def test_errors_beside_a_short_tail_are_dropped_quietly():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 3, 200)
    y = 1 + x + rng.normal(size=200) / 2
    x[:10] = rng.uniform(10, 12, 10)
    assert rb.adaptive_screen(y, np.column_stack([np.ones(200), x]))[:10].max() < -5


def test_the_screen_itself_tells():
    data = places().sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match=f"10 row.*reaches {data.density.max():.6g}") as caught:
        rb.adaptive_screen(data.y, data[["density"]])
    assert caught[0].filename == __file__


def test_a_regressor_without_a_logarithm_brings_no_such_advice():
    data = places()
    assert rb.adaptive_screen(data.y, data.density - 5)[-10:].max() < -5


def test_errors_that_stand_apart_in_logs_too_are_dropped_quietly():
    rng = np.random.default_rng(0)
    x = 10 + rng.exponential(size=300)
    y = x + rng.normal(size=300)
    x[:10] *= 4
    assert rb.adaptive_screen(y, x)[:10].max() < -5


def test_slips_that_look_ordinary_in_logs_are_dropped_quietly():
    x = np.exp(normal_quantiles(300))
    y = x + np.random.default_rng(0).normal(size=300)
    x[:3] = x[-1] * np.array([10, 15, 20])
    assert rb.adaptive_screen(y, x)[:3].max() < -5
