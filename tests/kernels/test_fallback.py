"""Where Numba's internals are missing or differ, the same source runs under plain Numba."""

from pathlib import Path

import pytensor.tensor as pt
import pytest
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key

import pymc_rbetel as rb
from pymc_rbetel.kernels.compiling import mode
from tests.helpers import in_new_process

TESTS = Path(__file__).parents[1]

# Numba's own calls still work, as they would in a release with this change.
CHANGED_SIGNATURE = """
import os, sys, warnings
os.environ["NUMBA_CACHE_DIR"] = sys.argv[1]
from numba.core import compiler
original = compiler.compile_extra
compiler.compile_extra = lambda typing, target, f, **rest: original(typing, target, f, **rest)

import numpy as np, pytensor.tensor as pt, pytest
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key
with warnings.catch_warnings(record=True, action="always") as caught:
    import pymc_rbetel as rb
    node = rb.ETEL()(pt.dmatrix())[0].owner
    key = numba_funcify_and_cache_key(node.op, node=node)[1]
    rb.solve_etel(np.arange(-3.0, 6), lags=1)
assert sum("falls back to plain Numba" in str(w.message) for w in caught) == 1
once = "error:pymc_rbetel falls back"
assert pytest.main(["-qx", "-m", "", "-p", "no:cacheprovider", "-W", once, *sys.argv[2:]]) == 0
print(key)
"""
REPEATED = [
    "likelihood/test_solve.py::test_matches_gmm",
    "likelihood/test_solve.py::test_outside_on_the_boundary_or_of_low_rank",
    "likelihood/test_solve.py::test_layout_and_type_do_not_matter",
    "likelihood/test_solve.py::test_non_finite_values_are_found_anywhere",
    "likelihood/test_forms.py::test_the_rows_weights_meet_the_conditions",
    "likelihood/test_forms.py::test_short_and_long_windows",
    "likelihood/test_counts.py::test_value_and_gradient_with_a_mask",
    "likelihood/test_arrow.py::test_random_problems_match_the_dense_solver",
    "likelihood/test_arrow.py::test_a_chain_of_proposals_and_flips",
    "kernels/test_moves.py::test_residuals_times_data_equal_their_product",
    "likelihood/test_op.py::test_value_and_gradient[True-NUMBA]",
    "kernels/test_failure.py::test_the_warning_obeys_the_filters[numba_op]",
    "kernels/test_moves.py::test_a_move_leaves_the_conditional_exact[plain-one_row]",
]


@pytest.mark.slow
def test_the_solver_and_the_moves_pass_their_tests_under_plain_numba(tmp_path):
    output = in_new_process(CHANGED_SIGNATURE, tmp_path, *(TESTS / name for name in REPEATED))
    node = rb.ETEL()(pt.dmatrix())[0].owner
    assert output.split()[-1] != numba_funcify_and_cache_key(node.op, node=node)[1]
    assert not list(tmp_path.rglob("*_plain*"))


TAKEN_AWAY = """
import contextlib, importlib, sys, warnings
from pathlib import Path
from unittest import mock
import numba, numpy as np
from llvmlite import binding
from numba.core import caching, cgutils, codegen, compiler, dispatcher
from numba.core.typing import templates
import pymc_rbetel as rb
from tests.oracle import general_etel

@contextlib.contextmanager
def told_once():
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    assert sum("falls back to plain Numba" in str(w.message) for w in caught) == 1, caught

# The sums over lags are first needed, and fail to compile, while the solver is running.
g = np.random.default_rng(0).normal(size=(40, 2))
rb.solve_etel(g)
with told_once(), mock.patch.object(dispatcher.Dispatcher, "enable_caching", None):
    assert np.isclose(rb.solve_etel(g, lags=3).log_ratio, general_etel(g, np.ones(40), lags=3))

@contextlib.contextmanager
def without(owner, name):
    with mock.patch.object(owner, name):
        delattr(owner, name)
        yield
        setattr(owner, name, None)

def renamed_index(self, function, original=caching.Cache.__init__):
    original(self, function)
    self._index = vars(self).pop("_cache_file")

numba.config.CACHE_DIR = sys.argv[1]
for change in [
    without(caching, "IndexDataCacheFile"),
    without(cgutils, "add_global_variable"),
    without(codegen, "JITCodeLibrary"),
    without(codegen, "get_host_cpu_features"),
    without(compiler, "Flags"),
    without(templates, "ConcreteTemplate"),
    without(binding, "add_symbol"),
    mock.patch.object(templates, "infer_global", lambda: None),
    mock.patch.object(caching.Cache, "__init__", renamed_index),
]:
    for name in [name for name in sys.modules if name.startswith("pymc_rbetel.kernels.")]:
        del sys.modules[name]
    with told_once():
        with change:
            importlib.import_module("pymc_rbetel.kernels.moves.sweep")
        stream = importlib.import_module("pymc_rbetel.kernels.moves.stream")
        # SplitMix64's first output from the seed 0.
        assert stream.uniform(np.zeros(1, np.uint64)) == (0xE220A8397B1DCDAF >> 11) / 2**53
    assert not list(Path(sys.argv[1]).rglob("*.nb?"))
"""


@pytest.mark.slow
def test_each_missing_internal_is_told_once_and_nothing_is_cached(tmp_path):
    in_new_process(TAKEN_AWAY, tmp_path)


def test_the_installed_numba_needs_no_fallback():
    rb.solve_etel([-1.0, 2, 3])
    assert mode.uses_internals
