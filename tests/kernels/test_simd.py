import numba
import numpy as np

from pymc_rbetel.kernels.compiling import simd


@numba.njit
def vector_exp(x):
    out = np.empty_like(x)
    for i in range(0, x.size, simd.WIDTH):
        simd.store(out, i, simd.exp(simd.load(x, i)))
    return out


def test_exp():
    x = np.r_[np.linspace(-700, 300, 80_000), np.linspace(-1, 1, 8000)]
    np.testing.assert_array_max_ulp(vector_exp(x), np.exp(x), maxulp=2)
    ends = vector_exp(np.array([-np.inf, -1e300, -701, 0, 301, 1e300, np.inf, np.nan]))
    np.testing.assert_allclose(ends, [0, 0, 0, 1, *[np.exp(300)] * 4])


def test_exp_does_not_depend_on_the_other_lanes():
    x = np.linspace(-0.5, 0.5, 8000)
    others = np.arange(x.size) % simd.WIDTH > 0
    for first in (-800.0, 5.0, np.nan):
        beside = vector_exp(np.where(others, x, first))
        np.testing.assert_array_equal(beside[others], vector_exp(x)[others])
        np.testing.assert_array_equal(beside[~others], vector_exp(np.full(8, first))[0])
