import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_rbetel as rb
from pymc_rbetel import compat
from tests.helpers import classic, draws_of, linear_model, sample, screened_model
from tests.oracle import plain_etel

Y, X = classic("stars_cyg")
GIANTS = [10, 19, 29, 33]


@pytest.fixture(scope="module")
def model():
    return screened_model(Y, X, prior_sd=100)


@pytest.fixture(scope="module")
def idata(model):
    return sample(model, 300)


def made_up(**indicators):
    draws = {name: (("chain", "draw", f"{name}_row"), s) for name, s in indicators.items()}
    counts = {f"{name}_K": (("chain", "draw"), s.sum(axis=-1)) for name, s in indicators.items()}
    return compat.from_groups(posterior=xr.Dataset(draws), sample_stats=xr.Dataset(counts))


def test_the_table(idata):
    table = rb.outlier_table(idata)
    assert list(table.columns) == ["outlier_probability", "mcse"]
    assert table.outlier_probability.is_monotonic_decreasing
    assert_allclose(table.sort_index().outlier_probability, 1 - draws_of(idata, "s").mean((0, 1)))
    later = rb.outlier_table(idata.sel(draw=slice(100, None))).sort_index()
    assert_allclose(later.outlier_probability, 1 - draws_of(idata, "s")[:, 100:].mean((0, 1)))


@pytest.mark.parametrize("stay", [0.5, 0.95])
def test_the_error_is_that_of_a_two_state_chain(stay):
    rng = np.random.default_rng(0)
    s = (rng.integers(2, size=(2, 1, 400)) + (rng.random((2, 2003, 400)) > stay).cumsum(1)) % 2
    exact = np.sqrt(0.25 * stay / (1 - stay) / 4006)
    errors = rb.outlier_table(made_up(s=s)).mcse
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(exact, rel=0.06)


def test_chains_that_disagree_have_a_large_error():
    s = np.zeros((2, 100, 1), "int8")
    s[0] = 1
    assert rb.outlier_table(made_up(s=s)).mcse[0] > 0.1


def test_it_asks_which_term_only_when_there_are_several():
    both = made_up(s=np.ones((1, 20, 3), "int8"), t=np.zeros((1, 20, 5), "int8"))
    assert len(rb.outlier_table(both, "t")) == 5
    with pytest.raises(ValueError, match=r"several terms, \['s', 't'\].*var_name="):
        rb.outlier_table(both)
    with pytest.raises(ValueError, match="names no indicators"):
        rb.outlier_table(both, "u")


def test_implied_weights(model, idata):
    result = rb.implied_weights(idata, model=model, thin=50)
    assert result.weights.shape == (2, 6, 47)
    theta, s = draws_of(idata, "theta")[1, 100], draws_of(idata, "s")[1, 100] == 1
    _, tilt, weights = plain_etel(((Y - X @ theta)[:, None] * X)[s])
    at = result.sel(chain=1, draw=100)
    assert_allclose(at.tilt, tilt, rtol=1e-7)
    assert_allclose(at.weights[s], weights, rtol=1e-7)
    assert not at.weights[~s].any()

    with pytest.raises(ValueError, match="same data"):
        rb.implied_weights(idata, model=screened_model(Y + 100, X))
    with pytest.raises(ValueError, match="store_inclusion=True"):
        rb.implied_weights(sample(model, 10, tune=10, store_inclusion=False), model=model)
    with pytest.raises(ValueError, match="var_name="):
        rb.implied_weights(idata, "t", model=model)


def test_strain_points_at_the_false_condition():
    y = np.random.default_rng(0).normal(size=400)
    with linear_model(y, share=None, keys=["symmetry", "scale"], scale=0.7) as model:
        idata = sample(model, 100)
        strain = rb.implied_weights(idata).strain.mean(("chain", "draw"))
    assert strain.sel(condition="scale") > 4 > np.abs(strain.drop_sel(condition="scale")).max()
    with pytest.raises(ValueError, match="no indicators"):
        rb.outlier_table(idata)
    assert not rb.plot_fit(idata, y, np.ones((400, 1))).texts


def test_plot_outliers(idata):
    ax = plt.subplots()[1]
    assert rb.plot_outliers(idata, ax=ax) is ax
    assert {str(row) for row in GIANTS} <= {text.get_text() for text in ax.texts}
    rows, heights = ax.collections[-1].get_offsets().T
    assert_allclose(heights, rb.outlier_table(idata).outlier_probability[rows.astype(int)])


def test_labels_are_few_and_apart_among_many_rows():
    s = np.ones((1, 4, 100_000), "int8")
    s[..., :5000] = 0
    texts = rb.plot_outliers(made_up(s=s)).texts
    assert len({text.xyann for text in texts}) == len(texts) == 10


def test_plot_fit(idata):
    ax = plt.subplots()[1]
    assert rb.plot_fit(idata, Y, pd.DataFrame(X, columns=["one", "log_Te"]), ax=ax) is ax
    x, line = ax.lines[0].get_data()
    intercept, slope = draws_of(idata, "theta").mean(axis=(0, 1))
    assert_allclose(line, intercept + slope * x)
    assert ax.get_xlabel() == "log_Te"
    assert_allclose(rb.plot_fit(idata, Y, X[:, 1]).lines[0].get_ydata(), line)
    with pytest.raises(ValueError, match="coef="):
        rb.plot_fit(idata, Y, X, coef="v")
    with pytest.raises(ValueError, match="lengths disagree"):
        rb.plot_fit(idata, Y[1:], X[1:])


def test_plot_k_trace(idata):
    ax = plt.subplots()[1]
    assert rb.plot_k_trace(idata, ax=ax) is ax
    assert_allclose([line.get_ydata() for line in ax.lines], draws_of(idata, "s").sum(axis=-1))


@pytest.mark.slow
def test_s_left_out_by_pm_sample(model):
    options = {"tune": 5, "chains": 1, "progressbar": False, "var_names": ["theta"]}
    idata = pm.sample(5, model=model, initvals=rb.find_start(model, 1, 0), **options)
    with pytest.raises(ValueError, match="store_inclusion=False"):
        rb.outlier_table(idata)


def test_the_animals():
    animals = rb.datasets.animals()
    assert animals.shape == (65, 3)
    assert list(animals.species[[5, 15, 25]]) == ["Dipliodocus", "Triceratops", "Brachiosaurus"]
    assert "Rousseeuw" in animals.attrs["source"]
