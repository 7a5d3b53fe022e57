import subprocess
import sys

import arviz as az
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_rbetel as rb
from pymc_rbetel import compat
from tests.helpers import DATA, classic
from tests.regression.cases import workers
from tests.results.write_result import panel, regression, write


@pytest.mark.parametrize("version", [5, 6])
def test_results_of_earlier_releases_open(version):
    idata = az.from_netcdf(DATA / f"result_pymc{version}.nc")
    expected = pd.read_csv(DATA / f"result_pymc{version}.csv", index_col=0).iloc[:, 0]
    assert {"lp", "s_K", "s_acceptance", "s_flips", "s_stuck"} <= set(idata.sample_stats)
    with_draws = rb.outlier_table(idata)
    assert_allclose(with_draws.outlier_probability[expected.index.astype(str)], expected)

    compat.set_group(idata, "posterior", compat.get_group(idata, "posterior").drop_vars("s"))
    pd.testing.assert_frame_equal(rb.outlier_table(idata), with_draws)
    assert "1964" in [text.get_text() for text in rb.plot_outliers(idata).texts]
    assert len(rb.plot_fit(idata, *classic("phones")).lines) == 1
    assert len(rb.plot_k_trace(idata).lines) == 2


def test_a_saved_regression_opens():
    idata, reg = az.from_netcdf(DATA / "result_regression.nc"), regression()
    means = pd.read_csv(DATA / "result_regression.csv", index_col=0)["beta"]
    assert_allclose(reg.summary(idata)["mean"][means.index], means)
    assert_allclose(reg.predict(idata, {"year": [61.5]})["mean"], means["Intercept"])
    assert rb.outlier_table(idata).outlier_probability[pd.Period("1966", "Y"), "BE"] == 1


def test_a_panel_with_instruments_saved_by_7b3eb61_opens():
    idata, reg = az.from_netcdf(DATA / "result_panel.nc"), panel()
    means = pd.read_csv(DATA / "result_panel.csv", index_col=0)["beta"]
    assert "rbetel_data" not in idata.posterior["beta"].attrs
    assert_allclose(reg.summary(idata)["mean"][means.index], means)
    predicted = pd.read_csv(DATA / "result_panel_predicted.csv", index_col=0)
    assert_allclose(reg.predict(idata, workers(320)[:5]), predicted)
    assert "Overidentification" in reg.report(idata)


def test_a_newer_format_is_refused():
    idata = az.from_netcdf(DATA / "result_pymc6.nc")
    idata["inclusion"].attrs["rbetel_format"] = 2
    with pytest.raises(ValueError, match="newer"):
        rb.outlier_table(idata)


REOPEN = """
import sys, arviz as az, matplotlib, numpy as np, pymc_rbetel as rb
matplotlib.use("Agg")
idata = az.from_netcdf(sys.argv[1] + ".nc")
rb.outlier_table(idata).to_pickle(sys.argv[1] + ".pkl")
figure = rb.plot_outliers(idata).figure
figure.canvas.draw()
np.save(sys.argv[1] + ".npy", figure.canvas.buffer_rgba())
"""


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.slow
def test_a_new_process_sees_the_same(tmp_path):
    stem = tmp_path / "result"
    idata = write(stem)
    subprocess.run([sys.executable, "-c", REOPEN, stem], check=True)
    pd.testing.assert_frame_equal(pd.read_pickle(f"{stem}.pkl"), rb.outlier_table(idata))
    figure = rb.plot_outliers(idata).figure
    figure.canvas.draw()
    assert np.array_equal(np.load(f"{stem}.npy"), figure.canvas.buffer_rgba())

    assert {"beta[0]", "v", "s[1964]"} <= set(az.summary(idata).index)
    assert az.plot_trace(idata) is not None
