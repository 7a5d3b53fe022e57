"""The screen for conditions by level, on data whose errors are known."""

import contextlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from pymc_rbetel.estimation.levels.deletion import Deletion
from pymc_rbetel.estimation.levels.fit import fit_levels
from pymc_rbetel.estimation.levels.layout import Factor, Layout
from pymc_rbetel.estimation.levels.problem import Problem
from pymc_rbetel.screening.levels import screen_levels
from pymc_rbetel.screening.models import kept_rows

pytestmark = pytest.mark.filterwarnings("error::pymc_rbetel.RBETELWarning")


class Case:
    """y on a row's x and a level's w. Each factor has its codes, and its columns of X."""

    def __init__(self, sizes=(1, 2, 3), form="intercept", errors=None, sd=1.0, rows=400):
        self.rng = rng = np.random.default_rng(0)
        counts = np.resize(sizes, int(rows / np.mean(sizes)))
        self.level = level = np.repeat(np.arange(len(counts)), counts)
        n = len(level)
        x, w = rng.normal(3, 1, n), rng.normal(2, 1, len(counts))[level]
        X = np.column_stack([np.ones(n), x, w, rng.random(n) < 0.5])
        self.factors = {
            "slope": [(level, [0, 1])],
            "dummy's slope": [(level, [3])],
            "crossed": [(level, [0]), (np.arange(n) % 13, [0])],
            "nested": [(level, [0]), (level // 5, [0])],
        }.get(form, [(level, [0])])
        eta = X[:, 1:].sum(axis=1)
        for codes, columns in self.factors:
            for j in columns:
                eta += sd * rng.normal(size=codes.max() + 1)[codes] * X[:, j] / X[:, j].mean()
        self.mean = {"count": np.exp, "binary": special.expit}.get(form, lambda eta: eta)
        y = 10 + eta + (errors or rng.standard_normal)(n)
        y = rng.poisson(np.exp(eta / 3)) if form == "count" else y > 16 if form == "binary" else y
        self.data = np.column_stack([y, X])

    def problem(self):
        layout = Layout([Factor(codes, len(columns)) for codes, columns in self.factors])
        own, ones = [j for _, columns in self.factors for j in columns], np.ones(len(self.data))

        def g(x, U):
            y, X = self.data[:, 0], self.data[:, 1:]
            e = y - self.mean(X @ x + (X[:, own] * U).sum(axis=1))
            return e[:, None] * np.hstack([X, X[:, own]])

        return Problem(g, layout, ones, ones)

    @contextlib.contextmanager
    def using(self, j, values):
        before, self.data[:, j] = self.data[:, j].copy(), values
        yield
        self.data[:, j] = before

    def spoil(self, share, factor, column=0):
        chosen = (self.rng.random(len(self.data)) < share) & (self.data[:, column] != 0)
        self.data[chosen, column] *= factor
        return set(np.flatnonzero(chosen))

    def doubted(self):
        report = screen_levels(self.problem(), np.zeros(4), self.data.copy(), using=self.using)
        return set(np.flatnonzero(~kept_rows(report.log_odds)))


@pytest.mark.parametrize("form", ["slope", "crossed"])
def test_sizes_and_leverages_are_those_of_the_dense_mixed_model(form):
    case = Case(form=form, rows=60)
    fit = fit_levels(problem := case.problem(), np.zeros(4))
    y, X = case.data[:, 0], case.data[:, 1:]
    V = np.eye(len(y)) / fit.precisions[0, 0, 0]
    for (codes, columns), spread in zip(case.factors, fit.spreads, strict=True):
        V += (codes[:, None] == codes) * (X[:, columns] @ spread @ X[:, columns].T)
    inverse, deletion = np.linalg.inv(V), Deletion(problem, fit)
    expected = np.abs(inverse @ (y - X @ fit.x)) / np.sqrt(np.diag(inverse))
    assert_allclose(deletion.meet(deletion.line()).size, expected, atol=1e-3)
    assert_allclose(deletion.shared.information, X.T @ inverse @ X, rtol=1e-3)


@pytest.mark.parametrize("sizes", [(1, 2, 3), (1, 1, 2, 5, 40)])
@pytest.mark.parametrize("form", ["intercept", "slope", "dummy's slope", "crossed", "nested"])
def test_slips_are_found_in_levels_of_any_size(form, sizes):
    case = Case(sizes, form, sd=0.5)
    assert case.spoil(0.1, 10) == case.doubted()


def test_an_error_that_only_its_level_shows_is_found():
    case = Case((4,), sd=30)
    case.data[[5, 50, 222], 0] += 20
    assert case.doubted() == {5, 50, 222}


def test_only_one_of_two_rows_that_disagree_goes():
    case = Case((2,), sd=50)
    case.data[10, 0] += 30
    assert case.doubted() in ({10}, {11})


def test_a_level_of_one_row_is_judged_by_the_spread_between_levels():
    case = Case()
    case.data[:, 0] += 20 * case.data[:, 2]  # so that y alone shows nothing
    case.data[0, 0] += 25
    assert case.doubted() == {0}


def test_counts_times_100_are_found():
    case = Case(form="count")
    assert case.spoil(0.03, 100) == case.doubted()


def test_slips_in_counts_that_leave_no_valley_go_if_they_hold_the_variance():
    case = Case((5,), "count")
    bad, doubted = case.spoil(0.1, 10), case.doubted()
    assert {k for k in bad if case.data[k, 0] >= 150} <= doubted <= bad


@pytest.mark.parametrize("form", ["intercept", "slope", "nested"])
@pytest.mark.parametrize("distance", [30, 1e4])
def test_a_level_that_lies_apart_keeps_its_rows(form, distance):
    case = Case(form=form)
    case.data[case.factors[-1][0] == 1, 0] += distance
    assert not case.doubted()


def test_codes_that_fill_a_level_by_chance_are_errors():
    case = Case((2,))
    bad = {*range(0, 400, 11), 2, 3}
    case.data[list(bad), 0] = 999
    assert case.doubted() == bad


def test_a_level_with_a_larger_spread_keeps_its_rows():
    case = Case((16,))
    case.data[:16, 0] += 15 * case.rng.normal(size=16)
    assert not case.doubted()


@pytest.mark.parametrize("law", ["lognormal", "exponential"])
def test_skewed_errors_keep_their_tail(law):
    rng = np.random.default_rng(1)
    assert not Case(errors=lambda n: getattr(rng, law)(size=n)).doubted()


@pytest.mark.parametrize("form", ["intercept", "count", "binary"])
def test_gross_errors_in_a_regressor_are_found(form):
    case = Case((5,), form)
    assert case.spoil(0.03, 100, column=2) == case.doubted()


def test_a_binary_response_is_not_judged():
    case = Case((5,), "binary")
    case.data[np.argsort(case.data[:, 2] + case.data[:, 3])[:3], 0] = 1
    assert not case.doubted()


@pytest.mark.parametrize("followed", [True, False])
def test_a_levels_remote_covariate_is_kept_if_the_level_fits(followed):
    case = Case((5,))
    case.data[:5, 3] += 40
    case.data[:5, 0] += 40 * followed
    assert case.doubted() == (set() if followed else set(range(5)))


def test_a_large_levels_covariate_is_no_code():
    case = Case((60, *[2] * 170))
    case.data[:60, 0] += 9 - case.data[:60, 3]
    case.data[:60, 3] = 9
    assert not case.doubted()


def test_values_that_are_not_finite_or_overflow_are_doubted():
    case = Case()
    case.data[[3, 40, 77], 0] = np.nan, np.inf, 1e200
    assert case.doubted() == {3, 40, 77}


@pytest.mark.parametrize(("count", "size", "goes"), [(2, 6, False), (12, 6, True), (1, 15, True)])
def test_moderate_rows_go_only_if_together_they_could_do_harm(count, size, goes):
    case = Case(sizes=(10,), errors=lambda n: np.sin(np.arange(n) ** 2.0) * np.sqrt(2), rows=200)
    rows = 10 * np.arange(count)
    case.data[rows, 0] += size * 1.2
    assert case.doubted() == (set(rows) if goes else set())
