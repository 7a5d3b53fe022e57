"""The line on the rows that a fit sets aside."""

import logging

import numpy as np
import pymc as pm
import pytest

import pymc_rbetel as rb
from pymc_rbetel.refits import line, models
from pymc_rbetel.refits.base import Posterior
from tests.helpers import QUIET, in_new_process
from tests.refits.cases import line_data, lines


@pytest.mark.parametrize(
    ("all_rows", "mean", "sd", "text"),
    [
        (0.31, 0.12, 0.073, "0.31 and not 0.12 (2.6 sd)"),
        (1000.0031, 1000.0012, 0.0005, "1000.0031 and not 1000.0012 (3.8 sd)"),
        (1.02, 1.01, 0.5, "1.02 and not 1.01 (under 0.1 sd)"),
        (2e12, 3.2, 0.1, "2.00e+12 and not 3.2 (2.0e+13 sd)"),
        (-1e-9, 2e-9, 1e-10, "-1.0e-09 and not 2.0e-09 (30 sd)"),
        (-1e-7, 2, 1, "0.0 and not 2.0 (2.0 sd)"),
    ],
)
def test_the_digits(all_rows, mean, sd, text):
    posterior = Posterior(["x"], np.array([mean]), np.array([sd]))
    assert (
        line.compared("", posterior, np.array([all_rows]), None)
        == f"; with them, x would be {text}"
    )


@pytest.mark.parametrize(
    ("shifts", "named"),
    [
        ((1, 3, 2), ["x"]),
        ((3, 2, 0), ["x", "Intercept"]),
        ((3, 0.5, 0), ["Intercept"]),
        ((0, 2, 9), ["x", "sigma"]),
    ],
)
def test_a_slope_goes_first_and_hides_nothing(shifts, named):
    posterior = Posterior(["Intercept", "x", "sigma"], np.ones(3), np.ones(3))
    text = line.compared("", posterior, 1.0 + np.array(shifts), None, np.array([1, 1, 0], bool))
    assert [x.split()[-1] for x in text.split(" would be")[:-1]] == named


def test_each_fit_logs_one_line_for_its_own_data(caplog, monkeypatch, cores):
    _, y, kept = line_data()
    with pm.Model() as model:
        g = pm.Data("y", y) - pm.Normal("mu", 0, 10)
        rb.RBETEL("s", g, rb.TruncatedBeta("v", 2, 1), pm.Data("odds", np.where(kept, 20.0, -20)))
    sampler = rb.Sampler(model, **QUIET, draws=40, tune=40, random_seed=1)
    caplog.set_level(logging.INFO, "pymc_rbetel")

    def logged(**options):
        caplog.clear()
        sampler.sample(**options)
        return lines(caplog)

    for scale, options in [(1, {"store_inclusion": False}), (3, {"var_names": ["v"]})]:
        pm.set_data({"y": scale * y}, model=model)
        (text,) = logged(**options)
        assert text.startswith("4 of 80 rows set aside; with them, mu would be ")
        assert float(text.split()[11]) == pytest.approx(scale * y.mean(), abs=0.05)
    assert not logged(quiet=True)
    monkeypatch.setattr(models, "subject_of", lambda *_: 1 / 0)
    (text,) = logged()
    assert text.endswith("no estimate to compare, as the fit to all rows raised ZeroDivisionError")
    pm.set_data({"y": y - 20 * ~kept, "odds": np.full(80, 20.0)}, model=model)
    assert not logged()


@pytest.mark.slow
def test_the_line_shows_by_default_and_never_twice():
    code = """
import logging, sys
sys.stderr = sys.stdout
import pymc_rbetel
log = logging.getLogger("pymc_rbetel")
log.info("first")
logging.basicConfig(format="root: %(message)s")
log.info("second")
"""
    assert in_new_process(code).splitlines()[-2:] == ["first", "root: second"]
