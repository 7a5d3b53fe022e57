"""Doubted rows that follow a pattern: a long tail is kept, and a gathering brings a warning."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import pymc_rbetel as rb
from pymc_rbetel.regression import patterns, preparation
from pymc_rbetel.regression.design import Design
from pymc_rbetel.regression.options import Options
from pymc_rbetel.screening.models import kept_rows
from tests.helpers import with_intercept

T = np.linspace(0, 360, 19)
# Clausius and Clapeyron's curve, with constants near mercury's.
VAPOUR = pd.DataFrame({"heat": T, "vapour": np.exp(18.3 - 7350 / (T + 273.15))})


def screened(formula, data, absorb=None):
    """Return the doubted rows and our warnings, without building a model."""
    options = Options("identity", *[None] * 7)._replace(absorb=absorb)
    design = Design(formula, data, options, False, {"np": np})
    with warnings.catch_warnings(record=True, action="always") as caught:
        prepared = preparation.prepare(design, robust=True)
    told = [str(x.message) for x in caught if x.category is rb.ScreenWarning]
    return ~kept_rows(prepared.log_odds), told


def line(n, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(-2, 2, n), "site": rng.choice([*"abcd"], n)})
    return data.assign(y=1 + data.x + rng.normal(size=n) / 2), rng


def amounts(n, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": np.exp(1 + 0.2 * x + 1.1 * rng.normal(size=n))})


def test_a_curve_is_named_with_its_end_and_a_remedy_that_works():
    with pytest.warns(rb.ScreenWarning, match=r"'heat' of \d+ or more.*np.log\(vapour\)"):
        reg = rb.Regression("vapour ~ heat", VAPOUR)
    assert reg.log_odds[-1] < -5
    assert not screened("np.log(vapour) ~ bs(heat, df=4)", VAPOUR)[1]


def test_a_bend_in_a_response_that_has_no_log():
    data, _ = line(200, 0)
    data["y"] -= 40 * np.maximum(-1.5 - data.x, 0)
    (told,) = screened("y ~ x + site", data)[1]
    assert "'x' of -1." in told and "or less" in told
    assert "bs(x, df=4)" in told and "log" not in told


@pytest.mark.parametrize(("term", "labels"), [("site", "abcd"), ("C(site)", [3, 5, 7, 9])])
def test_a_category_is_named(term, labels):
    data, rng = line(240, 1)
    data["y"] += 8 * ((data.site == "c") & (rng.random(240) < 0.25))
    data["site"] = data.site.map(dict(zip("abcd", labels, strict=True)))
    (told,) = screened(f"y ~ x + {term}", data)[1]
    assert f"'site' = {labels[2]!r}" in told and "interaction with site" in told


def test_the_top_dose_is_no_gross_error_if_the_response_goes_with_it():
    dose = np.repeat([0, 1, 2, 3, 4, 5, 6, 500], 6)
    growth = 10 - np.minimum(dose, 7) + np.random.default_rng(0).normal(size=48) / 5
    doubted, told = screened("growth ~ dose", pd.DataFrame({"dose": dose, "growth": growth}))
    assert np.array_equal(doubted, dose == 500)
    assert any("'dose' of 500 or more" in message for message in told)


@pytest.mark.parametrize("how", ["shift", "code", "regressor"])
@pytest.mark.parametrize("seed", range(3))
def test_errors_at_random_bring_no_warning(how, seed):
    data, rng = line(150, seed)
    rows = rng.choice(150, 10, replace=False)
    column, values = {
        "shift": ("y", data.y[rows] + 10),
        "code": ("y", -999),
        "regressor": ("x", 100 * (3 + data.x[rows])),
    }[how]
    data.loc[rows, column] = values
    doubted, told = screened("y ~ x + site", data)
    assert doubted[rows].all() and not told


def test_the_dinosaurs_bring_none():
    doubted, told = screened("np.log(brain) ~ np.log(body)", rb.datasets.animals())
    assert doubted.sum() == 3 and not told


def test_small_lognormal_samples_keep_their_tails():
    lost = np.zeros(2, int)
    for data in (amounts(25, seed) for seed in range(12)):
        alone = ~kept_rows(rb.adaptive_screen(data.y, with_intercept(data.x)))
        lost += alone.sum(), screened("y ~ x", data)[0].sum()
    assert lost[0] >= 10 and lost[1] <= lost[0] / 5


@pytest.mark.parametrize("seed", range(4))
def test_errors_among_amounts_still_go(seed):
    data = amounts(40, seed)
    data.loc[[0, 1], "y"] = 3000, 5000
    assert screened("y ~ x", data)[0][:2].all()


@pytest.mark.parametrize("seed", range(4))
def test_a_shift_beside_a_normal_bulk_is_no_tail(seed):
    data, _ = line(60, seed)
    data["y"] += 3 + 5 * (data.index < 4)
    assert data.y.min() > 0 and screened("y ~ x", data)[0][:4].all()


def test_the_description_tells_of_a_tail_that_is_kept():
    counts = [3, 9, 14, 2, 31, 6, 160, 11, 1, 22, 5, 85, 8, 4, 47, 17, 2, 240, 7, 13]
    data = pd.DataFrame({"visits": counts, "x": np.tile([0, 1], 10)})
    doubted = ~kept_rows(rb.adaptive_screen(data.visits, with_intercept(data.x)))
    assert f"{doubted.sum()} far rows kept" in repr(rb.Regression("visits ~ x", data))


def test_a_level_that_is_half_spoiled_is_not_taken_for_a_tail():
    rng, unit = np.random.default_rng(0), np.arange(400) // 4
    data = pd.DataFrame({"x": rng.normal(size=400), "unit": unit})
    data["y"] = 5 + rng.normal(size=100)[unit] / 3 + (data.x + rng.normal(size=400)) / 10
    spoiled = (unit < 3) & (np.arange(400) % 2 == 0) | (np.arange(400) % 41 == 40)
    data.loc[spoiled, "y"] *= 100
    assert screened("y ~ x", data, absorb="unit")[0][spoiled].all()


def test_a_handful_at_one_end_of_many_rows_brings_no_warning():
    data, _ = line(800, 0)
    data.loc[data.x.nlargest(5).index, "y"] += 8
    doubted, told = screened("y ~ x", data)
    assert doubted.sum() >= 5 and not told


def test_a_large_group_that_logs_explain_is_kept_without_a_warning():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=600), "y": 10 + rng.normal(size=600)})
    data.loc[:199, "y"] += 30
    assert "33% of the rows, which lie apart" in screened("y ~ x", data)[1][0]
    with mock.patch.object(patterns, "ordinary_in_logs", lambda y, *_: y > 0):
        doubted, told = screened("y ~ x", data)
    assert not doubted.any() and not told
