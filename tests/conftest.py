import logging

import matplotlib
import pytest

from tests.helpers import QUIET

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _quiet_and_tidy():
    import matplotlib.pyplot as plt

    for name in ("pymc", "pymc_rbetel"):
        logging.getLogger(name).setLevel(logging.ERROR)
    yield
    plt.close("all")


def pytest_generate_tests(metafunc):
    """Run a test's chains in PyMC's workers, and a quick test's in this process too."""
    if "cores" in metafunc.fixturenames:
        counts = [pytest.param(2, marks=pytest.mark.slow, id="2 cores")]
        counts += (
            [] if metafunc.definition.get_closest_marker("slow") else [pytest.param(1, id="1 core")]
        )
        metafunc.parametrize("cores", counts, indirect=True)


@pytest.fixture
def cores(request, monkeypatch):
    monkeypatch.setitem(QUIET, "cores", request.param)
