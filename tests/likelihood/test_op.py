import importlib.util
import warnings

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.gradient import NullTypeGradError

import pymc_rbetel as rb
from pymc_rbetel.kernels.solver import entries
from tests import oracle
from tests.oracle import plain_etel

needs_jax = pytest.mark.skipif(not importlib.util.find_spec("jax"), reason="JAX is optional")
C_MODE = pytensor.compile.mode.Mode(linker="cvm", optimizer="fast_run")
MODES = ["NUMBA", pytest.param(C_MODE, id="C"), pytest.param("JAX", marks=needs_jax)]
G = np.random.default_rng(0).normal(size=(21, 3)) + np.array([0.4, -0.2, 0.1])
S = np.r_[0, 1, 1, 0, np.ones(17)].astype("int8")


def finite_differences(g, s):
    return oracle.finite_differences(lambda g: plain_etel(g[s])[0], g)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("masked", [False, True])
def test_value_and_gradient(mode, masked):
    g, s = pt.dmatrix(), pt.bvector()
    value = rb.log_etel(g, s if masked else None)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*object mode")
        function = pytensor.function(
            [g, s], [value, pt.grad(3 * value, g)], mode=mode, on_unused_input="ignore"
        )
    assert sum(isinstance(node.op, rb.ETEL) for node in function.maker.fgraph.apply_nodes) == 1
    active = S == 1 if masked else np.ones(len(G), bool)
    for layout in (G, np.asfortranarray(G)):
        log_ratio, gradient = function(np.where(active[:, None], layout, 1e200), S)
        assert log_ratio == pytest.approx(plain_etel(G[active])[0], abs=1e-10)
        assert_allclose(gradient / 3, finite_differences(G, active), rtol=0, atol=1e-6)

    for bad in (np.abs(G), np.where(G > 1.5, np.inf, G), np.where(G > 1.5, np.nan, G)):
        log_ratio, gradient = function(bad, S)
        assert log_ratio == -np.inf
        assert not np.any(gradient)
    if masked:
        with pytest.raises(ValueError, match="differ in length"):
            function(G, S[:-1])


def test_a_vector_is_one_condition():
    mu = pt.dscalar()
    value = rb.log_etel(G[:, 0] - mu, S.tolist())
    slope = pt.grad(value, mu).eval({mu: 0.1}, mode="FAST_COMPILE")
    assert slope == pytest.approx(-finite_differences(G[:, :1] - 0.1, S == 1).sum(), abs=1e-6)


@pytest.mark.parametrize("wrong", [0.5, 2, 256, -1])
def test_indicators_that_are_not_binary_are_never_rounded(wrong):
    s = pt.dvector()
    values = np.r_[wrong, np.ones(20)]
    assert rb.log_etel(G, s).eval({s: values}, mode="FAST_COMPILE") == -np.inf
    with pytest.raises(ValueError, match="0 or 1"):
        rb.log_etel(G, values)


def test_there_is_no_silent_second_derivative():
    mu = pt.dscalar()
    slope = pt.grad(rb.log_etel(G[:, 0] - mu) - mu**2, mu)
    with pytest.raises(NullTypeGradError):
        pt.grad(slope, mu)


def test_a_failed_solve_is_rejected_and_reported(monkeypatch):
    monkeypatch.setattr(entries, "MAX_PASSES", 1)
    with pytest.warns(RuntimeWarning, match="iteration limit"):
        assert rb.log_etel(G).eval(mode="FAST_COMPILE") == -np.inf


@pytest.mark.parametrize("mode", ["NUMBA", "FAST_COMPILE"])
def test_trusted_inputs_of_other_types_and_layouts(mode):
    g, s = pt.dmatrix(), pt.bvector()
    function = pytensor.function([g, s], rb.log_etel(g, s), mode=mode, trust_input=True)
    single = G.astype("float32")
    packed = np.zeros(G.shape, [("flag", "i1"), ("value", "f8")])
    packed["value"] = single
    forms = [(single, S.astype("int64")), (packed["value"], np.repeat(S, 2)[::2])]
    if mode != "NUMBA":  # which refuses them itself
        forms.append((single.astype(">f8"), S.astype(">i4")))
    for moments, mask in forms:
        assert function(moments, mask) == pytest.approx(plain_etel(packed["value"][S == 1])[0])
    assert function(single, S.astype("int64") + 256) == -np.inf
