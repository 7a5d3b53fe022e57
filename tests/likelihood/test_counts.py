"""Rows that each total some identical trials, against the oracle on a row for each trial."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_rbetel as rb
from pymc_rbetel.kernels.moves.site import Site
from pymc_rbetel.kernels.moves.target import try_flips
from pymc_rbetel.kernels.solver import entries
from pymc_rbetel.kernels.solver.loading import ALL_ROWS
from pymc_rbetel.kernels.solver.sums import Form, count_index
from pymc_rbetel.likelihood.solve import solve_form
from pymc_rbetel.results.overid import tilting_statistic
from tests import oracle
from tests.likelihood.test_forms import FAST, PSEUDO, G, S
from tests.likelihood.test_op import MODES

COUNTS = np.random.default_rng(1).integers(1, 7, len(G))
TOTALS, ONES = G * COUNTS[:, None], np.ones(len(G), "int8")
FORM = Form(count_index(COUNTS))


def expanded(totals, s=ONES, **form):
    trials = np.repeat(totals / COUNTS[:, None], COUNTS, axis=0)
    return oracle.general_etel(trials, np.repeat(s, COUNTS), **form)


def compiled(s=None, mode=FAST["mode"], **form):
    g = pt.dmatrix()
    g.tag.counts = COUNTS
    value = rb.log_etel(g, s, **form)
    return pytensor.function([g], [value, pt.grad(value, g)], mode=mode)


@pytest.mark.parametrize(("shift", "regularize"), [(0, None), (5, None), (0, PSEUDO), (5, PSEUDO)])
def test_value_and_gradient_with_a_mask(shift, regularize):
    totals = (G + shift) * COUNTS[:, None]
    value, gradient = compiled(S, regularize=regularize)(np.where(S[:, None], totals, np.nan))
    if shift and regularize is None:
        assert value == -np.inf
    else:
        assert_allclose(value, expanded(totals, S, regularize=regularize), atol=1e-9)
        slopes = oracle.finite_differences(lambda g: expanded(g, S, regularize=regularize), totals)
        assert_allclose(gradient, slopes, rtol=0, atol=1e-6)


@pytest.mark.parametrize("mode", MODES)
def test_each_back_end(mode):
    value, gradient = compiled(mode=mode)(TOTALS)
    assert value == pytest.approx(expanded(TOTALS), abs=1e-9)
    assert_allclose(gradient, oracle.finite_differences(expanded, TOTALS), rtol=0, atol=1e-6)


@pytest.mark.parametrize("form", [{"groups": np.arange(len(G))}, {"lags": 2}])
def test_sums_ignore_the_counts(form):
    assert_allclose(compiled(**form)(TOTALS)[0], oracle.general_etel(TOTALS, ONES, **form))


def test_weights_scatter_and_the_tilting_statistic():
    trials = np.repeat(G, COUNTS, axis=0)
    _, tilt, weights = oracle.plain_etel(trials)
    result, scatter = solve_form(TOTALS, ALL_ROWS, FORM)[1], FORM.scatter(TOTALS)
    assert_allclose(result.tilt, tilt)
    assert_allclose(np.repeat(result.weights / COUNTS, COUNTS), weights)
    assert_allclose(scatter.T @ scatter, trials.T @ trials)
    assert FORM.sets(len(G)) == len(trials)
    divergence = stats.entropy(weights, np.ones(len(trials)))
    assert_allclose(tilting_statistic(TOTALS, ONES, FORM), 2 * len(trials) * divergence)


def test_a_flip_takes_all_of_a_rows_trials():
    site, s = Site(G.shape, FORM), ONES.copy()
    site.propose(TOTALS, s)
    site.accept()
    for rows in (np.flatnonzero(S == 0), np.flatnonzero(S == 0)[:2]):
        assert try_flips(site.target(), s, rows, -np.inf)
        assert site.log_ratio == pytest.approx(expanded(TOTALS, s), abs=1e-9)
    others = [expanded(TOTALS, s ^ flip) for flip in np.eye(len(s), dtype="int8")]
    gains = (2 * s - 1) * (site.log_ratio - np.array(others))
    assert np.corrcoef(site.effects(s), gains)[0, 1] > 0.9


@pytest.mark.parametrize("size", [10**9, 10**14])
@pytest.mark.parametrize("z", [0.1, 3])
def test_vast_counts_keep_their_digits(size, z):
    """For one proportion, log R is the binomial's log likelihood ratio."""
    counts, gap = np.array([size, size]), z / np.sqrt(8 * size)
    totals = (np.array([[0.5], [-0.5]]) - gap) * size
    value = entries.value(totals, index=count_index(counts))
    assert value == pytest.approx(size * np.log1p(-4 * gap**2), abs=1e-7)
