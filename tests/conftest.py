import logging

import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _quiet_and_tidy():
    import matplotlib.pyplot as plt

    logging.getLogger("pymc").setLevel(logging.ERROR)
    yield
    plt.close("all")
