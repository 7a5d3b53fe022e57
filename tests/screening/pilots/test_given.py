import numpy as np

from pymc_rbetel.screening.pilots import given
from tests.screening.cases import line


def test_a_remote_prediction_is_wrong_only_if_y_ignores_it():
    _, y, X = line("normal")
    fitted = 2 + X[:, 1]
    fitted[:2], y[1] = 1000, 900
    assert np.flatnonzero(given.wrap(y, fitted, np.ones(400, bool)).misplaced).tolist() == [0]
