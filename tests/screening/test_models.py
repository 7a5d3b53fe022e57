"""The screen for a whole model, with any pilot and any weights."""

import numpy as np
import pytest

from pymc_rbetel.screening.models import kept_rows, screen_model
from pymc_rbetel.screening.pilots import PILOTS
from pymc_rbetel.screening.pilots.base import Passes, Predictions
from tests.screening.cases import assert_finds, line, problem


def test_a_new_model_needs_only_a_pilot(monkeypatch):
    def proportional(problem):
        y, x = problem.rows.y, problem.columns[:, 1]

        def predict(ratio):
            return Predictions(y, ratio * x, judged=x > 0, misplaced=x <= 0)

        return Passes(predict(0.0), lambda kept: predict(y[kept].sum() / x[kept].sum()))

    monkeypatch.setitem(PILOTS, "proportional", proportional)
    rng, _, X = line("normal", 200)
    X[:, 1] = rng.uniform(1, 10, 200)
    y = 10 * X[:, 1] + rng.normal(size=200)
    X[0, 1], y[1], y[2] = -1, 1e6, y[2] + 20  # only the second pass can see the last
    assert_finds(screen_model("proportional", problem(y, X).rows, columns=X).log_odds, 3)


def test_most_rows_are_always_kept():
    assert kept_rows(np.linspace(-9, 1, 100)).mean() >= 0.5


@pytest.mark.filterwarnings("error::UserWarning")
def test_heavy_rows_that_are_too_few_are_judged_with_the_rest():
    _, y, X = line("normal", 100)
    y[0] += 100
    rows = problem(y, X).rows._replace(weights=np.where(np.arange(100) < 95, 1e-3, 1))
    assert_finds(screen_model("linear", rows, columns=X).log_odds, 1)


def test_heavy_rows_judge_themselves_although_they_lack_a_category():
    _, y, X = line("normal", 200)
    heavy, X = np.arange(200) < 30, np.c_[X, np.arange(200) >= 150]
    rows = problem(y + 20 * heavy, X).rows._replace(weights=np.where(heavy, 1, 1e-3))
    assert kept_rows(screen_model("linear", rows, columns=X).log_odds)[heavy].all()
