"""Graphs run as NumPy code give what PyTensor's own Python code gives."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_rbetel.graphs.interpreter import Interpreted, can_interpret

M = np.random.default_rng(0).normal(size=(3, 4))
GRAPHS = {
    "arithmetic": lambda x, s: (x**3 - 2 / x) * s + x**0.5 + abs(x) ** -2,
    "small integers": lambda x, s: pt.log(s + 1) + pt.exp(s) + s / 3,
    "comparisons": lambda x, s: (
        pt.switch((x > 0) & pt.neq(s, 0), x, s) + (x <= 1) + pt.clip(x, 0, 1)
    ),
    "stable forms": lambda x, s: pt.softplus(900 * x) + pt.sigmoid(x) + pt.gammaln(x**2),
    "scores": lambda x, s: pt.log1mexp(-abs(x) * [1e-20, 1, 1, 90]) + pt.tri_gamma(x**2) + x**-1,
    "wrapped graphs": lambda x, s: pt.diag(x),
    "products": lambda x, s: pt.dot(M, x) @ M + pt.outer(x, s).T.sum(axis=0),
    "reductions": lambda x, s: pt.stack([x.max(), x.prod(), s.sum(), s.all(), x.mean(), x.std()]),
    "shapes": lambda x, s: pt.concatenate([x[::-1], pt.zeros(2), x[[0, 0]]]).reshape((2, -1)).T,
    "fills": lambda x, s: pt.full((2, x.shape[0]), x) + pt.ones_like(x) + x.cumsum()[None],
    "log densities": lambda x, s: (
        pm.logp(pm.StudentT.dist(3, sigma=2), x) + pm.logp(pm.Gamma.dist(2, 1), x)
    ),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_values_and_types(name):
    inputs, values = [pt.dvector("x"), pt.bvector("s")], [M[0], np.array([1, 0, 1, 1], np.int8)]
    graph = GRAPHS[name](*inputs)
    assert can_interpret(inputs, [graph])
    with np.errstate(all="ignore"):
        expected = pytensor.function(inputs, graph, mode="FAST_COMPILE", on_unused_input="ignore")(
            *values
        )
    (result,) = pickle.loads(pickle.dumps(Interpreted(inputs, [graph])))(*values)
    assert result.dtype == expected.dtype and result.shape == expected.shape
    np.testing.assert_allclose(result, expected, rtol=1e-6)


def test_what_depends_on_data_alone_follows_the_data():
    data, x = pytensor.shared(np.ones(2)), pt.dscalar()
    function = Interpreted([x], [x * pt.exp(data).sum()])
    assert function(np.array(2.0))[0] == pytest.approx(4 * np.e)
    data.set_value(np.zeros(3))
    assert function(np.array(2.0))[0] == 6
