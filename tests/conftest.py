import logging

import matplotlib
import pytest

from tests.helpers import QUIET

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _quiet_and_tidy():
    import matplotlib.pyplot as plt

    logging.getLogger("pymc").setLevel(logging.ERROR)
    yield
    plt.close("all")


@pytest.fixture(params=[1, pytest.param(2, marks=pytest.mark.slow)], ids=["1 core", "2 cores"])
def cores(request, monkeypatch):
    """Run a test's chains in this process, and again in PyMC's workers."""
    monkeypatch.setitem(QUIET, "cores", request.param)
