import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_rbetel as rb
from pymc_rbetel.graphs.interpreter import Interpreted
from pymc_rbetel.inputs import memory
from pymc_rbetel.likelihood.op import GeneralETEL
from tests.helpers import assert_quantiles, draws_of, sample

by_level = rb.moments.by_level
RNG = np.random.default_rng(0)
LABELS, OTHER = RNG.choice(list("dacb"), 160), RNG.integers(3, size=160)
COLUMNS = RNG.normal(0.1, 1, size=(160, 5))


def dense(columns, labels):
    dummies = pd.get_dummies(labels).to_numpy()
    return np.hstack([x[:, None] * dummies for x in np.atleast_2d(columns.T)])


def value(graph):
    return Interpreted([], [graph])()[0]


def joined(x):
    """Return the graph and the array of shared columns between those of two factors."""
    parts = [by_level(x[:, 0], OTHER), x[:, 1:3], by_level(x[:, 3:], LABELS)]
    plain = [dense(COLUMNS[:, 0], OTHER), COLUMNS[:, 1:3], dense(COLUMNS[:, 3:], LABELS)]
    return pt.concatenate(parts, axis=1), np.hstack(plain)


def is_structured(log_ratio):
    node = log_ratio.owner
    return isinstance(node.op, GeneralETEL) and value(node.inputs[0]).shape[1] < 13


@pytest.mark.parametrize("given", [COLUMNS[:, 0], COLUMNS[:, :2], pd.DataFrame(COLUMNS[:, :2])])
def test_it_is_each_column_times_each_dummy(given):
    np.testing.assert_array_equal(value(by_level(given, LABELS)), dense(np.asarray(given), LABELS))


def test_a_list_of_tensors_is_its_columns():
    listed = by_level([pt.constant(x) for x in COLUMNS.T[:2]], LABELS)
    np.testing.assert_array_equal(value(listed), dense(COLUMNS[:, :2], LABELS))


def regularizers():
    rows = joined(COLUMNS)[1]
    yield "none", {}, True
    yield "by level", {"regularize": rb.Regularizer(rows.T @ rows / 160, 3, rows.mean(0))}, True
    yield "across levels", {"regularize": rb.Regularizer(np.eye(13) + 0.5, 3)}, False
    yield "groups", {"groups": np.arange(160) // 2}, False


@pytest.mark.parametrize(
    ("options", "structured"), [pytest.param(*rest, id=name) for name, *rest in regularizers()]
)
def test_the_likelihood_and_its_gradient_are_those_of_the_dense_matrix(options, structured):
    x, s = pt.matrix(shape=COLUMNS.shape), np.arange(160) % 9 > 0
    g, plain = joined(x)
    log_ratio = rb.log_etel(g, s, **options)
    both = Interpreted([x], [log_ratio, pt.grad(log_ratio, x)])
    found, gradient = both(COLUMNS)
    assert -np.inf < found == pytest.approx(rb.solve_etel(plain, s, **options).log_ratio, abs=1e-9)
    step = 1e-5 * np.random.default_rng(1).normal(size=COLUMNS.shape)
    change = (both(COLUMNS + step)[0] - both(COLUMNS - step)[0]) / 2
    assert np.vdot(gradient, step) == pytest.approx(change, rel=1e-5)
    assert is_structured(rb.log_etel(joined(COLUMNS)[0], **options)) == structured


def test_the_matrix_is_never_built():
    e, labels = np.tile([1.0, -1, 2, -1.5], 5000), np.arange(20_000) // 4
    tracemalloc.start()
    with pm.Model() as model:
        rb.BETEL("etel", by_level(e - pm.Flat("mu"), labels))
    (found,) = Interpreted([model["mu"]], model.potentials)(np.zeros(()))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000 * 5000  # a byte for each entry
    assert found == pytest.approx(5000 * rb.solve_etel(e[:4]).log_ratio)


def test_labels_follow_set_data():
    with pm.Model():
        log_ratio = rb.log_etel(by_level(COLUMNS[:, 0], pm.Data("labels", OTHER)))
        pm.set_data({"labels": (labels := 10 * (np.arange(160) % 5))})
    assert value(log_ratio) == pytest.approx(rb.solve_etel(dense(COLUMNS[:, 0], labels)).log_ratio)


def test_a_common_mean_has_the_posterior_of_the_dense_conditions():
    y, grid = COLUMNS[:, 0], np.linspace(-0.4, 0.6, 201)
    with pm.Model() as model:
        rb.BETEL("etel", by_level(y - pm.Flat("mu"), OTHER))
    exact = np.array([rb.solve_etel(dense(y - mu, OTHER)).log_ratio for mu in grid])
    assert_quantiles(draws_of(idata := sample(model), "mu"), grid, exact)
    assert rb.overid_test(idata, model).df == 2
    weights = rb.implied_weights(idata, model=model, thin=500).isel(chain=0, draw=0)
    rows = dense(y - draws_of(idata, "mu")[0, 0], OTHER)
    np.testing.assert_allclose(weights["weights"], rb.solve_etel(rows).weights, rtol=1e-7)
    np.testing.assert_allclose(weights["strain"], rows.sum(0) / np.linalg.norm(rows, axis=0))


@pytest.mark.parametrize(
    ("columns", "labels", "message"),
    [
        (COLUMNS, LABELS[:-1], "160 rows and labels has 159"),
        (COLUMNS, [None, *LABELS[1:]], "labels has a missing label in row 0"),
        (COLUMNS, np.c_[OTHER, OTHER], r"labels has shape \(160, 2\)"),
        (COLUMNS[:, :, None], LABELS, "must be a vector, a list of vectors, or a matrix"),
        (COLUMNS, pm.Bernoulli.dist(0.5, shape=160), "labels must be data"),
    ],
)
def test_bad_input_is_refused(columns, labels, message):
    with pytest.raises(ValueError, match=message):
        by_level(columns, labels)


def test_dense_conditions_beyond_the_memory_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 5e4)
    with pm.Model():
        e = COLUMNS[:, 0] - pm.Flat("mu")
        rb.BETEL("fits", by_level(e, LABELS))
        with pytest.raises(ValueError, match=r"4 dense conditions on 160 rows.*by_level.*absorb"):
            rb.BETEL("dense", e[:, None] * dense(np.ones(160), LABELS))
        with pytest.raises(ValueError, match=r"by_level are dense beside groups.*absorb"):
            rb.BETEL("grouped", by_level(e, LABELS), groups=np.arange(160) // 2)
