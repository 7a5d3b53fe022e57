"""The adaptive screen's forms of data, its refusals and its cautious answers."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy import optimize

import pymc_rbetel as rb
from tests.helpers import with_intercept
from tests.screening.cases import kept, line

_, Y, X = line("normal", 30)


def shared(values):
    with pm.Model():
        return pm.Data("values", values)


def labelled(values):
    return (pd.Series if values.ndim == 1 else pd.DataFrame)(values, np.arange(30)[::-1])


@pytest.mark.parametrize("form", [np.ndarray.tolist, labelled, xr.DataArray, shared, pt.constant])
def test_every_form_of_data(form):
    for data in [{"X": X, "Z": X**3}, {"fitted": X[:, 1]}]:
        converted = {name: form(values) for name, values in data.items()}
        assert_array_equal(rb.adaptive_screen(form(Y), **converted), rb.adaptive_screen(Y, **data))


def test_an_intercept_is_implied_and_the_data_are_left_alone():
    y, x = Y.copy(), X[:, 1].copy()
    y.flags.writeable = x.flags.writeable = False
    assert_array_equal(rb.adaptive_screen(y[:, None], x), rb.adaptive_screen(Y, X))


@pytest.mark.parametrize(
    ("y", "design"),
    [
        (np.r_[np.nan, Y[1:]], X),
        (np.ma.masked_greater(Y, 3), None),
        (Y, np.where(X > 1.2, np.inf, X)),
        (Y.astype(str), None),
        ([], None),
        (X, None),
        (Y[1:], X),
        (Y, X[:, [0, 1, 1]]),
        (Y[:2], X[:2]),
        (pd.Series(Y), labelled(X)),
        (pt.vector("y"), None),
    ],
)
def test_malformed_data_are_refused_as_by_the_plain_screen(y, design):
    with pytest.raises(ValueError) as plain:
        rb.screen(y, design)
    with pytest.raises(ValueError) as adaptive:
        rb.adaptive_screen(y, design)
    assert str(adaptive.value) == str(plain.value)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"Z": X}, "Z needs X"),
        ({"X": X, "fitted": Y}, r"either X \(and Z\), or fitted"),
        ({"X": X, "Z": X[1:]}, "Z has 29"),
        ({"X": X, "Z": X[:, [0, 0]]}, "Z is collinear"),
        ({"X": pd.DataFrame(X), "Z": labelled(X)}, "indexes of X and Z"),
        ({"fitted": Y[1:]}, "fitted has 29"),
        ({"fitted": Y * np.nan}, "fitted is not finite"),
    ],
)
def test_bad_instruments_and_predictions(data, message):
    with pytest.raises(ValueError, match=message):
        rb.adaptive_screen(Y, **data)


def test_too_little_to_learn_from():
    with pytest.raises(ValueError, match=r"5 rows are too few.*rb\.screen.*BETEL"):
        rb.adaptive_screen(Y[:5])
    with pytest.raises(ValueError, match="y is one value"):
        rb.adaptive_screen(np.ones(30), X)


@pytest.mark.parametrize("ones", [0.03, 0.5, 0.8])
@pytest.mark.parametrize("spoiled", [0, 2, 9])
def test_a_binary_response_gets_a_cautious_answer(ones, spoiled):
    _, latent, design = line("normal")
    y = 1.0 * (latent > np.quantile(latent, 1 - ones))
    y[:spoiled] = -9999
    with pytest.warns(UserWarning, match="too few values.*BETEL"):
        probability = kept(rb.adaptive_screen(y, design))
    assert_array_equal(probability.round(3), np.arange(400) >= spoiled)


def test_an_exact_fit_gets_a_cautious_answer():
    x = np.arange(20.0)
    for data in [{"X": with_intercept(x)}, {"fitted": 3 * x}]:
        with pytest.warns(UserWarning, match="too few values"):
            assert kept(rb.adaptive_screen(3 * x + (x > 17), **data)).min() > 0.99


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [1e15, 1e300])
def test_huge_errors_give_finite_log_odds(size):
    _, y, design = line("exponential", 100)
    y[0], y[1], design[2, 1] = size, -size, size
    log_odds = rb.adaptive_screen(y, design)
    assert np.isfinite(log_odds).all()
    assert_array_equal(kept(log_odds) < 0.5, np.arange(100) < 3)


def test_it_says_so_if_no_mixture_converges(monkeypatch):
    minimize = optimize.minimize

    def hurried(*arguments, options, **rest):
        return minimize(*arguments, options=options | {"maxiter": 1}, **rest)

    monkeypatch.setattr(optimize, "minimize", hurried)
    with pytest.raises(RuntimeError, match=r"No mixture converged.*rb\.screen"):
        rb.adaptive_screen(*line("exponential")[1:])
